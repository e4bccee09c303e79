"""What is said of logs that give a poor model."""

import numpy as np
import pytest
import scipy.linalg
import scipy.signal
import scipy.stats
from plants import WHITE, levels

import kbrtorch as kbr
from kbrtorch.data.dataset import Dataset
from kbrtorch.sources import diagnosis
from kbrtorch.sources.lags import Lags

RESPONSE = scipy.signal.lfilter([0, 0.4], [1, -0.6], WHITE[0])


def held_upright():
    """y⁺ = 1.2 y + u under u = r − y."""
    y = scipy.signal.lfilter([0, 1], [1, -0.2], WHITE[0])
    return WHITE[0] - y, y + 1e-3 * WHITE[1]


@pytest.mark.parametrize(
    ("u", "y", "errors", "words"),
    [
        (WHITE[0], np.roll(RESPONSE, -20), (1, 1), "lead u by about 19 samples"),
        (WHITE[0], np.roll(RESPONSE, 300), (1, 1), "follow u by about 301 samples"),
        (WHITE[0], RESPONSE, (0.6, 0.1), "too short"),
        (WHITE[0], RESPONSE, (0.6, 0.5), "higher order"),
        (WHITE[0], RESPONSE + WHITE[1], (0.9, 0.9), "may not explain"),
    ],
)
def test_the_advice_fits_the_cause(u, y, errors, words):
    assert words in diagnosis.advice(Lags([kbr.Trajectories(np.arange(2400), u, y)]), ["u"], *errors)


K = np.arange(2400)


@pytest.mark.parametrize(
    ("u", "order", "words"),
    [
        (5 + np.sin(0.07 * K), 1, "one frequency"),
        (np.sin(0.9 * K) + 0.02 * WHITE[0], 2, "one frequency"),
        (np.sin(0.07 * K) + np.cos(0.31 * K) / 2, 3, "2 frequencies"),
        (np.sin(0.07 * K) + np.cos(0.31 * K) / 2, 2, None),
        (np.sin(0.07 * K) + levels(2400, 0)[:, 0] / 2, 4, None),
        (np.sin(1e-4 * K**2), 4, None),
        (np.sign(np.sin(0.07 * K)), 4, None),
        (WHITE[0].cumsum(), 4, None),
    ],
)
def test_an_input_of_too_few_frequencies_is_named(u, order, words):
    data = Dataset.of(kbr.Trajectories(K, u, RESPONSE))
    cautions = diagnosis.poor_excitation(data, ["u"], order)
    assert [words in each for each in cautions] == ([True] if words else [])


def test_an_unstable_pole_is_named_if_the_objective_cannot_suit_it():
    log = kbr.Trajectories(0.1 * np.arange(2400), *held_upright())
    with pytest.warns(UserWarning, match=r"unstable, with a pole near \+1\.82"):  # ln 1.2 / 0.1
        kbr.reduce(log, order=1, effort="quick", iterations=0, objective="simulation")


@pytest.mark.parametrize("is_sensors", [True, False])
def test_noise_on_an_input_is_named_only_if_the_plant_never_got_it(is_sensors):
    clean = levels(2400, 0)[:, 0]
    noisy = clean + 0.15 * clean.std() * WHITE[0]
    y = scipy.signal.lfilter([0.5, -0.4], [1, -0.9], clean if is_sensors else noisy)
    cautions = diagnosis.noisy_inputs([kbr.Trajectories(K, noisy, y + 1e-3 * WHITE[1])])
    assert ["sensor noise of about 1" in each for each in cautions] == [True] * is_sensors
