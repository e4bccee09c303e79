import pytest
from conftest import grid
from examples import inside_a_network, predictive_control

import kbrtorch as kbr


@pytest.fixture(scope="module")
def ladder():
    plant, t = kbr.systems.catalogue.ladder(30), grid(3, 100)
    return plant, kbr.reduce(plant, t, kbr.random_inputs(t, 0, 1, 24), order=3, effort="quick", iterations=4)


def test_predictive_control_beats_the_linearised_design(ladder):
    plant, model = ladder
    designs = predictive_control.nonlinear, predictive_control.linearised
    ours, linear = (predictive_control.track(plant, model, design(model), steps=40)[0] for design in designs)
    assert ours < min(0.05, linear)


def test_a_network_learns_through_the_model(ladder):
    before, after = inside_a_network.train(*ladder, steps=30)
    assert after < before / 3
