"""Each part of the search by itself: folds, proposals, successive halving, and the ensemble."""

import copy
from dataclasses import replace
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import pytest
import scipy.linalg
import scipy.signal
import scipy.stats
import torch
from hypothesis import given
from hypothesis import strategies as st
from plants import lags, levels, log_of

import kbrtorch as kbr
from kbrtorch.data.dataset import Dataset
from kbrtorch.fit.budget import Budget
from kbrtorch.fit.trainer import GOOD_ENOUGH, Method, Trainer
from kbrtorch.model.encoder import RefinedMap
from kbrtorch.runtime.scoring import error_of, free_run, scaled_errors, starts_of
from kbrtorch.selection.candidates import ROUND_ITERATIONS, Candidate, affordable, successive_halving
from kbrtorch.selection.distillation import final_model
from kbrtorch.selection.ensemble import Ensemble, weighted_median
from kbrtorch.selection.search import Search
from kbrtorch.sources.delays import Delays
from kbrtorch.sources.logs import Logs
from kbrtorch.support.monitor import Monitor
from kbrtorch.systems.catalogue import EXAMPLES


def search_of(runs, order, **settings):
    settings = kbr.Settings(order, **{"effort": "quick"} | settings)
    return Search([Logs(runs, settings).training_data(Delays())], order, settings, Monitor())


def structures_of(runs, order, **settings):
    search = search_of(runs, order, **settings)
    return search.proposals.structures(search.budget)


@pytest.mark.slow
def test_least_squares_alone_finds_lightly_damped_modes_near_the_sampling_limit():
    poles = np.array([-0.01 + 1j, -0.02 + 2.2j])
    A = scipy.linalg.block_diag(*([[each.real, each.imag], [-each.imag, each.real]] for each in poles))
    t, u = np.arange(600.0), np.random.default_rng(0).normal(size=600)
    y = scipy.signal.lsim((A, np.ones((4, 1)), [[1, 0, 1, 0]], 0), u, t, interp=False)[1]
    model = structures_of([kbr.Trajectories(t, u, y)], 4, iterations=0)[0].linear.model
    found = np.linalg.eigvals(model.linearize().A)
    np.testing.assert_allclose(np.sort(found[found.imag > 0])[::-1], poles, atol=2e-3)


@pytest.mark.slow
def test_lower_orders_are_proposed_only_while_they_start_nearly_as_well():
    u = levels(400, 0)
    t, y = log_of(lambda x, v: [x[1], v - 2 * x[0] - x[1] / 2], lambda x, v: x[0], u, [0, 0], noise=0.02)
    search = search_of([kbr.Trajectories(t, u, y)], 3)
    leader = search.proposals.structures(search.budget)[0].first
    assert [each.first.model.order for each in search.proposals.lower_orders(leader)] == [2]


def short_runs(rates, states, noise):
    inputs = [levels(60, seed) for seed in range(8)]
    logs = [log_of(rates, lambda x, v: x, u, [0] * states, noise=noise) for u in inputs]
    return [kbr.Trajectories(t, u, x[:, 0], x) for (t, x), u in zip(logs, inputs, strict=True)]


@pytest.mark.parametrize("leak", [0, 0.1])
@pytest.mark.slow
def test_a_slow_pole_must_earn_its_place_beside_an_integrator(leak):
    runs = short_runs(lambda x, v: [v + v**3 / 2 - leak * x[0]], 1, noise=0.005)
    search = search_of(runs, 1, effort="normal", iterations=12)
    remaining = search.compare_structures(with_lower_orders=False)
    assert {each.recipe.initialisation.kind for each in search.candidates} >= {None, "unbounded"}
    assert (remaining[0].recipe.initialisation.kind is None) == bool(leak)


def test_a_lag_before_an_integrator_is_no_second_one_even_in_short_runs():
    runs = short_runs(lambda x, v: [x[1], v - x[1]], 2, noise=0)
    found = [each.hypothesis for each in search_of(runs, 2).data.initialisations]
    assert {len(each.directions) for each in found if each} == {1}


