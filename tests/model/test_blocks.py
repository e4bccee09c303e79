"""The feature blocks, and the functions that are made of them."""

import itertools

import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st

import kbrtorch as kbr
from kbrtorch.model.blocks import Affine, ColumnChange, Directions, Monomials, Sections
from kbrtorch.model.expansion import Expansion
from kbrtorch.model.states import Conserved, Integrating, Stable, States


@given(st.integers(1, 4), st.integers(2, 5), st.integers(0, 2), st.integers(0, 99))
def test_monomials_are_the_features_of_the_polynomial_kernel(states, degree, inputs, seed):
    random = np.random.default_rng(seed)
    scales, points = (torch.from_numpy(random.uniform(0.5, 2, s)) for s in (states, (5, states + inputs)))
    monomials = Monomials.leading(degree, scales, [1.0] * (states + inputs), 10**6, inputs)
    features = monomials(torch.cat([torch.ones(5, 1), points], 1)) * monomials.norms
    z, u = points[:, :states] / scales, points[:, states:]
    expected = (1 + z @ z.T) ** degree * (1 + u @ u.T) - (1 + degree * z @ z.T + u @ u.T)
    torch.testing.assert_close(features @ features.T, expected)


@given(st.lists(st.floats(1, 3), min_size=1, max_size=5), st.integers(1, 40))
def test_a_part_of_the_monomials_holds_every_divisor(costs, most):
    factors = Monomials.leading(4, torch.ones(len(costs)), costs, most).factors
    divisors = {part for each in factors for part in itertools.combinations(each, len(each) - 1)}
    assert len(factors) <= most
    assert {each for each in divisors if len(each) > 1} <= set(map(tuple, factors))


def any_function(seed, pinned):
    """Of 2 states and 2 inputs, with monomials and directions and random weights. Also some z and u."""
    random = np.random.default_rng(seed)
    monomials = Monomials.leading(3, torch.ones(4).double(), [1.0] * 4, int(random.integers(1, 30)))
    blocks = [Affine(2, 2, pinned), monomials, Directions(torch.tensor(random.normal(size=(3, 5))))]
    function = Expansion.of_zeros(torch.tensor([2.0, 0.5]).double(), blocks).requires_grad_(False)
    function.weight.copy_(torch.tensor(random.normal(size=function.weight.shape)))
    return function, *torch.tensor(random.normal(size=(2, 9, 2)))


@given(st.integers(0, 99), st.booleans())
def test_a_function_keeps_its_values_when_it_gains_features_or_states(seed, pinned):
    function, z, u = any_function(seed, pinned)
    points = torch.cat([z, u], 1)
    for block in (Sections(points[:4], kbr.kernels.Gaussian(2)), Directions(torch.ones(2, 5).double())):
        torch.testing.assert_close(function.with_block(block)(z, u), function(z, u))
    wider = function.with_columns(ColumnChange([0, 1, 2, 4, 5], n_states=3, n_inputs=2))
    torch.testing.assert_close(wider(points[:, :3], u), function(z, u))


@given(st.integers(0, 99))
def test_state_groups_keep_their_properties_whatever_the_weights(seed):
    for group in (Integrating(1), Conserved(1)):
        function, z, u = any_function(seed, pinned=True)
        States([group], Stable(1)).restrict(function)
        on_axis = z * torch.tensor([1, 0])
        assert function(on_axis, 0 * u).abs().max() < 1e-12 < function(z, u).abs().max()
        if group.moved_by_inputs_alone:
            assert not function(z, 0 * u)[:, 0].any()
