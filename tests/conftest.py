import copy
import os
from pathlib import Path

import hypothesis
import pytest
import torch

import kbrtorch as kbr

ROOT = Path(__file__).parents[1]

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=15, database=None
)
hypothesis.settings.load_profile("seeded")
torch.set_num_threads(1)  # the problems are small, and the tests run side by side


def grid(horizon, steps):
    return torch.linspace(0, horizon, steps + 1, dtype=torch.float64, device="cpu")


def cascade_rates(x, u):
    """Three lags in a row, with a cubic leak and a saturating link."""
    first, second, third = x.unbind(-1)
    return torch.stack([u[..., 0] - first - first**3, 2 * (first.tanh() - second), 8 * (second - third)], -1)


def make_cascade(**options):
    return kbr.System(cascade_rates, lambda x: x[..., 2:] + 0.3 * x[..., :1] ** 2, 3, 1, **options)


T = grid(6, 100)
U, U_TEST = (kbr.random_inputs(T, -1.5, 1.5, runs, hold=(0.3, 2), seed=runs) for runs in (24, 6))
TWO_INPUTS = kbr.random_inputs(T, [-1, -1], [1, 1], 24)
FEW = {"effort": "quick", "extra_runs": 0}
# The form that users get, of monomials and learned directions, with less work.
DEFAULT_FORM = {"effort": "quick", "iterations": 5, "extra_runs": 24}
# One candidate and a few iterations, for tests of what surrounds the search.
BRIEF = {
    "effort": "quick",
    "dynamics_kernel": "gaussian(3)",
    "control_affine": False,
    "centres": 20,
    "iterations": 5,
    "extra_runs": 0,
    "time_budget": 100,  # so that a slow machine changes no result
}


def error_on(model, system, t=T, u=U_TEST, **start):
    return kbr.relative_error(
        model.simulate(t, u, **start).y, system.simulate(t, u, **start).y, system.y_rest
    )


@pytest.fixture(scope="session")
def cascade():
    return make_cascade()


@pytest.fixture(scope="session")
def trained(cascade):
    return kbr.reduce(cascade, T, U, order=2, decoder=True, **DEFAULT_FORM)


@pytest.fixture(scope="session")
def with_centres(cascade):
    return kbr.reduce(cascade, T, U, order=2, **BRIEF | {"control_affine": True})


@pytest.fixture(scope="session")
def coupled():
    return kbr.System(
        lambda x, u: u.tanh() - x - x.flip(-1) ** 3 / 4, lambda x, u: x + x[..., :1] * u[..., 1:], 2, 2
    )


@pytest.fixture(scope="session")
def two_by_two(coupled):
    """A nonlinear model with a feedthrough."""
    model = kbr.reduce(coupled, T, TWO_INPUTS, order=2, iterations=3, varied_runs=0, directions=2, **FEW)
    model.info |= {"input_names": ["heat", "flow"], "output_names": ["level", "purity"]}
    return model


@pytest.fixture
def model(trained):
    return copy.deepcopy(trained)


@pytest.fixture(scope="session")
def public_data():
    folder = Path(os.environ.get("KBRTORCH_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("needs the public benchmark files; set KBRTORCH_DATA to their folder")
    return folder
