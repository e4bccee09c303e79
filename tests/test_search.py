"""Each part of the search by itself: folds, proposals, training, combining, and what is said after."""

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
from test_logs import lags, levels, log_of

import kbrtorch as kbr
from kbrtorch.data.dataset import Dataset
from kbrtorch.evidence import diagnosis
from kbrtorch.evidence.lags import Lags
from kbrtorch.evidence.logs import Logs
from kbrtorch.reduced.scoring import free_run, misses, score, starts_of
from kbrtorch.search.candidates import IN_A_ROUND, Candidate, affordable, halve
from kbrtorch.search.combining import combine
from kbrtorch.search.committee import Committee, weighted_median
from kbrtorch.search.proposals import Structure
from kbrtorch.search.search import Search
from kbrtorch.support.monitor import Monitor
from kbrtorch.systems.catalogue import EXAMPLES
from kbrtorch.tuning.budget import Budget
from kbrtorch.tuning.tuner import Tuner


def search_of(runs, order, **settings):
    settings = kbr.Settings(order, **{"effort": "quick"} | settings)
    return Search(Logs(runs, settings).evidence(), order, settings, Monitor())


def structures_of(runs, order, **settings):
    search = search_of(runs, order, **settings)
    return search.proposals.structures(search.budget, with_lower_orders=True)


@given(st.integers(1, 12), st.integers(20, 300), st.integers(0, 9))
def test_every_sample_is_held_out_once_and_trains_in_the_other_folds(runs, samples, seed):
    numbers = np.arange(runs * samples).reshape(runs, samples, 1)
    data = Dataset.of(kbr.Trajectories(np.arange(samples), numbers, numbers))
    held = []
    for training, validation in data.folds(seed):
        held += (own := validation.y[validation.scored].flatten().tolist())
        assert sorted(own + training.y[training.observed].flatten().tolist()) == numbers.ravel().tolist()
    assert len(held) == len(set(held))
    assert set(held) >= set(numbers[:, data.start_samples :].ravel())


def test_least_squares_alone_finds_lightly_damped_modes_near_the_sampling_limit():
    poles = np.array([-0.01 + 1j, -0.02 + 2.2j])
    A = scipy.linalg.block_diag(*([[each.real, each.imag], [-each.imag, each.real]] for each in poles))
    t, u = np.arange(600.0), np.random.default_rng(0).normal(size=600)
    y = scipy.signal.lsim((A, np.ones((4, 1)), [[1, 0, 1, 0]], 0), u, t, interp=False)[1]
    model = structures_of([kbr.Trajectories(t, u, y)], 4, iterations=0)[0].base.model
    found = np.linalg.eigvals(model.linearize().A)
    np.testing.assert_allclose(np.sort(found[found.imag > 0])[::-1], poles, atol=2e-3)


def test_lower_orders_are_proposed_only_while_they_start_nearly_as_well():
    u = levels(400, 0)
    t, y = log_of(lambda x, v: [x[1], v - 2 * x[0] - x[1] / 2], lambda x, v: x[0], u, [0, 0], noise=0.02)
    assert [each.first.model.order for each in structures_of([kbr.Trajectories(t, u, y)], 3)][-2:] == [3, 2]


@pytest.mark.parametrize(("leak", "is_offered"), [(0, False), (0.1, True)])
def test_a_leak_is_offered_beside_an_integrator_only_if_a_linear_model_shows_it(leak, is_offered):
    u = levels(500, 0)
    t, y = log_of(lambda x, v: [v - leak * x[0]], lambda x, v: x[0], u, [0], noise=0.01)
    kinds = {each.first.recipe.origin.kind for each in structures_of([kbr.Trajectories(t, u, y)], 1)}
    assert "unbounded" in kinds
    assert (None in kinds) == is_offered


def short_runs(rates, states, noise):
    inputs = [levels(60, seed) for seed in range(8)]
    logs = [log_of(rates, lambda x, v: x, u, [0] * states, noise=noise) for u in inputs]
    return [kbr.Trajectories(t, u, x[:, 0], x) for (t, x), u in zip(logs, inputs, strict=True)]