@pytest.mark.slow
def test_feedthrough_can_be_added_where_only_the_linear_model_has_it():
    u = levels(300, 0)
    search = search_of([kbr.Trajectories(lags(u)[0], u, lags(u)[1])], 2, iterations=0)
    proposals = search.proposals
    plain = proposals.structures(search.budget)[0]
    direct = proposals.with_feedthrough(plain._replace(linear=proposals.with_feedthrough(plain).linear))
    nonlinear = proposals.extended(direct.linear, direct.first.recipe.form).model
    assert nonlinear.output_map.n_inputs == direct.first.model.output_map.n_inputs == 1
    assert error_of(nonlinear, proposals.runs) == pytest.approx(
        error_of(plain.linear.model, proposals.runs), rel=0.05
    )


def test_a_model_that_has_grown_past_the_rank_of_its_balancing_can_become_nonlinear():
    runs = short_runs(lambda x, v: [v - x[0] - x[0] ** 3, x[0] - x[1]], 2, noise=0.01)
    search = search_of(runs, 2, iterations=0)
    lower = search.proposals.structures(search.budget)[0]
    proposals = Search([search.data], 3, search.settings, Monitor()).proposals
    nonlinear = proposals.extended(proposals.grown(lower.linear), lower.first.recipe.form).model
    assert nonlinear.order == 3 > lower.linear.recipe.initialisation.balancing.rank
    assert error_of(nonlinear, proposals.runs) == pytest.approx(error_of(lower.linear.model, proposals.runs))


@pytest.mark.parametrize(("first", "allowed"), [(0, 1e-9), (2, 0.01)], ids=["shared", "alike"])
@patch("kbrtorch.selection.encoder._COSTLY", 0)
@pytest.mark.slow
def test_refining_the_encoder_keeps_the_starts_that_training_used(first, allowed):
    example = EXAMPLES["nonnormal"]
    runs = example.make().simulate(*example.inputs(8, 0))
    runs = kbr.Trajectories(runs.t[first:], *(each[:, first:] for each in (runs.u, runs.y, runs.x)))
    with patch("kbrtorch.selection.encoder.RefinedMap", wraps=RefinedMap) as refits:
        kbr.reduce(runs, order=2, effort="quick", iterations=12, integrators=0)
    encoder = RefinedMap(*refits.call_args.args)  # the last that was tried
    assert encoder.correction(encoder.balancing_map(runs.x[:, 0])).norm(dim=1).mean() < allowed


@pytest.mark.slow
def test_a_feedthrough_too_small_for_a_linear_model_to_show_is_found():
    u = levels(500, 0, -2, 2)
    t, y = log_of(lambda x, v: [v + 0.3 * v**2 - 2 * x[0]], lambda x, v: x[0] + 0.01 * v, u, [0])
    search = search_of([kbr.Trajectories(t, u, y)], 1, effort="normal", iterations=9)
    search.compare_candidates()
    assert not search.candidates[0].recipe.feedthrough
    assert float(search.best.model.linearize().D) == pytest.approx(0.01, rel=0.25)


@pytest.mark.slow
def test_runs_at_other_sample_rates_do_no_harm():
    def run(step, seed):
        t, u = step * np.arange(400), levels(400, seed)
        return kbr.Trajectories(t, u, scipy.signal.lsim(([2], [1, 1, 2]), u, t, interp=False)[1])

    model = structures_of([run(0.03, 0), run(0.2, 1), run(1, 2)], 2, iterations=0)[0].linear.model
    np.testing.assert_allclose(np.poly(model.linearize().A), [1, 1, 2], rtol=1e-2)


@pytest.mark.parametrize("samples", [2, 3])
def test_short_bursts_with_their_states_are_enough(samples):
    random, t = np.random.default_rng(0), 0.1 * np.arange(samples)
    u, x0 = random.uniform(-1, 1, (2, 100, 1, 1))
    x = u + (x0 - u) * np.exp(-t)[:, None]
    model = kbr.reduce(kbr.Trajectories(t, u.repeat(samples, 1), x, x), order=1, effort="quick")
    np.testing.assert_allclose(
        model.simulate([0, 2], [0.5, 0.5], x0=[-0.5]).y[1], 0.5 - np.exp(-2), atol=1e-4
    )


class Learner:
    """Stands for a candidate. Its error falls with the work that it gets, to a floor."""

    def __init__(self, first, floor):
        self.model = SimpleNamespace(order=1)
        self.first, self.floor, self.work = first, floor, 0

    error = score = property(lambda self: self.floor + self.first * 0.5**self.work)

    def price(self, runs):
        return min(runs, 1)

    def train(self, runs, iterations, budget, monitor):
        self.work += (share := budget.left)
        budget.spend(share)


