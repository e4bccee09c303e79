"""A forward and backward pass through the ladder's model, by every means, beside a plain run."""

import tempfile
import time
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

import kbrtorch as kbr
from benchmarks.harness import ROUNDS, Bench, Timer, peak_gigabytes, protocol, saved_model, table
from kbrtorch.backends.symbolic import Equations

BATCHES, LONG = (1, 64), 10**6


def by_rollout(model: kbr.ReducedODE, t: torch.Tensor, u: torch.Tensor, sensitivities: str) -> torch.Tensor:
    """The gradient by u. That by the weights is found too."""
    trained = [each for each in model.parameters() if each.requires_grad]
    loss = model.rollout(t, u, sensitivities=sensitivities).y.square().sum()
    return torch.autograd.grad(loss, [u, *trained])[0]


def in_a_closed_loop(model: kbr.ReducedODE, t: torch.Tensor, u: torch.Tensor) -> None:
    z, y, loss, dt = model.envelope.z_rest, 0.0, 0.0, float(t[1])
    for now in u.unbind(-2)[:-1]:
        z, y = model.step(z, now - y, dt)
        loss = loss + y.square().sum()
    loss.backward()


def by_diffrax(model: kbr.ReducedODE, t: torch.Tensor, u: torch.Tensor) -> Callable[[], Any]:
    """With the same steps, and every one of them checkpointed, which is its fastest way. By u alone."""
    import diffrax
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)

    class Arrays:
        sqrt, exp, sin, maximum, minimum = map(
            staticmethod, (jnp.sqrt, jnp.exp, jnp.sin, jnp.maximum, jnp.minimum)
        )
        row, product, joined = map(staticmethod, (jnp.asarray, jnp.matmul, jnp.concatenate))

        def columns(self, rows: Any, places: Sequence[int]) -> Any:
            return rows[np.array(places)]

    equations, steps = Equations(model, Arrays(), float(t[1])), len(t) - 1

    def loss(inputs: Any) -> Any:
        # On a clock that counts steps, Euler's method takes the model's own.
        term = diffrax.ODETerm(lambda k, z, inputs: equations.step(z, inputs[k.astype(int)])[0] - z)
        options = {"saveat": diffrax.SaveAt(t0=True, steps=True), "max_steps": steps}
        options["adjoint"] = diffrax.RecursiveCheckpointAdjoint(steps)
        z = diffrax.diffeqsolve(
            term, diffrax.Euler(), 0, steps, 1, jnp.asarray(equations.rest), inputs, **options
        ).ys
        return (jax.vmap(equations.output)(z, inputs) ** 2).sum()

    gradient = jax.jit(jax.grad(loss) if u.ndim == 2 else jax.vmap(jax.grad(loss)))
    inputs = jnp.asarray(u.detach().numpy())
    return lambda: gradient(inputs).block_until_ready()


def rows(path: Path) -> list[list[str]]:
    warnings.simplefilter("ignore")
    model, (t, given, more), found = kbr.load(path), protocol("ladder", 0), {}
    for runs in BATCHES:
        u = torch.cat([given, more])[:runs].squeeze(0).clone().requires_grad_()
        passes = {
            '`rollout`, `sensitivities="compiled"`': partial(by_rollout, model, t, u, "compiled"),
            "`rollout`, through torchdiffeq": partial(by_rollout, model, t, u, "autograd"),
            "diffrax with `jit`": by_diffrax(model, t, u),
        }
        ours, *others = (torch.tensor(np.array(each())) for each in passes.values())
        assert all(kbr.relative_error(each, ours) < 1e-8 for each in others)
        calls = {"`simulate`, with no gradient": partial(model.simulate, t, u.detach())} | passes
        calls["`step`, in a closed loop"] = partial(in_a_closed_loop, model, t, u)
        timers = {name: Timer(call) for name, call in calls.items()}
        for timer in [*timers.values()] * ROUNDS:
            timer.measure()
        plain = next(iter(timers.values())).seconds
        for name, timer in timers.items():
            found.setdefault(name, []).extend(
                [f"{1e3 * timer.seconds:,.2f} ms", f"{timer.seconds / plain:,.1f}"]
            )
    return [[name, *cells] for name, cells in found.items()]


def one_long_run(path: Path) -> list[str]:
    """Its time, and how far it raises the peak of memory."""
    model, (t, u, _) = kbr.load(path), protocol("ladder", 0)
    by_rollout(model, t, u[0].requires_grad_(), "compiled")
    long_t, long_u = t[1] * torch.arange(LONG + 1), u[0, :-1].detach().repeat(LONG // (len(t) - 1) + 1, 1)
    before, began = peak_gigabytes(), time.perf_counter()
    by_rollout(model, long_t, long_u[: LONG + 1].requires_grad_(), "compiled")
    return [
        f"{LONG:,}",
        f"{time.perf_counter() - began:.1f} s",
        f"{1e3 * (peak_gigabytes() - before):.0f} MB",
    ]


def run(bench: Bench) -> dict[str, str]:
    with tempfile.TemporaryDirectory() as folder:
        (path,) = bench.measure([(saved_model, folder, 3)])
        (found,), long = (bench.measure([(each, path)]) for each in (rows, one_long_run))
    return {
        "gradients": table(
            ["Forward and backward", "One run", "In plain runs", "64 runs", "In plain runs"], found
        ),
        "long gradient": table(["Steps of one run", "Forward and backward", "More memory"], long),
    }
