"""Features in combination. Every way out of a model must agree with `simulate`, and that with the plant.

The combinations are drawn with a fixed seed. Set KBRTORCH_COMBINATIONS=160 to try them all.
"""

import itertools
import os
from dataclasses import dataclass, replace

import numpy as np
import pytest
import torch
from ways_out import STEP, T, check_exports, check_gradients

import kbrtorch as kbr

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

LATE, CHAIN = 3, 12  # the dead time is in steps; equations stand for it by a chain of lags
U, U_TEST = (kbr.random_inputs(T, [0, 0], [1, 1], runs, seed=runs).numpy() for runs in (16, 3))
SOURCES = ("equations", "black box", "black box with states", "logs", "logs with states")
FEATURES = ("dead_time", "positive", "integrator", "field", "calibrated")


@dataclass(frozen=True)
class Plant:
    source: str
    dead_time: bool
    positive: bool
    integrator: bool
    field: bool
    calibrated: bool
    gain: float = 1  # of the first input

    def __str__(self):
        return ", ".join([self.source, *(name for name in FEATURES if getattr(self, name))])

    def rates(self, x, u):
        first, second, third = x[..., :3].unbind(-1)
        leak = 0 if self.integrator else 1
        drive = self.gain * u[..., 0]
        return torch.stack(
            [
                2 * (drive - first) - first**3 / 2,
                3 * (u[..., 1] + first / 2 - second),
                first / 2 - leak * third,
            ],
            -1,
        )

    def outputs(self, x):
        y = x[..., :3] + x[..., :3].roll(1, -1) / 4
        return y.exp() if self.positive else y

    def run(self, t, u):
        """Returns y and x, from rest."""
        if self.dead_time:
            u = u.copy()
            u[..., 0] = np.concatenate([np.zeros_like(u[..., :LATE, 0]), u[..., :-LATE, 0]], -1)[
                ..., : len(t)
            ]
        runs = kbr.System(self.rates, self.outputs, 3, 2).simulate(t, u, tolerance=1e-5)
        return runs.y.numpy(), runs.x.numpy()

    def equations(self):
        def with_chain(x, u):
            lags = CHAIN / (LATE * STEP) * (torch.cat([u[..., :1], x[..., 3:-1]], -1) - x[..., 3:])
            return torch.cat([self.rates(x, torch.cat([x[..., -1:], u[..., 1:]], -1)), lags], -1)

        rates, n_states = (with_chain, 3 + CHAIN) if self.dead_time else (self.rates, 3)
        return kbr.System(rates, self.outputs, n_states, 2)

    def reduce(self):
        has_states, runs = self.source.endswith("states"), {"extra_runs": 0, "varied_runs": 2}
        if self.source == "equations":
            arguments = self.equations(), T, U
        elif self.source.startswith("black box"):
            run = self.run if has_states else lambda t, u: self.run(t, u)[0]
            arguments = kbr.systems.from_simulator(run, 2), T, U
        else:
            y, x = self.run(T, U)
            arguments, runs = (kbr.Trajectories(T, U, y, x if has_states else None),), {}
        known = {"dead_time": [LATE * STEP if self.dead_time else 0, 0], "integrators": int(self.integrator)}
        known |= {"positive": self.positive, "field": self.field}
        return kbr.reduce(*arguments, order=3, effort="quick", iterations=4, **known, **runs)


def drawn(count):
    """Each next one brings the most pairs of choices that have not yet occurred together."""
    left = list(itertools.product(SOURCES, *[(False, True)] * len(FEATURES)))
    left, seen = [left[k] for k in np.random.default_rng(0).permutation(len(left))], set()
    for _ in range(count):
        best = max(left, key=lambda each: len(set(itertools.combinations(enumerate(each), 2)) - seen))
        seen |= set(itertools.combinations(enumerate(best), 2))
        left.remove(best)
        yield Plant(*best)