def test_halving_finds_a_slow_starter_and_spends_less_on_the_losers():
    candidates = [Learner(0.1, 0.3), Learner(0.1, 0.2), Learner(0.1, 0.4), Learner(2, 0.1)]
    assert successive_halving(candidates, 1, 99, Budget(40), Monitor()) == candidates[3:]
    assert [each.work for each in candidates] == [5, 15, 5, 15]


def test_halving_keeps_training_a_candidate_that_is_protected():
    candidates = [Learner(0.1, 0.3), Learner(0.1, 0.2), Learner(0.1, 0.4), Learner(200, 0.1)]
    left = successive_halving(candidates, 1, 99, Budget(80), Monitor(), to_keep=lambda _: candidates[3:])
    assert left == candidates[3:]
    assert (
        successive_halving(
            [Learner(0, 0.2), Learner(0, 0.3), Learner(200, 0.1)], 1, 99, Budget(30), Monitor()
        )[0].floor
        == 0.2
    )


@given(st.lists(st.integers(1, 5), min_size=1, max_size=6), st.integers(0, 99))
def test_the_weighted_median_is_a_trimmed_mean_of_repeated_values(weights, seed):
    values = np.random.default_rng(seed).normal(size=(len(weights), 7))
    expected = scipy.stats.trim_mean(values.repeat(5 * np.array(weights), 0), 0.4 + 1e-9)
    np.testing.assert_allclose(weighted_median(torch.from_numpy(values), weights), expected, atol=1e-12)


def test_the_median_ignores_a_model_that_diverges():
    values = torch.tensor([1, 1, 1, torch.nan, -torch.inf])
    assert weighted_median(values, [1] * 5) == pytest.approx(1)


def stand_in(errors, spread=0, size=20):
    """A candidate whose trainers have these held-out errors."""
    model, validation = SimpleNamespace(size=size), SimpleNamespace(is_one_step=False)
    trainers = [SimpleNamespace(model=model, validation=validation, best_error=each) for each in errors]
    resampled = SimpleNamespace(spread=lambda _: spread)
    runs = SimpleNamespace(start_samples=1)
    return Candidate(
        SimpleNamespace(required_gain=1), None, trainers, [(runs, runs)] * len(trainers), resampled
    )


def test_near_rivals_get_a_say():
    good, near, poor = (stand_in([each] * 5) for each in (0.5, 0.55, 1))
    ensemble = Ensemble([near, poor, good])
    assert ensemble.candidates == [good, near]
    assert 0.1 < ensemble.weights[1] < ensemble.weights[0]


def test_a_gain_on_held_out_parts_must_outweigh_spread_and_size():
    plain = stand_in([0.1] * 5)
    for other in (stand_in([0.05] * 5, spread=0.3), stand_in([0.099] * 5, size=100)):
        assert Ensemble([other, plain]).candidates[0] is plain
    assert stand_in([0.06] * 5, spread=0.08).score == pytest.approx(plain.score)


def test_a_model_that_needs_a_long_lead_in_is_judged_by_a_short_one():
    fragile, plain = stand_in([0.05] * 5), stand_in([0.1] * 5)
    fragile.folds = [(SimpleNamespace(start_samples=50), SimpleNamespace(start_samples=500))] * 5
    with patch("kbrtorch.selection.candidates.error_of", return_value=0.2):
        assert fragile.score == pytest.approx(2 * plain.score)


def test_rivals_get_more_say_the_fewer_folds_speak_against_them():
    one, five = (Ensemble([stand_in([each] * count) for each in (0.1, 0.12)]) for count in (1, 5))
    assert five.weights[1] == pytest.approx(one.weights[1] ** 5)
    assert one.weights[1] > 0.5


def test_successive_halving_admits_only_as_many_as_it_can_train():
    candidates = [Learner(0, floor) for floor in (0.3, 0.1, 0.2)]
    assert [affordable(candidates, work * ROUND_ITERATIONS) for work in (0.5, 2.5)] == [
        candidates[1:2],
        candidates[1:],
    ]


