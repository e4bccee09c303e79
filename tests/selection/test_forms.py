"""Which features and which order a model gets."""

import numpy as np
import pytest
import torch
from conftest import FEW, T, U, error_on, grid

import kbrtorch as kbr
from kbrtorch.data.dataset import Dataset
from kbrtorch.data.drive import make_drive
from kbrtorch.fit import budget
from kbrtorch.fit.optimisers import GaussNewton
from kbrtorch.fit.output_error import OutputError
from kbrtorch.kernels import Linear, Polynomial
from kbrtorch.model.blocks import Directions
from kbrtorch.model.checks import check
from kbrtorch.selection.forms import Form
from kbrtorch.selection.least_squares import Recipe, fit
from kbrtorch.selection.projection import Projection
from kbrtorch.selection.pruning import pruned
from kbrtorch.selection.training_data import Sampling
from kbrtorch.sources import simulated
from kbrtorch.support.monitor import Monitor
from kbrtorch.systems import catalogue


def test_pruning_drops_idle_terms_and_keeps_the_outputs():
    system = kbr.System(lambda x, u: u - x - x**3, lambda x: x, 1, 1)
    settings = {"dynamics_kernel": "polynomial(5, 3)", "directions": 2, "control_affine": False}
    model = kbr.reduce(system, T, U, order=1, iterations=8, **FEW, **settings)
    runs = system.simulate(T, U)
    noise = 1e-3 * torch.from_numpy(np.random.default_rng(0).normal(size=runs.y.shape))
    data = Dataset.of(kbr.Trajectories(T, U, runs.y + noise, x0=torch.zeros(len(U), 1)))
    hessian = GaussNewton(OutputError(model, data)).relative_hessian(budget.Budget(0))
    model.bands = None
    smaller = pruned(model, hessian)
    assert smaller.closure.regression.monomials.factors == ((1, 1), (1, 1, 1))
    assert [each.block(Directions) for each in smaller.functions] == [None, None]
    assert error_on(smaller, system) < 2e-3
    check(smaller)


@pytest.mark.parametrize(("name", "limit"), [("friction", 0.005), ("deadzone", 0.015)])
def test_sharp_plants_are_learned_along_directions(name, limit):
    example = catalogue.EXAMPLES[name]
    (t, u), system = example.inputs(44), example.make()
    both_ways = torch.cat([u[:40, :150], -u[:40, :150]])  # so that the runs reach every kink
    model = kbr.reduce(system, t[:150], both_ways, order=2, iterations=5, **FEW)
    assert model.info["choices"]["directions"]
    assert error_on(model, system, t[:150], 0.9 * u[40:, :150]) < limit


def test_samples_at_decoded_states_recover_the_projection_of_a_quadratic_system():
    system, t = catalogue.burgers(30), grid(3, 100)
    u = kbr.random_inputs(t, 0, 1, 12)
    data = simulated.prepare(system, make_drive(t, u, 1), None, kbr.Settings(4, **FEW), {}, Monitor()).data
    initialisation = data.initialisations[0]
    projection = Projection(data, initialisation, 4, kbr.Settings(4))
    form = Form(Polynomial(2, 4), Linear(), centres=100)
    misfits = [
        fit(projection, Recipe(initialisation, form, False, Sampling(0, decoded, displaced=decoded)))
        .fits["dynamics"]
        .leave_one_out.min(0)
        .values
        for decoded in (False, True)
    ]
    assert misfits[1].max() < 1e-18 < 1e-6 < misfits[0].min()


@pytest.mark.slow
def test_an_order_far_above_the_need_is_no_worse():
    system, t = catalogue.ladder(12), grid(3, 100)
    u, unseen = (kbr.random_inputs(t, 0, 1, runs, seed=runs) for runs in (24, 6))
    low, high = (kbr.reduce(system, t, u, order=order, iterations=4, **FEW) for order in (3, 7))
    assert high.order == high.simulate(t, unseen).z.shape[-1] == 7
    assert error_on(high, system, t, unseen) < 1.2 * error_on(low, system, t, unseen)


def test_tol_starts_each_order_from_the_one_below(cascade):
    model = kbr.reduce(cascade, T, U, tol=1e-3, iterations=4, **FEW)
    rows = model.info["search"]
    grown = [row for row in rows if "from_order" in row]
    assert model.validation_error <= 1e-3
    assert len(grown) == model.order - 1 > 0
    for row in grown:
        reached = min(each.get("trained_error", 1) for each in rows if each["order"] == row["from_order"])
        assert row["least_squares_error"] == pytest.approx(reached)
        assert row.get("trained_error", reached) <= 1.001 * reached
