"""The methods that the benchmarks compare with, each trained on the same runs at the same order."""

import itertools
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

import kbrtorch as kbr
from kbrtorch.errors import import_extra

Predict = Callable[[Tensor, Tensor], Tensor]  # t (T,), u (runs, T, m) → y (runs, T, p)

NAMES = ("POD-Galerkin", "CoBRAS", "opinf")
OPERATORS = ("cAB", "cAHB", "cAHBN", "cAHGBN")
RIDGES = (1e-8, 1e-6, 1e-4, 1e-2, 1e-1, 1.0)


def pod_basis(states: Tensor, order: int) -> Tensor:
    flat = states.flatten(0, 1)
    return torch.linalg.eigh(flat.T @ flat).eigenvectors.flip(1)[:, :order]


def projected(system: kbr.System, trial: Tensor, test: Tensor) -> Predict:
    """ż = testᵀ f(x_rest + trial z, u), which still evaluates the full f at every step."""
    small = kbr.System(
        lambda z, u: system.f(system.x_rest + z @ trial.T, u) @ test,
        lambda z: system.h(system.x_rest + z @ trial.T),
        trial.shape[1],
        system.n_inputs,
        u_rest=system.u_rest,
    )
    return lambda t, u: small.simulate(t, u, tolerance=1e-6).y


def pod_galerkin(system: kbr.System, runs: kbr.Trajectories, order: int) -> Predict:
    units = state_units(runs.x, system.x_rest)
    basis = pod_basis((runs.x - system.x_rest) / units, order)
    return projected(system, basis * units[:, None], basis / units[:, None])


def cobras(system: kbr.System, runs: kbr.Trajectories, order: int) -> Predict:
    """Linear CoBRAS with Petrov–Galerkin projection."""
    reached, seen = kbr.gramians.states(runs.x, system.x_rest), kbr.gramians.gradients(system, runs)
    test = kbr.balancing.gradient(reached, seen, kbr.kernels.Linear(), system.x_rest).truncate(order).weights
    trial = reached.factor().T @ (reached.factor() @ test)
    return projected(system, trial @ torch.linalg.inv(test.T @ trial), test)


def state_units(x: Tensor, rest: Tensor) -> Tensor:
    """Ones, unless the rest point shows that states are physical quantities, which a user would scale."""
    return (x - rest).flatten(0, 1).square().mean(0).sqrt() if rest.any() else torch.ones_like(rest)


@dataclass
class OperatorInference:
    """A model from the `opinf` package on the POD basis, with a quadratic readout. Inputs are less u_rest."""

    model: object
    readout: np.ndarray
    u_rest: np.ndarray

    @staticmethod
    def monomials(z: np.ndarray) -> np.ndarray:
        first, second = np.triu_indices(z.shape[-1])
        return np.concatenate([np.ones_like(z[..., :1]), z, z[..., first] * z[..., second]], -1)

    def __call__(self, t: Tensor, u: Tensor) -> Tensor:
        """All runs at once, by RK4 on the package's own operators, with steps that are safely stable."""
        inputs, operators = (u.numpy() - self.u_rest).transpose(1, 2, 0), self.model.operators
        fastest = abs(scipy.linalg.eigvals(self.model.A_.entries)).max()
        z = np.zeros((self.model.state_dimension, len(u)))

        def rate(z: np.ndarray, u: np.ndarray) -> np.ndarray:
            return sum(
                operator.entries.reshape(len(z), -1) @ operator.datablock(z, u) for operator in operators
            )

        path = [z]
        with np.errstate(all="ignore"):
            for held, dt in zip(inputs, t.diff().tolist(), strict=False):
                count = min(int(fastest * dt) + 1, 40)
                for h in [dt / count] * count if np.isfinite(z).all() else []:
                    k1 = rate(z, held)
                    k2 = rate(z + h / 2 * k1, held)
                    k3 = rate(z + h / 2 * k2, held)
                    z = z + h / 6 * (k1 + 2 * k2 + 2 * k3 + rate(z + h * k3, held))
                path.append(z)
            return torch.from_numpy(self.monomials(np.stack(path).transpose(2, 0, 1)) @ self.readout)


def operator_inference(
    system: kbr.System,
    runs: kbr.Trajectories,
    order: int,
    exact: bool = True,
    forms: tuple[str, ...] = OPERATORS,
) -> OperatorInference:
    """The best of the `forms` and six ridges, by free-run error on the training runs.

    Derivatives come from f if `exact`, and else from differences over each interval of the recorded states.
    """
    opinf = import_extra("opinf", "benchmark")
    units = state_units(runs.x, system.x_rest)
    basis = pod_basis((runs.x - system.x_rest) / units, order) / units[:, None]
    z, u = ((runs.x - system.x_rest) @ basis).numpy(), (runs.u - system.u_rest).numpy()
    readout = np.linalg.lstsq(
        OperatorInference.monomials(z).reshape(z[..., 0].size, -1), runs.y.flatten(0, 1).numpy()
    )[0]
    if exact:
        data = z, (system.f(runs.x, runs.u) @ basis).numpy(), u
    else:
        data = (z[:, 1:] + z[:, :-1]) / 2, np.diff(z, axis=1) / runs.t.diff().numpy()[:, None], u[:, :-1]
    states, rates, inputs = (each.reshape(-1, each.shape[-1]).T for each in data)

    def fit(form: str, ridge: float) -> OperatorInference:
        with warnings.catch_warnings(action="ignore"):
            model = opinf.models.ContinuousModel(form, solver=opinf.lstsq.L2Solver(ridge)).fit(
                states, rates, inputs
            )
        return OperatorInference(model, readout, system.u_rest.numpy())

    candidates = itertools.starmap(fit, itertools.product(forms, RIDGES))
    return min(candidates, key=lambda each: error_of(each, runs, system.y_rest))


def error_of(predict: Predict, runs: kbr.Trajectories, rest: Tensor) -> float:
    """The benchmark's error, which is infinite for a model that blows up."""
    try:
        y = predict(runs.t, runs.u)
    except kbr.SimulationError:
        return np.inf
    return kbr.relative_error(y, runs.y, rest) if y.abs().max() < 1e100 else np.inf


def errors(
    system: kbr.System, runs: kbr.Trajectories, order: int, truth: kbr.Trajectories
) -> dict[str, float]:
    """Each peer's error on `truth`, by name."""
    with torch.no_grad():
        models = [make(system, runs, order) for make in (pod_galerkin, cobras, operator_inference)]
    return {name: error_of(model, truth, system.y_rest) for name, model in zip(NAMES, models, strict=True)}