@pytest.fixture(scope="module")
def searched():
    u = levels(400, 0, -2, 2)
    t, y = lags(u, noise=0.05)
    search = search_of([kbr.Trajectories(t, u, y)], 2)
    search.compare_candidates()
    return search


def test_a_folds_model_never_sees_its_held_out_part(searched):
    fold, best = searched.folds[0], searched.best
    spoilt = fold.training.y + 9.0 * fold.validation.scored[..., None]
    histories = []
    for training in (fold.training, replace(fold.training, y=spoilt)):
        trainer = Trainer(copy.deepcopy(best.model), fold.validation, best.trainers[0].method)
        candidate = Candidate(best.recipe, best.least_squares, [trainer], [fold._replace(training=training)])
        candidate.train(1, 3, Budget(1e12), Monitor())
        histories.append(candidate.history)
    assert histories[0] == histories[1] != []


def test_a_fold_in_a_poor_minimum_goes_on_from_the_best_one(searched):
    best = searched.best
    models = copy.deepcopy(best.models)
    models[1].closure.regression.weight.data.zero_()
    trainers = [
        Trainer(each, fold.validation, best.trainers[0].method)
        for each, fold in zip(models, best.folds, strict=True)
    ]
    assert trainers[1].best_error > 5 * best.error
    candidate = Candidate(replace(best.recipe), best.least_squares, trainers, best.folds)
    candidate.train(1, 1, Budget(1e12), Monitor())
    assert candidate.error < 1.5 * best.error


def test_least_squares_leaves_out_a_fold_too():
    t, u = 0.1 * np.arange(400), levels(400, 0)
    x = scipy.signal.lsim(([1], [1, 1]), u, t, interp=False)[1][:, None]
    held = search_of([kbr.Trajectories(t, u, x, x)], 1).folds[0].validation.scored[0, :, None].numpy()
    search = search_of([kbr.Trajectories(t, u, x + held, x)], 1, iterations=0, feedthrough=False)
    trainers = search.proposals.structures(search.budget)[0].linear.trainers
    errors = [abs(each.model.simulate(t, u, x0=[0]).y.numpy() - x).max() for each in trainers]
    assert errors[0] < 0.02 < min(errors[1:])


def test_a_tiny_error_one_step_ahead_does_not_end_the_training(searched):
    model, runs, method = copy.deepcopy(searched.best.model), searched.data.runs, Method("lm", 0)
    free, one_step = (Trainer(model, runs, method) for _ in range(2))
    one_step.validation = runs.by_one_step
    free.best_error = one_step.best_error = GOOD_ENOUGH / 2
    assert (free.is_done, one_step.is_done) == (True, False)


@pytest.mark.parametrize(
    ("n_runs", "n_inputs", "length", "resamples"),
    [(16, 16, 60, False), (15, 15, 60, True), (16, 2, 60, True), (1, 1, 8000, True)],
    ids=["many experiments", "fewer", "repeated ones", "stretches of one"],
)
def test_the_spread_is_needed_unless_many_runs_have_their_own_inputs(n_runs, n_inputs, length, resamples):
    t, runs = 0.1 * np.arange(length), []
    for k in range(n_runs):
        u = np.random.default_rng(k % n_inputs).normal(size=length)
        runs.append(kbr.Trajectories(t, u, scipy.signal.lsim(([1], [1, 1]), u, t, interp=False)[1]))
    linear = structures_of(runs, 1, iterations=0)[0].linear
    assert (linear.resampled is not None) == resamples


def test_the_spread_is_how_far_models_part_under_new_inputs(searched):
    model, resampled = searched.best.model, searched.best.resampled
    shifted = [copy.deepcopy(model) for _ in range(3)]
    for each, shift in zip(shifted, (-0.1, 0, 0.1), strict=True):
        each.envelope.y_shift += shift * model.envelope.y_scale
    with patch("kbrtorch.selection.resampling.starts_of", lambda _, runs: starts_of(model, runs)):
        assert (resampled.spread([model] * 3), resampled.spread(shifted)) == pytest.approx((0, 0.1))