@pytest.mark.parametrize("leak", [0, 0.1])
@patch("kbrtorch.search.proposals._LEAK", np.inf)
def test_a_leak_that_no_linear_model_shows_can_still_win_on_other_runs(leak):
    runs = short_runs(lambda x, v: [v + v**3 / 2 - leak * x[0]], 1, noise=0.005)
    search = search_of(runs, 1, effort="normal", iterations=12)
    winner = search.race_structures(with_lower_orders=False).first
    assert search.proposals.unshown_leaks()
    assert (winner.recipe.origin.kind is None) == (search.leader.recipe.origin.kind is None) == bool(leak)


def test_a_lag_before_an_integrator_is_no_second_one_even_in_short_runs():
    runs = short_runs(lambda x, v: [x[1], v - x[1]], 2, noise=0)
    found = [each.integrators for each in search_of(runs, 2).evidence.initialisations]
    assert {len(each.directions) for each in found if each} == {1}


def test_feedthrough_can_be_added_where_only_the_linear_model_has_it():
    u = levels(300, 0)
    search = search_of([kbr.Trajectories(lags(u)[0], u, lags(u)[1])], 2, iterations=0)
    proposals = search.proposals
    plain = proposals.structures(search.budget, with_lower_orders=False)[0]
    direct = proposals.with_feedthrough(plain._replace(base=proposals.with_feedthrough(plain).base))
    bent = proposals.extended(direct.base, direct.first.recipe.form).model
    assert bent.output_map.n_inputs == direct.first.model.output_map.n_inputs == 1
    assert score(bent, proposals.runs) == pytest.approx(score(plain.base.model, proposals.runs), rel=0.05)


def test_a_model_that_has_grown_past_the_rank_of_its_balancing_can_get_bends():
    runs = short_runs(lambda x, v: [v - x[0] - x[0] ** 3, x[0] - x[1]], 2, noise=0.01)
    search = search_of(runs, 2, iterations=0)
    lower = search.proposals.structures(search.budget, with_lower_orders=False)[0]
    proposals = Search(search.evidence, 3, search.settings, Monitor()).proposals
    bent = proposals.extended(proposals.grown(lower.base), lower.first.recipe.form).model
    assert bent.order == 3 > lower.base.recipe.origin.balancing.rank
    assert score(bent, proposals.runs) == pytest.approx(score(lower.base.model, proposals.runs))


@pytest.mark.parametrize(("first", "allowed"), [(0, 1e-9), (2, 0.01)], ids=["shared", "alike"])
@patch("kbrtorch.search.finishing._COSTLY", 0)
def test_refining_the_encoder_keeps_the_starts_that_training_used(first, allowed):
    example = EXAMPLES["nonnormal"]
    runs = example.make().simulate(*example.inputs(8, 0))
    runs = kbr.Trajectories(runs.t[first:], *(each[:, first:] for each in (runs.u, runs.y, runs.x)))
    encoder = kbr.reduce(runs, order=2, effort="quick", iterations=12, integrators=0).encoder
    assert encoder.correction(encoder.balancing_map(runs.x[:, 0])).norm(dim=1).mean() < allowed


def test_a_feedthrough_too_small_for_a_linear_model_to_show_is_found():
    u = levels(500, 0, -2, 2)
    t, y = log_of(lambda x, v: [v + 0.3 * v**2 - 2 * x[0]], lambda x, v: x[0] + 0.01 * v, u, [0])
    search = search_of([kbr.Trajectories(t, u, y)], 1, effort="normal", iterations=9)
    search.race()
    assert not search.candidates[0].recipe.feedthrough
    assert float(search.leader.model.linearize().D) == pytest.approx(0.01, rel=0.25)


def test_runs_at_other_sample_rates_do_no_harm():
    def run(step, seed):
        t, u = step * np.arange(400), levels(400, seed)
        return kbr.Trajectories(t, u, scipy.signal.lsim(([2], [1, 1, 2]), u, t, interp=False)[1])

    model = structures_of([run(0.03, 0), run(0.2, 1), run(1, 2)], 2, iterations=0)[0].base.model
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

    error = rank = property(lambda self: self.floor + self.first * 0.5**self.work)

    def price(self, runs):
        return min(runs, 1)

    def train(self, runs, iterations, budget, monitor):
        self.work += (share := budget.left)
        budget.spend(share)


