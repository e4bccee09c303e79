"""Making passive models: from any linear model, and from a passive one by adding springs and dampers."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from kbrtorch.balancing.maps import BalancingMap
from kbrtorch.data.dataset import Dataset
from kbrtorch.fit.region import fit_region
from kbrtorch.model.closures import ProjectedClosure
from kbrtorch.model.envelope import Envelope
from kbrtorch.model.port_hamiltonian import N_SHAPES, Parts, Pattern, PortHamiltonian
from kbrtorch.model.states import Conserved, Stable, States
from kbrtorch.regression.rls import output_scale
from kbrtorch.runtime.ode import ReducedODE
from kbrtorch.runtime.scoring import free_run
from kbrtorch.selection.directions import random_directions
from kbrtorch.selection.forms import Form
from kbrtorch.selection.linear_passivity import energy_coordinates
from kbrtorch.support.arrays import evenly_spaced, identity, pad, spread, to_numpy

_SAMPLES = 2000
_LEAST_LOSS = 1e-3  # of the diagonal of R, added so that training can move L in every direction
_IDLE_DECAY = 10  # e-folds in a run
_UNITS = ("u_shift", "u_scale", "y_shift", "y_scale")
_SHARPNESS = (0.5, 2.0)
_FIRST_SHARE = 0.1  # of the linear forces, that all new springs or dampers add


@dataclass(frozen=True)
class PassiveForm(Form):
    """Its directions are `nonlinear` "dampers", "springs", or both.

    Both share out the states, and the ports act on the states of the kind that is named first.
    """

    nonlinear: str = "dampers"


@torch.no_grad()
def made_passive(linear: ReducedODE, runs: Dataset, u_rest: Tensor, is_pinned: bool) -> ReducedODE:
    """Returns a passive model near the `linear` one, which rests at z = 0 under `u_rest`."""
    envelope, q, m, k = linear.envelope, linear.order, linear.n_inputs, linear.states.n_leading
    (dynamics, output), (z, u) = linear.functions, _samples(linear, runs)
    drift, A, B = (each.T for each in dynamics.coefficients().tensor_split([1, 1 + q]))
    level, C, D = (each.T for each in output.coefficients().tensor_split([1, 1 + q]))
    D, moved, rest = pad(D, (0, m - D.shape[1])), envelope.scaled_input(u_rest), z.mean(0)
    rest[k:] = -torch.linalg.pinv(A[k:, k:]) @ (drift[:, 0] + B @ moved)[k:]
    rest = torch.zeros_like(rest) if is_pinned else rest

    powers = envelope.u_scale * envelope.y_scale[:m]
    ports = (powers / powers.mean()).sqrt()
    system = A, B / ports, ports[:, None] * C[:m], ports[:, None] * D[:m] / ports
    change = z.new_tensor(energy_coordinates([to_numpy(each) for each in system], k, 1 / runs.horizon))
    inverse = torch.linalg.inv(change)
    top, bottom = [change @ A @ inverse, change @ system[1]], [system[2] @ inverse, system[3]]
    matrix = torch.cat([-torch.cat(top, 1), torch.cat(bottom, 1)])

    # The unit of energy is chosen so that x is of unit size.
    size = float(spread((z - rest) @ change.T).square().mean().sqrt())
    units = torch.cat([z.new_full((q,), size), torch.ones_like(ports)])
    probes = torch.cat([C[m:] @ inverse * size, D[m:] / ports], 1)
    n_unlimited = linear.states.n_unlimited
    pattern = Pattern(0, k, k, n_unlimited, output.n_inputs > 0, is_pinned)
    offsets = level[:, 0] + C @ rest + D @ moved
    model = linear.with_parts(
        envelope=envelope.with_buffers(u_shift=u_rest, u_rest=u_rest),
        encoder=_moved_encoder(linear.encoder, rest),
        states=States([Conserved(k, not n_unlimited, rests_on_axis=False)] if k else [], Stable(q - k)),
        observer=None,
    )
    linear_part = _LinearPart(units[:, None] * matrix * units, probes, offsets, ports, size**-2, pattern)
    return linear_part.model_like(model, change.T / size, z - rest, u, runs.horizon)


@dataclass(frozen=True)
class _LinearPart:
    """A linear port-Hamiltonian system in the coordinates a = (x, v) of `PortHamiltonian`."""

    matrix: Tensor  # J + R, or what should be that
    probes: Tensor  # (outputs − inputs, n)
    offsets: Tensor
    ports: Tensor
    rate: float
    pattern: Pattern

    def model_like(self, old: ReducedODE, change: Tensor, z: Tensor, u: Tensor, horizon: float) -> ReducedODE:
        """x is z · `change`, for the `old` model's samples z. The new model's states have unit spread."""
        q, spreads = old.order, spread(z @ change)
        spreads = spreads.clamp_min(1e-4 * spreads.max())
        sizes, nothing = torch.cat([spreads, self.ports]), self.matrix.new_zeros
        parts = Parts(
            (self.matrix - self.matrix.T) / 2,
            nothing(self.matrix.shape),
            nothing(0, 1 + len(sizes)),
            nothing(0, N_SHAPES),
            (self.probes * sizes).T,
            self.offsets,
        )
        masks = self.pattern.masks(parts, q)
        lossy = masks.losses.diagonal().nonzero()
        parts.losses[lossy, lossy.T] = _factor(self.matrix[lossy, lossy.T])
        allowed = Parts(*(each * mask for each, mask in zip(parts, masks, strict=True)))
        form = PortHamiltonian(*allowed, sizes, self.rate, q, self.pattern)
        encoder = old.encoder
        assert isinstance(encoder, BalancingMap)
        model = old.with_parts(encoder=encoder.with_weights(encoder.weights @ change / spreads))
        return _with_form(model, form, z @ change / spreads, u, horizon)


@torch.no_grad()
def with_directions(
    trained: ReducedODE, form: PassiveForm, runs: Dataset, random: np.random.Generator
) -> ReducedODE:
    """Returns a copy with weak springs and dampers added, until it has as many as `form` asks for."""
    model = _with_shared_states(trained, form.nonlinear, runs) if trained.is_linear else trained
    old, (z, u) = model.passive_form, _samples(model, runs)
    assert old is not None
    missing = form.directions - len(old.directions)
    n_springs = {"dampers": 0, "springs": missing}.get(form.nonlinear, missing // 2)
    points = torch.cat([z, model.envelope.scaled_input(u)], 1)
    enlarged = with_more(old, n_springs, missing - n_springs, points, _FIRST_SHARE, random)
    return _with_form(model, enlarged, z, u, runs.horizon)


def with_more(
    old: PortHamiltonian,
    more_springs: int,
    more_dampers: int,
    points: Tensor,
    share: float,
    random: np.random.Generator,
) -> PortHamiltonian:
    """Adds springs and dampers among `points` (N, n). Each kind adds that `share` to the linear forces."""
    count, n_springs = len(old.directions), old.pattern.n_springs
    pattern = replace(old.pattern, n_springs=n_springs + more_springs)
    places = [*range(n_springs), *[count] * more_springs, *range(n_springs, count)]
    places += [count] * more_dampers  # `count` stands for a new one
    is_new = torch.tensor(places, device=points.device) == count

    def widened(rows: Tensor) -> Tensor:
        return pad(rows, (0, 0, 0, 1))[places]

    linear, *by_direction = old.probes.split([len(old.sizes), count, count])
    parts = old.parts._replace(
        directions=widened(old.directions),
        strengths=widened(old.strengths),
        probes=torch.cat([linear, *map(widened, by_direction)]),
    )
    affine = pad(points, (1, 0), value=1)
    is_spring = torch.arange(len(places), device=points.device) < pattern.n_springs
    losses = old.losses @ old.losses.T
    for rows, stiffness in (
        (is_new & is_spring, identity(len(losses), points)),
        (is_new & ~is_spring, losses),
    ):
        if rows.any():
            columns = pattern.masks(parts, old.order).directions[rows][0]
            vectors = affine.new_zeros(int(rows.sum()), len(columns))
            vectors[:, columns] = random_directions(affine[:, columns], len(vectors), _SHARPNESS, random)
            axes = vectors[:, 1:] / old.sizes
            strengths = share * (axes @ stiffness * axes).sum(1) / axes.square().sum(1) ** 2
            parts.directions[rows], parts.strengths[rows] = vectors, (strengths / len(axes)).sqrt()[:, None]
    return PortHamiltonian(*parts, old.sizes, old.rate, old.order, pattern)


@torch.no_grad()
def with_idle_states(model: ReducedODE, order: int, runs: Dataset) -> ReducedODE:
    """Returns a copy with more states, which only decay. Nothing moves them, and nothing depends on them."""
    old, q, (z, u) = model.passive_form, model.order, _samples(model, runs)
    assert old is not None and isinstance(model.encoder, BalancingMap)

    def inserted(values: Tensor, *axes: int, first: int = q) -> Tensor:
        for axis in axes:
            early, late = values.movedim(axis, -1).tensor_split([first], -1)
            values = torch.cat([pad(early, (0, order - q)), late], -1).movedim(-1, axis)
        return values

    parts = old.parts._replace(
        coupling=inserted(old.coupling, 0, 1),
        losses=inserted(old.losses, 0, 1),
        directions=inserted(old.directions, 1, first=1 + q),
        probes=inserted(old.probes, 0),
    )
    parts.losses.diagonal()[q:order] = math.sqrt(_IDLE_DECAY / runs.horizon / old.rate)
    sizes = inserted(old.sizes - 1, 0) + 1
    blank = Envelope.blank(order, *(getattr(model.envelope, name) for name in _UNITS))
    steps = {name: getattr(model.envelope, name) for name in ("max_step", "stiff", "stages")}
    larger = model.with_parts(
        envelope=blank.with_buffers(y_limits=model.envelope.y_limits, **steps),
        encoder=model.encoder.with_weights(inserted(model.encoder.weights, 1)),
        states=model.states.with_order(order),
    )
    form = PortHamiltonian(*parts, sizes, old.rate, order, old.pattern)
    return _with_form(larger, form, inserted(z, 1), u, runs.horizon)


def _with_shared_states(linear: ReducedODE, nonlinear: str, runs: Dataset) -> ReducedODE:
    """Returns the linear model with the states of the springs first.

    In a structure, J turns velocities into positions and back. So the two kinds of state take turns in the
    Krylov basis of J from the ports.
    """
    form = linear.passive_form
    assert form is not None
    q, k, matrix = linear.order, form.pattern.n_conserved, form.coupling - form.coupling.T
    rotation, n_spring_states = identity(q, matrix), {"dampers": k, "springs": q}.get(nonlinear)
    if n_spring_states is None:
        blocks, m = [matrix[k:q, q:]], linear.n_inputs
        while len(blocks) * m < q - k:
            basis = torch.linalg.qr(torch.cat(blocks, 1)).Q
            blocks.append(matrix[k:q, k:q] @ basis[:, -m:])
        basis = torch.linalg.qr(torch.cat(blocks, 1)).Q
        is_like_ports = torch.arange(q - k, device=basis.device) // m % 2 == 0
        of_springs = is_like_ports if nonlinear.startswith("springs") else ~is_like_ports
        rotation[k:, k:] = torch.cat([basis[:, of_springs], basis[:, ~of_springs]], 1)
        n_spring_states = k + int(of_springs.sum())
    whole = torch.block_diag(rotation, identity(linear.n_inputs, matrix))
    rotated = _LinearPart(
        whole.T @ (matrix + form.losses @ form.losses.T) @ whole,
        form.probes.T / form.sizes @ whole,
        form.offsets,
        form.sizes[q:],
        form.rate,
        replace(form.pattern, n_spring_states=n_spring_states),
    )
    return rotated.model_like(linear, form.sizes[:q, None] * rotation, *_samples(linear, runs), runs.horizon)


def _with_form(old: ReducedODE, form: PortHamiltonian, z: Tensor, u: Tensor, horizon: float) -> ReducedODE:
    """Returns a new model in that form, whose region holds the samples z and u."""
    rates = form.functions(torch.ones_like(z[0]))[0](z, old.envelope.scaled_input(u))
    dynamics, output = form.functions(output_scale(rates))
    model = old.with_parts(
        closure=ProjectedClosure(dynamics),
        output_map=output,
        envelope=copy.deepcopy(old.envelope),
        encoder=copy.deepcopy(old.encoder),
        passive_form=form,
    )
    fit_region(model, z, u, horizon)
    return model


def _samples(model: ReducedODE, runs: Dataset) -> tuple[Tensor, Tensor]:
    z, u = free_run(model, runs)[1][runs.observed], runs.nodes[runs.observed]
    some = evenly_spaced(len(z), _SAMPLES, z.device)
    return z[some].nan_to_num(0, 0, 0), u[some]


def _moved_encoder(encoder: object, rest: Tensor) -> BalancingMap:
    """Returns the linear map that gives z − `rest`."""
    assert isinstance(encoder, BalancingMap)
    return BalancingMap(encoder.weights, encoder.x_rest + rest @ torch.linalg.pinv(encoder.weights))


def _factor(matrix: Tensor) -> Tensor:
    """Returns the Cholesky factor of a positive definite matrix near the symmetric part of `matrix`."""
    if not len(matrix):
        return matrix
    values, vectors = torch.linalg.eigh((matrix + matrix.T) / 2)
    nearest = vectors * values.relu() @ vectors.T
    least = _LEAST_LOSS * nearest.diagonal() + 1e-10 * matrix.abs().max() + 1e-300
    return torch.linalg.cholesky(nearest + least.diag())
