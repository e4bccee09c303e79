"""Choosing the order that meets a tolerance."""

from __future__ import annotations

import math
from collections.abc import Iterator

from kbrtorch.evidence.evidence import Evidence
from kbrtorch.search.search import Search
from kbrtorch.settings import Settings
from kbrtorch.support.monitor import Monitor

HIGHEST_ORDER = {False: 30, True: 60}  # for nonlinear and linear systems

ORDER_FOR_TOL = 3  # at which dead time is looked for, if the order is open

_FRUITLESS_ORDERS = 3
_WITHIN_REACH = 3  # full training seldom gains more than this factor over the race
_STRIDE = 1.4  # while the tolerance is out of reach


def error_of(search: Search) -> float:
    return math.inf if search.leader is None else search.leader.error


def best_of(searches: list[Search], tol: float | None) -> Search:
    """The lowest order that meets `tol`, or else the one of least error."""
    return min(searches, key=lambda each: (each.leader is None, max(error_of(each), tol or 0), each.order))


def try_orders(evidence: Evidence, settings: Settings, monitor: Monitor, searches: list[Search]) -> None:
    """Adds to `searches` as it goes, so that an interruption loses nothing."""
    tol, highest = settings.tol or 0, min(evidence.rank, HIGHEST_ORDER[evidence.linear])
    # What the runs leave no room for becomes idle states.
    named = [min(settings.order or 0, max(evidence.rank, 1))]
    for order in named if settings.order else _orders(searches, tol, highest):
        lower = min((each for each in searches if each.order < order), key=error_of, default=None)
        searches.append(search := Search(evidence, order, settings, monitor))
        search.race(None if lower is None else lower.leader)
        if tol < error_of(search) < _WITHIN_REACH * tol:
            search.train_leader()
    best_of(searches, tol).train_leader()


def _orders(searches: list[Search], tol: float, highest: int) -> Iterator[int]:
    """Upwards until `tol` is met, and then by bisection over the orders that were skipped."""
    failed, order, records = 0, 1, list[float]()
    while True:
        yield order
        if (error := error_of(searches[-1])) <= tol:
            break
        records.append(min([error, *records]))
        fruitless = len(records) > _FRUITLESS_ORDERS and records[-1] > 0.9 * records[-1 - _FRUITLESS_ORDERS]
        if fruitless or order == highest:
            return
        stride = _STRIDE if error > _WITHIN_REACH * tol else 1
        failed, order = order, min(max(order + 1, int(stride * order)), highest)
    while order - failed > 1:
        yield (middle := (failed + order) // 2)
        failed, order = (failed, middle) if error_of(searches[-1]) <= tol else (middle, order)