def test_halving_finds_a_slow_starter_and_spends_less_on_the_losers():
    field = [Learner(0.1, 0.3), Learner(0.1, 0.2), Learner(0.1, 0.4), Learner(2, 0.1)]
    assert halve(field, 1, 99, Budget(40), Monitor()) is field[3]
    assert [each.work for each in field] == [5, 15, 5, 15]


@given(st.lists(st.integers(1, 5), min_size=1, max_size=6), st.integers(0, 99))
def test_the_weighted_median_is_a_trimmed_mean_of_repeated_values(weights, seed):
    values = np.random.default_rng(seed).normal(size=(len(weights), 7))
    expected = scipy.stats.trim_mean(values.repeat(5 * np.array(weights), 0), 0.4 + 1e-9)
    np.testing.assert_allclose(weighted_median(torch.from_numpy(values), weights), expected, atol=1e-12)


def test_the_median_ignores_a_member_that_diverges():
    values = torch.tensor([1, 1, 1, torch.nan, -torch.inf])
    assert weighted_median(values, [1] * 5) == pytest.approx(1)


def stand_in(errors, scatter=0, size=20):
    """A candidate whose members have these held-out errors."""
    members = [SimpleNamespace(model=SimpleNamespace(size=size), best_error=each) for each in errors]
    splices = SimpleNamespace(scatter=lambda _: scatter)
    runs = SimpleNamespace(start_samples=1)
    return Candidate(SimpleNamespace(handicap=1), None, members, [(runs, runs)] * len(members), splices)


def test_near_rivals_get_a_say():
    good, near, poor = (stand_in([each] * 5) for each in (0.5, 0.55, 1))
    committee = Committee([near, poor, good])
    assert committee.candidates == [good, near]
    assert 0.1 < committee.weights[1] < committee.weights[0]


def test_a_gain_on_held_out_parts_must_outweigh_scatter_and_size():
    plain = stand_in([0.1] * 5)
    for other in (stand_in([0.05] * 5, scatter=0.3), stand_in([0.099] * 5, size=100)):
        assert Committee([other, plain]).candidates[0] is plain
    assert stand_in([0.01] * 5, scatter=0.3).rank < plain.rank  # which is surely wrong, if steadily


def test_a_model_that_needs_a_long_lead_in_is_judged_by_a_short_one():
    fragile, plain = stand_in([0.05] * 5), stand_in([0.1] * 5)
    fragile.folds = [(SimpleNamespace(start_samples=50), SimpleNamespace(start_samples=500))] * 5
    with patch("kbrtorch.search.candidates.score", return_value=0.2):
        assert fragile.rank == pytest.approx(2 * plain.rank)


def test_a_lower_order_must_fit_as_well_and_not_only_scatter_less():
    search = search_of([kbr.Trajectories(np.arange(200), *WHITE[:, :200])], 2)
    low, high = stand_in([0.2] * 3), stand_in([0.1] * 3, scatter=0.3)
    low.model.order, high.model.order = 1, 2
    search.proposals.structures = lambda *_: [Structure(each, each, None) for each in (low, high)]
    search.candidates, search._halve = [low, high], lambda *_: low
    assert search.race_structures(with_lower_orders=True).first is high


def test_a_race_admits_only_as_many_as_it_can_train():
    field = [Learner(0, floor) for floor in (0.3, 0.1, 0.2)]
    assert [affordable(field, work * IN_A_ROUND) for work in (0.5, 2.5)] == [field[1:2], field[1:]]


@pytest.fixture(scope="module")
def searched():
    u = levels(400, 0, -2, 2)
    t, y = lags(u, noise=0.05)
    search = search_of([kbr.Trajectories(t, u, y)], 2)
    search.race()
    return search


def test_a_member_never_sees_its_held_out_part(searched):
    fold, leader = searched.folds[0], searched.leader
    spoilt = fold.training.y + 9.0 * fold.validation.scored[..., None]
    histories = []
    for training in (fold.training, replace(fold.training, y=spoilt)):
        member = Tuner(copy.deepcopy(leader.model), fold.validation, leader.members[0].method)
        candidate = Candidate(
            leader.recipe, leader.least_squares, [member], [fold._replace(training=training)]
        )
        candidate.train(1, 3, Budget(1e12), Monitor())
        histories.append(candidate.history)
    assert histories[0] == histories[1] != []


