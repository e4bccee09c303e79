"""A run in closed loop, as a figure and in a few numbers."""

from __future__ import annotations

from typing import Any

import numpy as np

from kbrtorch.control.closed_loop import ClosedLoop
from kbrtorch.control.design import Status
from kbrtorch.report.plots import MOST_CHANNELS, QUIET, REDUCED, TRUE, Plot, tidied
from kbrtorch.support.arrays import to_numpy

_LIMIT = {"color": "#b2182b", "linestyle": ":", "linewidth": 1.2}
_NEAR = 0.5  # of a signal's range: a limit that lies further off is not drawn


def figure(run: ClosedLoop) -> Plot:
    """The first few outputs with their references, the first few inputs, the limits, and any flags."""
    t, y, u, wanted = map(to_numpy, (run.t, run.y, run.u, run.reference))
    outputs, inputs = run.output_names[:MOST_CHANNELS], run.input_names[:MOST_CHANNELS]
    flags = counts_of_flags(run)
    heights = [2.0] * len(outputs) + [1.2] * len(inputs) + ([0.2 + 0.2 * len(flags)] if flags else [])
    plot = Plot(figsize=(8, 0.8 + 0.9 * sum(heights)), layout="constrained")
    panels = plot.subplots(len(heights), sharex=True, height_ratios=heights)
    for k, (axes, name) in enumerate(zip(panels, outputs, strict=False)):
        if run.is_tracked[k]:
            axes.step(t, wanted[:, k], "--", where="post", color=TRUE, linewidth=1, label="reference")
        axes.plot(t, y[:, k], color=REDUCED, linewidth=1.6, label="plant")
        _finish(axes, name, run.output_limits[:, k])
    for k, (axes, name) in enumerate(zip(panels[len(outputs) :], inputs, strict=False)):
        axes.step(t, u[:, k], where="post", color=QUIET, linewidth=1.2)
        _finish(axes, name, run.input_limits[:, k])
    if flags:
        for row, flag in enumerate(flags):
            times = run.step_times[run.status & flag > 0]
            panels[-1].plot(times, np.full(len(times), row), "|", color=TRUE)
        panels[-1].set_yticks(range(len(flags)), map(_in_words, flags), fontsize="small")
        panels[-1].set_ylim(-0.7, len(flags) - 0.3)
    lines = {line.get_label(): line for axes in panels for line in axes.lines}
    labelled = [line for label, line in lines.items() if not label.startswith("_")]
    plot.legend(handles=labelled, ncols=3, frameon=False, loc="outside upper right")
    panels[-1].set_xlabel("time")
    plot.align_ylabels()
    return tidied(plot)


def verdict(run: ClosedLoop) -> dict[str, str]:
    found = {"cost of the run": f"{run.cost:.4g}"}
    for name, error in list(last_errors(run).items())[:MOST_CHANNELS]:
        found[f"error of {name} at the end"] = f"{error:.2g}"
    return found | {"median step, with its filter": f"{1e6 * np.median(run.seconds):,.0f} µs"}


def last_errors(run: ClosedLoop) -> dict[str, float]:
    """Returns y less its reference, for each tracked output, as a mean over the last twentieth of the run."""
    errors = (run.y - run.reference)[-1 - len(run.t) // 20 :].mean(0).tolist()
    return {run.output_names[k]: errors[k] for k in np.flatnonzero(run.is_tracked)}


def counts_of_flags(run: ClosedLoop) -> dict[Status, int]:
    """Returns the flags that occurred, each with its number of steps."""
    return {flag: count for flag in Status if (count := int(np.count_nonzero(run.status & flag)))}


def account_of_flags(run: ClosedLoop) -> str:
    counts = [f"{count} were flagged as {_in_words(flag)}" for flag, count in counts_of_flags(run).items()]
    return f"Of {len(run.status)} steps, {', and '.join(counts) or 'none was flagged'}."


def _in_words(flag: Status) -> str:
    return str(flag.name).lower().replace("_", " ")


def _finish(axes: Any, name: str, limits: np.ndarray) -> None:
    low, high = axes.get_ylim()
    for limit in limits:
        if low - _NEAR * (high - low) < limit < high + _NEAR * (high - low):
            axes.axhline(limit, label="limit", **_LIMIT)
    axes.set_ylabel(name, parse_math=False)