def test_one_model_learns_the_ensemble_and_reports_its_held_out_errors(searched):
    ensemble, selection = Ensemble(searched.eligible), final_model(searched)
    unseen = levels(600, 5, -2, 2)
    t, true = lags(unseen)
    test = Dataset.of(kbr.Trajectories(t, unseen, true))
    each_one = [free_run(trainer.model, test)[0] for each in ensemble.candidates for trainer in each.trainers]
    forecast = replace(test, y=weighted_median(torch.stack(each_one), np.repeat(ensemble.weights, 3)))
    distances = [error_of(each.model, forecast) for each in selection.candidate.trainers]
    assert error_of(selection.model, forecast) < 0.7 * np.median(distances)
    for k, (found, runs) in enumerate(selection.held_out):
        own = torch.stack([scaled_errors(each.trainers[k].model, runs) for each in ensemble.candidates])
        counted = ~found.isnan()
        assert torch.equal(counted, searched.folds[k].validation.scored[..., None])
        assert ((found >= own.amin(0) - 1e-12) & (found <= own.amax(0) + 1e-12))[counted].all()


@patch("kbrtorch.selection.distillation._REJECTED", 0)
def test_a_fold_that_replaces_the_distilled_model_reports_its_own_candidates_errors(searched):
    selection = final_model(searched)
    best = selection.candidate
    assert len(Ensemble(searched.eligible).candidates) > 1
    assert any(torch.equal(selection.model.output_map.weight, each.output_map.weight) for each in best.models)
    for model, (found, runs) in zip(best.models, selection.held_out, strict=True):
        torch.testing.assert_close(found, scaled_errors(model, runs), equal_nan=True)


@pytest.mark.slow
def test_a_noisy_linear_plant_gets_a_linear_model_and_reports_its_noise():
    u = levels(600, 2)
    t, y = log_of(lambda x, v: [x[1], v - 2 * x[0] - x[1] / 2], lambda x, v: x[0], u, [0, 0], noise=0.2)
    model = kbr.reduce(kbr.Trajectories(t, u, y), order=2, effort="quick", iterations=6)
    assert model.is_linear
    assert model.validation_error == pytest.approx(0.2, rel=0.15)
    assert "cross-validation" in str(model)


def test_a_log_that_leaves_the_model_open_is_named():
    u = levels(100, 4, -2, 2)
    t, y = log_of(lambda x, v: [v - 0.1 * x[0] ** 3, x[0] - x[1]], lambda x, v: np.exp(x[1]), u, [0, 0])
    with pytest.warns(UserWarning, match="differ by .* Record for longer"):
        model = kbr.reduce(kbr.Trajectories(t, u, y), order=2, effort="quick", iterations=8)
    assert "under other inputs" in str(model)
    std = model.simulate(t, u, y_start=y[:10], uncertainty=True).std
    assert std.min() >= model.info["scatter"] * model.envelope.y_scale
    assert model.validation_error**2 == pytest.approx(
        model.info["held_out_error"] ** 2 + model.info["scatter"] ** 2
    )


def test_an_order_above_the_rank_of_the_runs_gets_idle_states():
    source, t = kbr.systems.from_step(lambda x, u: 0.5 * x + u, x0=[0], dt=1), np.arange(60)
    black_box = kbr.systems.from_simulator(lambda t, u: source.simulate(t, u).y.numpy() + 2 * u)
    model = kbr.reduce(black_box, t, kbr.random_inputs(t, -1, 1, 8), order=3, effort="quick", extra_runs=0)
    assert "integrators" not in str(model)  # the feedthrough at the first sample is no place of rest
    assert (model.order, model.info["choices"]["working_order"]) == (3, 1)
    np.testing.assert_allclose(model.simulate(t, np.ones(60)).y[:, 0], 4 - 2 * 0.5**t, atol=1e-3)


@pytest.mark.parametrize(
    ("full_score", "is_logged", "order"), [(1.2, False, 3), (2, False, 2), (1.2, True, 2)]
)
def test_on_exact_runs_a_lower_order_must_be_clearly_ahead_to_get_the_forms(full_score, is_logged, order):
    ranked = [
        SimpleNamespace(score=score, model=SimpleNamespace(order=size))
        for score, size in ((1, 2), (full_score, 3))
    ]
    search = SimpleNamespace(order=3, data=SimpleNamespace(cross_validates=is_logged))
    search.of_full_order = lambda candidates: candidates[1:]
    assert Search._leader_of(search, ranked).model.order == order
