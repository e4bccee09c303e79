import copy
import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.signal
import scipy.stats
import torch
from conftest import BRIEF, ROOT, U_TEST, T, U, grid
from scipy.signal import lfilter

import kbrtorch as kbr
from kbrtorch.backends.c import binding
from kbrtorch.data.lowpass import lagged
from kbrtorch.runtime.kalman import Filter
from kbrtorch.sources import extra_runs
from kbrtorch.sources.roles import Role

UNSEEN = kbr.random_inputs(T, -1.5, 1.5, 40, hold=(0.3, 2), seed=77)


@pytest.fixture(scope="module")
def good(cascade):
    return kbr.reduce(cascade, T, U, order=2, effort="quick")


def rms(values):
    return float(values.square().mean().sqrt())


def test_no_run_that_trains_or_chooses_is_resampled_from_one_that_reports():
    u = torch.arange(1.0, 21).double()[:, None, None] * torch.sin(T)[:, None].sign()  # each has its own size

    def drawn_from(u, **counts):
        given = extra_runs.Given(kbr.Trajectories(T, u, u).drive, None, np.arange(20))
        return extra_runs.draw(
            given, extra_runs.Rules(torch.zeros(1).double(), False), kbr.Settings(1, **counts)
        )

    marked = u.clone()
    marked[drawn_from(u, extra_runs=0, varied_runs=0).roles == Role.REPORTS] *= 100
    drawn, _, roles, _ = drawn_from(marked, extra_runs=100, varied_runs=5)
    assert set(roles) == set(Role)
    assert drawn.nodes[roles != Role.REPORTS].abs().max() <= 20 < drawn.nodes[20:].abs().max()


def test_the_headline_is_near_the_test_error_and_varied_inputs_are_reported(cascade, good):
    error = kbr.relative_error(good.simulate(T, UNSEEN).y, cascade.simulate(T, UNSEEN).y)
    assert 0.5 < good.validation_error / error < 2
    assert good.validation_error != good.info["selection_error"]
    assert good.info["worst_varied_error"] > good.info["varied_error"] > 0
    assert "chose nothing" in str(good)
    assert "in the worst run" in str(good)


def test_a_model_of_one_square_wave_owns_up(cascade):
    t = grid(12, 400)
    model = kbr.reduce(cascade, t, kbr.signals.Square(0.5, 1.5), order=2, **BRIEF)
    assert model.info["varied_error"] > 5 * model.validation_error
    familiar, strange = (
        model.simulate(t, u, uncertainty=True) for u in (kbr.signals.Square(0.5, 1.5), kbr.signals.Sine(0.1))
    )
    assert strange.outside or rms(strange.std) > 4 * rms(familiar.std)


def test_bands_hold_the_truth_and_are_not_wide(cascade, good):
    run = good.simulate(T, UNSEEN, uncertainty=True)
    misses = run.y - cascade.simulate(T, UNSEEN).y
    assert run.std.shape == run.y.shape
    assert (misses.abs() <= 2 * run.std).double().mean() > 0.9
    assert rms(run.std) < 2.5 * rms(misses)
    assert good.simulate(T, UNSEEN).std is None
    torch.testing.assert_close(
        good.simulate(T, UNSEEN[3], uncertainty=True).std, run.std[3], rtol=1e-3, atol=0
    )
    larger = good.simulate(T, 2 * UNSEEN, uncertainty=True)
    assert rms(larger.std) > 2.2 * rms(run.std)  # more than in proportion
    assert ((larger.y - cascade.simulate(T, 2 * UNSEEN).y).abs() <= 2 * larger.std).double().mean() > 0.9


def test_bands_survive_the_file_and_an_older_file_gets_some_from_fine_tune(cascade, good, tmp_path):
    good.save(tmp_path / "model")
    before, after = (
        each.simulate(T, UNSEEN, uncertainty=True).std for each in (good, kbr.load(tmp_path / "model"))
    )
    assert torch.equal(before, after)
    old = kbr.load(ROOT / "tests" / "fixtures" / "format-1-projected.safetensors")
    with pytest.raises(ValueError, match=r"no error bands.*fine_tune"):
        old.simulate(T, U[0], uncertainty=True)
    truth = cascade.simulate(T, UNSEEN)
    assert kbr.relative_error(old.filter(T, UNSEEN, truth.y).y, truth.y) < 0.1
    run = kbr.fine_tune(old, cascade.simulate(T, U), iterations=2).simulate(T, UNSEEN, uncertainty=True)
    assert ((run.y - truth.y).abs() <= 2 * run.std).double().mean() > 0.85


@pytest.mark.parametrize("call", ["simulate", "rollout"])
def test_inputs_that_move_apart_are_flagged_inside_the_box(call):
    system = kbr.System(lambda x, u: u[..., :1] + u[..., :1] * u[..., 1:] / 2 - x, lambda x: x, 1, 2)
    together = torch.cat([U, U + 0.05 * U.flip(0)], 2)
    model = kbr.reduce(system, T, together, order=1, **BRIEF | {"iterations": 0})
    u = torch.cat([together[:8] / 2, together[:8] * torch.tensor([0.5, -0.5])])
    assert getattr(model, call)(T, u).outside.tolist() == [False] * 8 + [True] * 8
    assert [bool(model.simulate(T, each).outside) for each in u[7:9]] == [False, True]


