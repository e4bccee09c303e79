"""Plants with parameters: their scales, the design of the extra runs, the forms, and the worst corner."""

import copy
import itertools
import re

import numpy as np
import pytest
import torch
from conftest import grid
from hypothesis import given
from hypothesis import strategies as st

import kbrtorch as kbr
from kbrtorch.model.parameters import Parameters
from kbrtorch.model.settling import UnstableModes
from kbrtorch.selection import cautions

T = grid(4, 40)
MASSES, RANGES = np.geomspace(0.2, 5, 8), np.array([[0.01, 0.05], [5, 2]])


def held(values):
    """Inputs (runs, T, 1 + k), of which all but the first keep their values."""
    drive = kbr.random_inputs(T, 0, 1, len(values), seed=len(values))
    return torch.cat([drive, torch.as_tensor(values, dtype=drive.dtype)[:, None].expand(-1, len(T), -1)], 2)


def drawn(runs):
    return held(np.exp(np.random.default_rng(runs).uniform(*np.log(RANGES), (runs, 2))))


@pytest.fixture(scope="module")
def fin():
    """It loses heat along its length and at its tip."""
    conduction = 4 * (np.eye(8, k=1) + np.eye(8, k=-1) - np.diag([1, 2, 2, 2, 2, 2, 2, 1]))
    return kbr.systems.from_matrices(
        conduction,
        np.outer(np.eye(8)[0], [1, 0, 0]),
        np.eye(8)[[0, 3]],
        E=np.diag(MASSES),
        nonlinear=lambda x, u: -(u[..., 1:2] + u[..., 2:] * (torch.arange(8) == 7)) * x,
        u_rest=[0, 0.2, 0.3],
        input_names=["heat", "side", "tip"],
    )


@pytest.fixture(scope="module")
def model(fin):
    return kbr.reduce(fin, T, drawn(12), order=4, effort="quick", iterations=8, extra_runs=20, varied_runs=6)


@pytest.mark.parametrize(
    ("values", "is_logarithmic"),
    [
        ([1, 1e4], True),
        ([1, 10, 100, 1000], True),
        ([0, -0.01, -1, -100], True),
        ([0.001, 0.2, 0.45, 0.7, 1], False),
        ([1, 2, 4, 8], False),
        ([-1, 0.01, 1], False),
    ],
)
def test_the_scale_is_the_one_on_which_the_given_values_lie_evenly(values, is_logarithmic):
    parameters = Parameters.among(held(np.array(values)[:, None]))
    assert (parameters.places, parameters.units[0] > 0) == ([1], is_logarithmic)


def test_an_input_that_moves_in_any_run_or_never_differs_is_no_parameter():
    u = held(np.array([[1.0, 2], [1, 3]]))
    u[1, -1, 2] = 4
    assert Parameters.among(u) is None


@given(st.integers(0, 1000), st.integers(16, 40))
def test_any_first_part_of_a_design_reaches_every_decade(seed, count):
    values = Parameters.among(held(np.array([[1, 0], [1e4, 1]]))).design(40, seed)[:count]
    counts, _ = np.histogram(np.log10(values[:, 0]), 4, (0, 4))
    assert counts.sum() == count
    assert counts.min() >= count // 8
    assert abs(values[:, 1].mean() - 0.5) < 0.1


@given(st.integers(1, 9))
def test_the_corners_are_distinct_and_hold_each_parameter_at_each_end_equally_often(count):
    corners = Parameters(range(count), [0] * count, [1] * count, [0] * count).corners(8)
    assert len(np.unique(corners, axis=0)) == len(corners) == min(2**count, 8)
    assert (corners.mean(0) == 0.5).all()


def test_the_model_is_linear_in_its_states_and_follows_small_responses_too(model, fin):
    u = drawn(24)
    errors = list(map(kbr.relative_error, model.simulate(T, u).y, fin.simulate(T, u).y))
    assert model.info["choices"]["parametric"]
    assert np.median(errors) < 0.003
    assert max(errors) < 0.03


def test_the_worst_corner_is_reported_as_a_run_there_shows_it(model, fin):
    corner, given_values = model.info["worst_corner"], drawn(12)[:, 0, 1:]
    values = torch.tensor(list(corner["at"].values()), dtype=torch.float64)
    assert (list(corner["at"]), corner["tried"]) == (["side", "tip"], 4)
    assert ((values == given_values.amin(0)) | (values == given_values.amax(0))).all()
    u = held(values.expand(6, -1))
    assert 0.2 < corner["error"] / kbr.relative_error(model.simulate(T, u).y, fin.simulate(T, u).y) < 5
    assert "worst corner: " in str(model)
    assert "varied_error" in model.info


def largest_growth(model):
    low, high = model.envelope.u_range[:, 1:].numpy()
    inputs = [[0, *each] for each in itertools.product(*np.geomspace(low, high, 5).T)]
    z, rates = model.envelope.z_rest, []
    for u in torch.tensor(inputs):
        rates.append(torch.linalg.eigvals(torch.func.jacrev(model, 1)(0.0, z, u).detach()).real.max())
    return float(max(rates))


def test_training_makes_a_model_stable_where_no_run_shows_that_it_is_not(model, fin):
    assert largest_growth(model) < 0
    spoiled, runs = copy.deepcopy(model), fin.simulate(T, held(np.tile([[1, 0.3], [2, 0.3]], (4, 1))))
    dynamics, (penalty,) = spoiled.closure.regression, spoiled.states.penalties()
    by_tip = dynamics.affine.size + dynamics.monomials.factors.index((4, 7))
    # The last state is made to grow with the loss at the tip, which these runs never vary.
    while largest_growth(spoiled) < 0.1:
        dynamics.weight.data[by_tip, 3] += 0.005
    assert isinstance(penalty, UnstableModes)
    assert not cautions.of_parameters(model)
    assert re.search(r"unstable at rest near side = 0\.0\d+, tip = [12]", *cautions.of_parameters(spoiled))
    kbr.fine_tune(spoiled, runs, validation=runs, iterations=10)
    assert largest_growth(spoiled) < 0


def test_it_is_saved_and_a_twin_keeps_the_parameters_that_are_left(model, fin, tmp_path):
    model.save(tmp_path / "model")
    loaded, u = kbr.load(tmp_path / "model"), held(np.array([[0.3, 1], [0.5, 1]]))
    assert loaded.states == model.states
    logs = kbr.Trajectories(T, u[..., [0, 2]][:1], fin.simulate(T, u[:1]).y)
    twin = kbr.calibrate(loaded, logs, parameters="side")
    assert twin.info["parameters"]["side"]["value"] == pytest.approx(0.3, rel=0.05)
    assert twin.states.parameters.places == [1]
    assert "worst_corner" not in twin.info
