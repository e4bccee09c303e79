"""Penalties, which `fine_tune` and `calibrate` share with `reduce`."""

import numpy as np
import pytest
import torch
from conftest import T, U

import kbrtorch as kbr
from kbrtorch.fit.objective import Unknowns
from kbrtorch.model.penalty import Penalty, as_penalties

FAR = torch.tensor([2.0, -1], dtype=torch.float64)


def at_a_point(model):
    return torch.cat([model(0.0, FAR, FAR[:1]), model.output(FAR)])


def of_a_run(model):
    return model.rollout([0, 0.3, 0.6], [1, 0, 0], sensitivities="compiled").y


@pytest.mark.parametrize("function", [at_a_point, of_a_run])
def test_the_jacobian_of_a_penalty_is_that_of_finite_differences(model, function):
    (penalty,), unknowns = as_penalties([function], model), Unknowns(model)
    jacobian = penalty.jacobian(model, torch.ones(3, dtype=torch.bool)).numpy()
    x, direction, values = unknowns.read(), np.random.default_rng(0).normal(size=model.size), []
    for step in (1e-6, -1e-6):
        unknowns.write(x + step * direction)
        values.append(penalty.residuals(model).detach().numpy())
    np.testing.assert_allclose(jacobian @ direction, (values[0] - values[1]) / 2e-6, rtol=1e-5, atol=1e-7)


class Limit(Penalty):
    """On the output at one point."""

    one_sided = True

    def __init__(self, most):
        self.most = most

    def residuals(self, model):
        return (model.output(FAR) - self.most) / 0.01


@pytest.mark.parametrize("train", ["lm", "lbfgs", "calibrate"])
def test_a_limit_that_the_model_exceeds_pulls_it_down(model, cascade, train):
    runs = cascade.simulate(T[:30], 0.3 * U[:5, :30])
    limit = Limit(model.output(FAR).item() - 0.1)
    if train == "calibrate":
        model = kbr.calibrate(model, runs, penalties=[limit])
    else:
        kbr.fine_tune(model, runs, method=train, iterations=8, penalties=[limit])
    assert limit.residuals(model).item() < 6  # it was 10


def test_a_limit_that_it_keeps_changes_nothing(trained, model, cascade):
    runs, other = cascade.simulate(T[:30], U[:5, :30]), trained.equations_only()
    other.encoder = model.encoder
    kbr.fine_tune(model, runs, iterations=3)
    kbr.fine_tune(other, runs, iterations=3, penalties=[Limit(100)])
    torch.testing.assert_close(other.output_map.weight, model.output_map.weight)


@pytest.mark.parametrize(
    ("penalties", "message"),
    [
        (at_a_point, "list of functions"),
        ([lambda model: 1.0], "tensor of residuals"),
        ([lambda model: model.simulate([0, 1], [1, 1]).y], "no gradient"),
        ([lambda model: model.output(FAR) * torch.nan], "not finite"),
    ],
)
def test_bad_penalties_are_explained(model, cascade, penalties, message):
    with pytest.raises((TypeError, ValueError), match=message):
        kbr.fine_tune(model, cascade.simulate(T[:30], U[:5, :30]), iterations=1, penalties=penalties)
