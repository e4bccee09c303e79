"""Figures of a model and its training. They need no display, and show themselves in a notebook."""

from __future__ import annotations

import io
from typing import Any

import numpy as np
from matplotlib.colors import SymLogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from kbrtorch.runtime.ode import ReducedODE
from kbrtorch.support.arrays import to_numpy

MOST_CHANNELS = 4
TRUE, REDUCED, QUIET = "#222222", "#d95f02", "#1f6fb2"


class Plot(Figure):
    def png(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=120)
        return buffer.getvalue()

    _repr_png_ = png


def compare(
    model: ReducedODE, t: Tensor, u: Tensor, true: Tensor, predicted: Tensor, std: Tensor | None
) -> Plot:
    """One run: its inputs (T, m), the first few outputs (T, p) of both systems, their errors and bands."""
    time, names = to_numpy(t), model.channels.output_names[:MOST_CHANNELS]
    figure = Plot(figsize=(8, 2.8 + 1.8 * len(names)), layout="constrained")
    top, *middle, bottom = figure.subplots(
        len(names) + 2, sharex=True, height_ratios=[1, *[2] * len(names), 1.2]
    )
    several = model.n_inputs != 1  # their units differ, so each is drawn relative to its spread
    top.plot(
        time, to_numpy(model.envelope.scaled_input(u) if several else u), linewidth=1, drawstyle="steps-post"
    )
    top.set_ylabel("inputs,\nscaled" if several else model.channels.input_names[0], parse_math=False)
    for k, (axes, name) in enumerate(zip(middle, names, strict=True)):
        axes.plot(time, to_numpy(true[:, k]), color=TRUE, linewidth=1.6, label="original")
        axes.plot(
            time, to_numpy(predicted[:, k]), "--", color=REDUCED, linewidth=1.4, label=f"order {model.order}"
        )
        if std is not None:
            low, high = (to_numpy(predicted + side * std)[:, k] for side in (-2, 2))
            axes.fill_between(time, low, high, color=REDUCED, alpha=0.2, linewidth=0, label="±2 std")
            band = 200 * to_numpy(std / model.envelope.y_scale)[:, k]
            bottom.fill_between(time, -band, band, color=f"C{k}", alpha=0.15, linewidth=0)
        axes.set_ylabel(name, parse_math=False)
    middle[0].legend(ncols=3, frameon=False, loc="lower right", bbox_to_anchor=(1, 0.96))
    bottom.plot(
        time, 100 * to_numpy((predicted - true) / model.envelope.y_scale)[:, :MOST_CHANNELS], linewidth=1
    )
    bottom.set(xlabel="time", ylabel="error, % of RMS")
    figure.align_ylabels()
    return tidied(figure)


def training_figures(model: ReducedODE) -> dict[str, Plot]:
    """The singular values, K_c and K_o, the leave-one-out curves and the training curve, by name."""
    info = model.info
    figures = {
        "singular_values": _singular_values(np.array(info["singular_values"]), model.order),
        "kernel_matrices": _kernel_matrices(info["kernel_matrices"]),
        "leave_one_out": _leave_one_out(info["leave_one_out"]),
    }
    return figures | (
        {"training": _training(info["history"], info["least_squares_error"])} if info["history"] else {}
    )


def _single(title: str, xlabel: str, ylabel: str) -> tuple[Plot, Any]:
    figure = Plot(figsize=(5, 3.2), layout="constrained")
    axes = figure.subplots()
    axes.set(title=title, xlabel=xlabel, ylabel=ylabel, yscale="log")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure, axes


def _singular_values(values: np.ndarray, order: int) -> Plot:
    figure, axes = _single("Hankel singular values", "index", "value")
    values = values[values > 1e-14 * values[0]]
    index = np.arange(1, len(values) + 1)
    axes.plot(index[:order], values[:order], "o", color=REDUCED, label="kept")
    axes.plot(index[order:], values[order:], ".", color=QUIET, label="dropped")
    axes.legend(frameon=False)
    return tidied(figure)


def _kernel_matrices(matrices: dict[str, list[list[float]]]) -> Plot:
    figure = Plot(figsize=(8, 3.4), layout="constrained")
    for axes, (name, matrix) in zip(figure.subplots(1, 2), matrices.items(), strict=True):
        # Responses decay by orders of magnitude, which a linear scale would show as one bright corner.
        # The linear part ends at a power of ten, so that the labels beside zero keep their distance.
        smallest = 10 ** (np.ceil(np.log10(np.abs(matrix).max() or 1)) - 4)
        norm, powers = SymLogNorm(smallest, linscale=1), smallest * 10.0 ** np.arange(5)
        figure.colorbar(axes.imshow(matrix, norm=norm), shrink=0.9, ticks=[*-powers[::-1], 0, *powers])
        axes.set(title=f"${name}$, at evenly spaced samples", xticks=[], yticks=[])
    return figure


def _leave_one_out(curves: dict[str, dict[str, list[float]]]) -> Plot:
    figure, axes = _single("Leave-one-out error", "ridge λ", "relative mean square")
    axes.set_xscale("log")
    for (name, curve), colour in zip(curves.items(), (REDUCED, QUIET), strict=True):
        axes.plot(curve["ridges"], np.maximum(curve["errors"], 1e-32), ".-", color=colour, label=name)
    axes.legend(frameon=False)
    return tidied(figure)


def _training(history: list[dict[str, float]], before: float) -> Plot:
    figure, axes = _single("Fine-tuning", "iteration", "free-run error, %")
    axes.plot(
        range(1, len(history) + 1), [100 * row["training"] for row in history], color=QUIET, label="training"
    )
    axes.plot(
        [100 * before, *(100 * row["validation"] for row in history)], color=REDUCED, label="validation"
    )
    axes.legend(frameon=False)
    return tidied(figure)


def tidied(figure: Plot) -> Plot:
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.2)
    return figure