def test_least_squares_leaves_out_a_fold_too():
    t, u = 0.1 * np.arange(400), levels(400, 0)
    x = scipy.signal.lsim(([1], [1, 1]), u, t, interp=False)[1][:, None]
    held = search_of([kbr.Trajectories(t, u, x, x)], 1).folds[0].validation.scored[0, :, None].numpy()
    search = search_of([kbr.Trajectories(t, u, x + held, x)], 1, iterations=0, feedthrough=False)
    members = search.proposals.structures(search.budget, False)[0].base.members
    misses = [abs(each.model.simulate(t, u, x0=[0]).y.numpy() - x).max() for each in members]
    assert misses[0] < 0.02 < min(misses[1:])


def test_scatter_is_how_far_models_part_under_new_inputs(searched):
    model, splices = searched.leader.model, searched.proposals.splices
    shifted = [copy.deepcopy(model) for _ in range(3)]
    for each, shift in zip(shifted, (-0.1, 0, 0.1), strict=True):
        each.envelope.y_shift += shift * model.envelope.y_scale
    with patch("kbrtorch.search.splices.starts_of", lambda _, runs: starts_of(model, runs)):
        assert (splices.scatter([model] * 3), splices.scatter(shifted)) == pytest.approx((0, 0.1))


def test_one_model_learns_the_committee_and_reports_its_held_out_misses(searched):
    committee, outcome = Committee(searched.eligible), combine(searched)
    unseen = levels(600, 5, -2, 2)
    t, true = lags(unseen)
    test = Dataset.of(kbr.Trajectories(t, unseen, true))
    each_one = [free_run(member.model, test)[0] for each in committee.candidates for member in each.members]
    forecast = replace(test, y=weighted_median(torch.stack(each_one), np.repeat(committee.weights, 3)))
    distances = [score(each.model, forecast) for each in outcome.candidate.members]
    assert score(outcome.model, forecast) < 0.7 * np.median(distances)
    for k, (found, runs) in enumerate(outcome.held_out):
        own = torch.stack([misses(each.members[k].model, runs) for each in committee.candidates])
        counted = ~found.isnan()
        assert torch.equal(counted, searched.folds[k].validation.scored[..., None])
        assert ((found >= own.amin(0) - 1e-12) & (found <= own.amax(0) + 1e-12))[counted].all()


def test_a_noisy_linear_plant_gets_a_linear_model_and_reports_its_noise():
    u = levels(600, 2)
    t, y = log_of(lambda x, v: [x[1], v - 2 * x[0] - x[1] / 2], lambda x, v: x[0], u, [0, 0], noise=0.2)
    model = kbr.reduce(kbr.Trajectories(t, u, y), order=2, effort="quick", iterations=6)
    assert model.is_linear
    assert model.validation_error == pytest.approx(0.2, rel=0.15)
    assert "cross-validation" in str(model)


def test_a_log_that_leaves_the_model_open_is_named():
    u = levels(100, 2, -2, 2)
    t, y = log_of(lambda x, v: [v - 0.1 * x[0] ** 3, x[0] - x[1]], lambda x, v: np.exp(x[1]), u, [0, 0])
    with pytest.warns(UserWarning, match="differ by .* Record for longer"):
        model = kbr.reduce(kbr.Trajectories(t, u, y), order=2, effort="quick", iterations=8)
    assert "under other inputs" in str(model)
    std = model.simulate(t, u, y_start=y[:10], uncertainty=True).std
    assert std.min() >= model.info["scatter"] * model.envelope.y_scale


def test_an_order_above_the_rank_of_the_runs_gets_idle_states():
    source, t = kbr.systems.from_step(lambda x, u: 0.5 * x + u, x0=[0], dt=1), np.arange(60)
    black_box = kbr.systems.from_simulator(lambda t, u: source.simulate(t, u).y.numpy() + 2 * u)
    model = kbr.reduce(black_box, t, kbr.random_inputs(t, -1, 1, 8), order=3, effort="quick", extra_runs=0)
    assert "integrators" not in str(model)  # the feedthrough at the first sample is no place of rest
    assert (model.order, model.info["choices"]["working_order"]) == (3, 1)
    np.testing.assert_allclose(model.simulate(t, np.ones(60)).y[:, 0], 4 - 2 * 0.5**t, atol=1e-3)