def check_against_the_plant(model, plant):
    run, (y, x) = model.simulate(T, U_TEST), plant.run(T, U_TEST)
    has_start = plant.source != "logs" or plant.field  # otherwise the model knows only a typical rest point
    found = run.y if has_start else model.simulate(T, U_TEST, y_start=y[:, :12]).y
    assert kbr.relative_error(found, y, y[0, 0]) < 0.06
    assert model.states.n_leading == plant.integrator or plant.field
    if plant.field:
        field = y if plant.source in ("black box", "logs") else x
        assert kbr.relative_error(model.decode(run.z, run.u)[..., :3], field, field[0, 0]) < 0.12
        sensor = model.observing([1]).simulate(T, U_TEST, uncertainty=True)
        torch.testing.assert_close(sensor.y, model.decode(run.z, run.u, at=[1]))
    noisy = y[0] * (1 + 0.002 * np.random.default_rng(0).normal(size=y[0].shape))
    estimate, estimator = model.filter(T, U_TEST[0], noisy, noise=0.005), model.estimator(STEP, noise=0.005)
    assert kbr.relative_error(estimate.y[10:], y[0, 10:], y[0, 0]) < 0.03
    for held, measured, z in zip(U_TEST[0], noisy, estimate.z, strict=True):
        np.testing.assert_allclose(estimator.correct(measured, held), z, atol=1e-6)
        estimator.predict(held)


def check_control(model, u):
    """The controller's filter is the model's, and its plan is what the model then does."""
    mpc, y = kbr.MPC(model, STEP, 5, noise=0.005, offset_gain=0), 1.002 * model.simulate(T, u).y.numpy()
    estimator = model.estimator(STEP, noise=0.005)
    mpc.reset(u=u[0])
    for k, (last, held, measured) in enumerate(zip([u[0], *u], u[:25], y, strict=False)):
        mpc.step(measured, y[-1], applied=last)
        # Like the controller, it reads the outputs under the inputs that arrived over the last interval.
        estimator.correct(measured, None if k else last)
        np.testing.assert_allclose(mpc.z, estimator.z, atol=1e-6)
        estimator.predict(held)
    with torch.no_grad():
        plan = mpc.plan(model.envelope.z_rest, y[-1])
    stepper = model.stepper(STEP)
    stepper.assume_earlier(model.envelope.u_rest.numpy())
    np.testing.assert_allclose([stepper.step(each) for each in plan.u], plan.y, atol=1e-6)


@pytest.mark.parametrize("plant", [*drawn(int(os.environ.get("KBRTORCH_COMBINATIONS", 4)))], ids=str)
def test_every_way_out_agrees_with_simulate_and_the_plant(plant, tmp_path):
    made = plant.reduce()
    if plant.calibrated:
        plant = replace(plant, gain=1.25)
        made = kbr.calibrate(made, kbr.Trajectories(T, U[:5], plant.run(T, U[:5])[0]))
    made.save(tmp_path / "model")
    model, u = kbr.load(tmp_path / "model"), U_TEST[0]
    expected = made.simulate(T, u, uncertainty=True)
    assert repr(model) == repr(made)
    model.info.clear()  # which only reports
    torch.testing.assert_close(vars(model.simulate(T, u, uncertainty=True)), vars(expected))
    check_against_the_plant(model, plant)
    check_gradients(model, u[:20])
    if plant.source.endswith("states"):  # each controller takes seconds to compile
        check_control(model.observing([0, 2]) if plant.field else model, u)

    check_exports(model, u, tmp_path)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"positive": True}, "positive applies to outputs.*give it as the outputs"),
        ({"output_weights": [1]}, "output_weights"),
        ({"integrators": 1, "dynamics_kernel": "gaussian"}, "Integrators need"),
        ({"closure": "taylor"}, "'taylor' closure needs the equations"),
    ],
)
def test_what_a_field_cannot_be_combined_with_is_refused_by_name(settings, message):
    x = Plant("logs", *[False] * len(FEATURES)).run(T, U)[1]
    with pytest.raises(ValueError, match=message):
        kbr.reduce(kbr.Trajectories(T, U, x=x), order=2, **settings)