def test_lags_are_exact_on_any_grid():
    t = np.sort(np.random.default_rng(0).uniform(0, 3, 50))
    step = lagged(np.diff(t), np.ones((1, 50, 1)), 0.7, np.zeros((1, 1)))[0, :, 0]
    np.testing.assert_allclose(step, 1 - np.exp((t[0] - t) / 0.7), atol=1e-14)
    u = np.random.default_rng(1).normal(size=(2, 30, 3))
    expected = lfilter([0, 1 - np.exp(-0.5)], [1, -np.exp(-0.5)], u, axis=1)
    np.testing.assert_allclose(lagged(np.ones(29), u, 2, np.zeros((2, 3))), expected, atol=1e-14)


def test_on_a_linear_model_the_filter_is_kalmans():
    system = kbr.systems.from_matrices([[0, 1], [-4, -0.5]], [[0], [1]], np.eye(2))
    model = kbr.reduce(system, T, U, order=2, effort="quick", extra_runs=0, iterations=0)
    model.noise.states[0], model.noise.alertness = 0.01, 0
    model.noise.correlation[0, 1] = model.noise.correlation[1, 0] = 0.6
    y = system.simulate(T, U_TEST[0], x0=[0.3, -0.2]).y.numpy() + np.random.default_rng(0).normal(
        0, 0.02, (101, 2)
    )
    y[::3, 0], y[40:50] = np.nan, np.nan
    A, B, C, _ = (each.numpy() for each in model.linearize())
    F, G = np.split(scipy.linalg.expm(0.06 * np.block([[A, B], [np.zeros((1, 3))]]))[:2], [2], 1)
    own, u = Filter(model, 0.02), U_TEST[0].numpy()
    sizes = np.sqrt(0.01 * (1 - np.exp(-0.12 * own.constants.noise[2:4])) / 2)
    half = np.outer(sizes, sizes) * [[1, 0.6], [0.6, 1]]
    z, P, expected = own.start(u[0]), own.covariance, []
    for k, seen in enumerate(~np.isnan(y)):
        gain = P @ C[seen].T @ np.linalg.inv(C[seen] @ P @ C[seen].T + np.diag(0.02**2 + own.mismatch[seen]))
        expected.append(z := z + gain @ (y[k] - C @ z)[seen])
        z, P = F @ z + G @ u[k], F @ (P - gain @ C[seen] @ P + half) @ F.T + half
    np.testing.assert_allclose(model.filter(T, u, y, noise=0.02).z, expected, atol=1e-8)


@pytest.fixture(scope="module")
def noisy(cascade):
    truth = cascade.simulate(T, UNSEEN[:16], x0=[1.0, 0.7, 0.7])
    y = truth.y + 0.02 * truth.y.std() * torch.from_numpy(np.random.default_rng(0).normal(size=truth.y.shape))
    y[:, 5::7] = torch.nan
    return truth, y, 0.02 * float(truth.y.std())


def test_a_forecast_from_the_filter_is_as_good_as_a_run_from_a_known_start(good, noisy):
    truth, y, noise = noisy
    z = good.filter(T[:41], truth.u[:, :41], y[:, :41], noise).z
    forecast = good.simulate(T[40:], truth.u[:, 40:], z0=z[:, -1]).y
    known = good.simulate(T, truth.u, x0=truth.x0).y[:, 40:]
    assert rms(forecast - truth.y[:, 40:]) < 1.5 * rms(known - truth.y[:, 40:]) + noise / 2
    assert torch.equal(good.filter(T, truth.u, y, noise).z[:, :41], z)  # nothing later is used


def test_the_filter_in_torch_and_a_sample_at_a_time_agree_with_it(good, noisy, monkeypatch):
    truth, y, noise = noisy
    expected, estimator = good.filter(T[:30], truth.u[0, :30], y[0, :30], noise), good.estimator(0.06, noise)
    found = [estimator.correct(y[0, 0], truth.u[0, 0])]
    estimator = pickle.loads(pickle.dumps(estimator))
    found += [estimator.step(truth.u[0, k - 1], y[0, k]) for k in range(1, 30)]
    np.testing.assert_allclose(found, expected.z, atol=1e-9)
    np.testing.assert_allclose(estimator.std, expected.std[-1], atol=1e-9)
    before = copy.deepcopy(estimator.z)
    with pytest.raises(ValueError, match="1 outputs"):
        estimator.step(0.1, [1, 2])
    assert (estimator.z == before).all()
    monkeypatch.setattr(binding, "find_runner", lambda *_: None)
    torch.testing.assert_close(
        good.filter(T[:30], truth.u[0, :30], y[0, :30], noise).z, expected.z, atol=1e-7, rtol=0
    )


def test_bands_stay_of_the_size_of_the_signal(model):
    loose, t = copy.deepcopy(model), np.linspace(0, 6, 101)
    loose.bands.weights.mul_(1e12)
    run = loose.simulate(t, np.sin(t), uncertainty=True)
    assert run.y.std() / 2 < run.std.max() < 2 * run.y.abs().max()