def test_bands_stay_of_the_size_of_the_signal(model):
    loose, t = copy.deepcopy(model), np.linspace(0, 6, 101)
    loose.bands.weights.mul_(1e12)
    run = loose.simulate(t, np.sin(t), uncertainty=True)
    assert run.y.std() / 2 < run.std.max() < 2 * run.y.abs().max()


WHITE = np.random.default_rng(0).normal(size=(2, 2400))
ANSWER = scipy.signal.lfilter([0, 0.4], [1, -0.6], WHITE[0])


def held_upright():
    """y⁺ = 1.2 y + u under u = r − y."""
    y = scipy.signal.lfilter([0, 1], [1, -0.2], WHITE[0])
    return WHITE[0] - y, y + 1e-3 * WHITE[1]


@pytest.mark.parametrize(
    ("u", "y", "errors", "words"),
    [
        (WHITE[0], np.roll(ANSWER, -20), (1, 1), "lead u by about 19 samples"),
        (WHITE[0], np.roll(ANSWER, 300), (1, 1), "follow u by about 301 samples"),
        (WHITE[0], ANSWER, (0.6, 0.1), "too short"),
        (WHITE[0], ANSWER, (0.6, 0.5), "higher order"),
        (WHITE[0], ANSWER + WHITE[1], (0.9, 0.9), "may not explain"),
        (*held_upright(), (0.6, 0.5), "unstable"),
    ],
)
def test_the_advice_fits_the_cause(u, y, errors, words):
    assert words in diagnosis.advice(Lags([kbr.Trajectories(np.arange(2400), u, y)]), ["u"], *errors)


def test_an_unstable_pole_is_named_and_reaches_the_user():
    u, y = held_upright()
    with pytest.warns(UserWarning, match=r"unstable, with a pole near \+1\.82"):  # ln 1.2 / 0.1
        kbr.reduce(kbr.Trajectories(0.1 * np.arange(2400), u, y), order=1, effort="quick", iterations=0)


@pytest.fixture(scope="module")
def disturbed():
    random, t = np.random.default_rng(1), 0.1 * np.arange(2000)
    u, push = levels(2000, 0)[:, 0], scipy.signal.lfilter([0.02], [1, -0.98], random.normal(size=2000))
    true = scipy.signal.lsim(([2], [1, 1, 2]), u + push, t, interp=False)[1]
    y = true + 0.01 * random.normal(size=2000)
    return kbr.reduce(kbr.Trajectories(t[:1200], u[:1200], y[:1200]), order=2, effort="quick"), t, u, y, true


def test_the_filter_learns_a_disturbance_and_is_level_with_arx(disturbed):
    model, t, u, y, true = disturbed
    model = copy.deepcopy(model)
    model.noise.alertness = 0
    estimate, later = model.filter(t, u, y), np.arange(1200, 1999)
    assert np.std(estimate.y[later, 0].numpy() - true[later]) < 0.008
    ahead = model.simulate(t[:2], u[later, None, None].repeat(2, 1), z0=estimate.z[later]).y[:, 1, 0].numpy()
    past = np.column_stack([np.roll(each, lag) for each in (u, y) for lag in range(4)])
    arx = past[later] @ np.linalg.lstsq(past[4:1200], y[5:1201], rcond=None)[0]
    assert np.std(ahead - y[later + 1]) < 1.1 * np.std(arx - y[later + 1])


def test_the_filter_follows_a_disturbance_far_beyond_the_logged_ones(disturbed):
    model, t, u, y, true = disturbed
    push = scipy.signal.lsim(([2], [1, 1, 2]), 2 * np.sign(np.sin(t)), t)[1]
    errors = []
    for alertness in (model.noise.alertness, 0):
        (model := copy.deepcopy(model)).noise.alertness = alertness
        errors.append(np.std(model.filter(t, u, y + push).y[50:, 0].numpy() - (true + push)[50:]))
    assert errors[0] < errors[1] / 2
