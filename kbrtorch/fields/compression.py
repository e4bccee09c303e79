"""Sketching recorded snapshots, here or on the workers that hold them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from kbrtorch.data.snapshots import Block, Quantity, Snapshots, is_dask
from kbrtorch.errors import import_extra
from kbrtorch.fields.basis import Basis
from kbrtorch.fields.sketch import Sketch, merged, sketches_of
from kbrtorch.support.memory import check_memory

_FEWEST_MODES, _MODES_PER_STATE = 64, 4

Progress = Callable[[float], None]


def most_modes(order: int | None) -> int:
    """Enough that what they leave out is well below the error of a model of that order."""
    return max(_FEWEST_MODES, _MODES_PER_STATE * (order or 0))


class Pile:
    """The sketches of runs, merged in the order of their adding. A Dask client's workers hold them."""

    def __init__(self, most: int, client: Any = None) -> None:
        self.most, self.client = most, client
        self._total: Any = None

    def add(self, sketches: Any) -> None:
        """Of one run. With a client, they may be a future."""
        merge = merged if self.client is None else partial(self.client.submit, merged, pure=False)
        self._total = sketches if self._total is None else merge(self._total, sketches, self.most)

    def result(self) -> list[Sketch]:
        return self._total if isinstance(self._total, list) else self._total.result()


def sketch_run(
    blocks: Iterable[Block], quantities: list[Quantity], most: int, later: Callable[..., Any] = lambda f: f
) -> Any:
    """`later` may put off each call, as `dask.delayed` does."""
    sizes = [each.size for each in quantities]
    each = (later(_sketch_block)(*block, sizes, most) for block in blocks)
    return reduce(lambda total, more: later(merged)(total, more, most), each)


def compress(
    recorded: Sequence[Snapshots],
    most: int,
    client: Any = None,
    progress: Progress = lambda _: None,
    units: np.ndarray | float = 1.0,
) -> Basis:
    """Of all their runs, in turn. `units` are those that the entries were divided by."""
    first = recorded[0]
    if any(each.quantities != first.quantities or each.mesh != first.mesh for each in recorded):
        raise ValueError("The runs differ in their fields or their meshes. Give all of them the same.")
    check_memory(3 * most * first.shape[-1], "Compressing this field", "Use a coarser mesh, or fewer fields.")
    runs = [(len(each.rows), blocks) for each in recorded for blocks in each.by_run()]
    lengths = np.array([length for length, _ in runs])
    total, pile = int(lengths.sum()), Pile(most, _workers_for(recorded, client))
    if pile.client is None:
        for _, blocks in runs:
            pile.add(
                sketch_run(_counted(blocks, lambda rows: progress(rows / total)), first.quantities, most)
            )
    else:
        later = partial(import_extra("dask", "dask").delayed, pure=False)
        waiting = [
            pile.client.compute(sketch_run(blocks, first.quantities, most, later)) for _, blocks in runs
        ]
        for length in lengths:
            if (error := waiting[0].exception()) is not None:
                raise error
            pile.add(waiting.pop(0))
            progress(length / total)
    return Basis(pile.result(), (lengths.cumsum() - lengths).tolist(), first.quantities, units, first.mesh)


def _workers_for(recorded: Sequence[Snapshots], client: Any) -> Any:
    """The client, if its workers can read the snapshots. A Dask array belongs to the current one."""
    if not all(each.is_portable for each in recorded):
        return None
    if client is None and any(is_dask(array) for each in recorded for array in each.leaves):
        try:
            return import_extra("distributed", "dask").default_client()
        except (ImportError, ValueError):  # there is none
            return None
    return client


def _counted(blocks: Iterable[Block], count: Callable[[int], None]) -> Iterable[Block]:
    for block in blocks:
        yield block
        count(block.parts[0].shape[0])


def _sketch_block(parts: list[Any], run: int, first: int, sizes: list[int], most: int) -> list[Sketch]:
    return sketches_of(Block(parts, run, first).read(), sizes, most)
