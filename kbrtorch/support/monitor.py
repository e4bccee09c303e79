"""Showing training as it goes, in the terminal and in TensorBoard."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self

from tqdm import tqdm

from kbrtorch.support.files import PathLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def percent(error: float) -> str:
    return f"{100 * error:.3g} %"


class Monitor:
    """Does nothing unless it is given a `log_dir` or asked for `progress`."""

    def __init__(self, log_dir: PathLike | None = None, progress: bool = False) -> None:
        self.log_dir, self._progress = log_dir, progress
        self._bar: tqdm | None = None
        self._how_far: Callable[[], float] = float
        self._writer = None
        if log_dir is not None:
            from torch.utils.tensorboard import SummaryWriter

            self._writer = SummaryWriter(str(log_dir), flush_secs=5)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._close_bar()
        if self._writer is not None:
            self._writer.close()

    def stage(self, title: str, progress: Callable[[], float] | None = None) -> None:
        """Announce the next stage, with a bar if `progress` tells how far it is, from 0 to 1."""
        self._close_bar()
        if self._progress and progress:
            self._how_far = progress
            self._bar = tqdm(
                desc=title,
                total=1,
                mininterval=0.2 if sys.stderr.isatty() else 10,
                miniters=0,
                bar_format="{desc}: |{bar:20}| {elapsed}, at most {remaining} left{postfix}",
            )
        elif self._progress:
            print(title, file=sys.stderr, flush=True)

    def counter(self, title: str) -> Callable[[float], None]:
        """Announce a stage. The result takes each share of it that gets done."""
        self.stage(title, float)
        bar = self._bar

        def count(share: float) -> None:
            if bar is not None:
                bar.update(min(share, 1 - bar.n))

        return count

    def advance(self, series: str, step: int, **errors: float) -> None:
        """One step of the current stage. `series` begins the TensorBoard tags."""
        for name, error in errors.items():
            self.scalar(f"{series}{name}_error", error, step)
        if self._bar is not None:
            self._bar.set_postfix_str(
                ", ".join(f"{name} {percent(e)}" for name, e in errors.items()), refresh=False
            )
            self._bar.update(self._how_far() - self._bar.n)

    def scalar(self, tag: str, value: float, step: int) -> None:
        if self._writer is not None and math.isfinite(value):
            self._writer.add_scalar(tag, value, step)

    def text(self, tag: str, markdown: str) -> None:
        if self._writer is not None:
            self._writer.add_text(tag, markdown)

    def figure(self, tag: str, figure: Figure) -> None:
        if self._writer is not None:
            self._writer.add_figure(tag, figure, close=False)

    def hyperparameters(self, values: dict[str, Any], errors: dict[str, float]) -> None:
        if self._writer is not None:
            plain = {
                name: each if isinstance(each, int | float) else str(each) for name, each in values.items()
            }
            self._writer.add_hparams(plain, errors, run_name=".")

    def _close_bar(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None
