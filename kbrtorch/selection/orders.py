"""Searching at the order that was asked for, or finding the lowest order that meets a tolerance."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from kbrtorch.selection.last_round import train_best
from kbrtorch.selection.search import Search
from kbrtorch.selection.training_data import TrainingData
from kbrtorch.settings import Settings
from kbrtorch.support.monitor import Monitor

_HIGHEST_ORDER, _HIGHEST_LINEAR_ORDER = 30, 60
_FRUITLESS_ORDERS = 3  # that gain less than a tenth together, after which no higher one is tried
_WITHIN_REACH = 3  # full training seldom gains more than this factor over successive halving
_STRIDE = 1.4  # from one order to the next, while the tolerance is out of reach


def best_of(searches: list[Search], tol: float | None) -> Search:
    """Returns the search of the lowest order that meets `tol`, or else the one of least error."""
    return min(searches, key=lambda each: (each.best is None, max(each.error, tol or 0), each.order))


def try_orders(
    versions: Sequence[TrainingData], settings: Settings, monitor: Monitor, searches: list[Search]
) -> None:
    """Appends to `searches` as it goes, so that an interruption loses nothing."""
    tol, data = settings.tol or 0, versions[0]
    if settings.order:  # the states that the runs leave no room for are added later, and stay idle
        orders = iter([min(settings.order, max(data.rank, 1))])
    else:
        orders = _orders(
            searches, tol, min(data.rank, _HIGHEST_LINEAR_ORDER if data.linear else _HIGHEST_ORDER)
        )
    for order in orders:
        lower = min(
            (each for each in searches if each.order < order), key=lambda each: each.error, default=None
        )
        search = Search(
            [each for each in versions if each is data or each.rank >= order], order, settings, monitor
        )
        searches.append(search)
        search.compare_candidates(None if lower is None else lower.best)
        if tol < search.error < _WITHIN_REACH * tol:
            train_best(search)
    train_best(best_of(searches, tol))


def _orders(searches: list[Search], tol: float, highest: int) -> Iterator[int]:
    """Yields rising orders until the latest search meets `tol`, and then bisects those that were skipped."""
    too_low, order, least_errors = 0, 1, list[float]()
    while True:
        yield order
        error = searches[-1].error
        if error <= tol:
            break
        least_errors.append(min([error, *least_errors]))
        earlier = least_errors[:-_FRUITLESS_ORDERS]
        if order == highest or (earlier and least_errors[-1] > 0.9 * earlier[-1]):
            return
        stride = _STRIDE if error > _WITHIN_REACH * tol else 1
        too_low, order = order, min(max(order + 1, int(stride * order)), highest)
    while order - too_low > 1:
        middle = (too_low + order) // 2
        yield middle
        too_low, order = (too_low, middle) if searches[-1].error <= tol else (middle, order)
