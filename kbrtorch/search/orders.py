"""Choosing the order that meets a tolerance."""

from __future__ import annotations

import math
from collections.abc import Iterator

from kbrtorch.evidence.evidence import Evidence
from kbrtorch.search.table import Table
from kbrtorch.settings import Settings
from kbrtorch.support.monitor import Monitor

HIGHEST_ORDER = {False: 30, True: 60}  # for nonlinear and linear systems

ORDER_FOR_TOL = 3  # at which readings are compared, if the order is open

_AMPLE = 1e-3  # a reading that reaches this error in its race explains the data
_FRUITLESS_ORDERS = 3
_WITHIN_REACH = 3  # full training seldom gains more than this factor over the race
_STRIDE = 1.4  # while the tolerance is out of reach


def error_of(table: Table) -> float:
    return math.inf if table.leader is None else table.leader.error


def best_of(tables: list[Table], tol: float | None) -> Table:
    """The lowest order that meets `tol`, or else the one of least error."""
    tables = [each for each in tables if not each.is_refuted]
    return min(tables, key=lambda table: (table.leader is None, max(error_of(table), tol or 0), table.order))


def try_orders(readings: list[Evidence], settings: Settings, monitor: Monitor, tables: list[Table]) -> None:
    """Adds to `tables` as it goes, so that an interruption loses nothing.

    If there are several readings of the data, a race at one order decides among them.
    """
    tol, raced = settings.tol, list[Table]()
    rank = min(each.rank for each in readings)
    evidence = readings[0]
    if tol is None or len(readings) > 1:
        for each in readings:
            tables.append(
                Table(each, settings.order or min(ORDER_FOR_TOL, rank), settings, monitor, len(readings))
            )
            tables[-1].race()
        chosen = min(tables, key=lambda table: max(error_of(table), _AMPLE) * _handicap(table.evidence))
        for table in tables:
            table.is_refuted = table is not chosen
        evidence = chosen.evidence
    for order in () if tol is None else _orders(raced, tol, min(rank, HIGHEST_ORDER[evidence.linear])):
        lower = min((each for each in raced if each.order < order), key=error_of, default=None)
        tables.append(table := Table(evidence, order, settings, monitor))
        raced.append(table)
        table.race(None if lower is None else lower.leader)
        if tol is not None and tol < error_of(table) < _WITHIN_REACH * tol:
            table.train_leader()
    best_of(tables, tol).train_leader()


def _handicap(reading: Evidence) -> float:
    """By how much it must win. A slow drift fits a log as well as an integrator does, but no other run."""
    lines = reading.lines
    return (2 if lines is None else 1 if lines.unbounded else 1.2) * (1.15 if reading.delays else 1)


def _orders(tables: list[Table], tol: float, highest: int) -> Iterator[int]:
    """Upwards until `tol` is met, and then by bisection over the orders that were skipped."""
    failed, order, records = 0, 1, list[float]()
    while True:
        yield order
        if (error := error_of(tables[-1])) <= tol:
            break
        records.append(min([error, *records]))
        fruitless = len(records) > _FRUITLESS_ORDERS and records[-1] > 0.9 * records[-1 - _FRUITLESS_ORDERS]
        if fruitless or order == highest:
            return
        stride = _STRIDE if error > _WITHIN_REACH * tol else 1
        failed, order = order, min(max(order + 1, int(stride * order)), highest)
    while order - failed > 1:
        yield (middle := (failed + order) // 2)
        failed, order = (failed, middle) if error_of(tables[-1]) <= tol else (middle, order)
