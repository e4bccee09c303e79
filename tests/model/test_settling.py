from types import SimpleNamespace

import pytest
import torch

from kbrtorch.model.states import Conserved, Stable, States


def penalty_of(rate):
    """A conserved state, and one more state that is driven to 2. Few runs take the first beyond 0.3."""

    def dynamics(z, u):
        return torch.stack([0 * z[..., 0], rate(*z.unbind(-1))], -1)

    anchors = torch.tensor([[k / 20, 2] for k in (0, 1, 2, 3, 4, 5, 6, 20)], dtype=torch.float64)
    model = SimpleNamespace(
        order=2,
        n_inputs=1,
        states=States([Conserved(1)], Stable(1, settling_rate=1.0)),
        closure=SimpleNamespace(regression=dynamics),
        envelope=SimpleNamespace(anchors=anchors, within_limits=lambda z: z.clamp(-3, 3)),
    )
    (penalty,) = model.states.penalties()
    return float(penalty.value(model))


def test_a_model_that_settles_everywhere_pays_nothing():
    assert penalty_of(lambda charge, z: -(2 + charge) * z - z**3) == 0


@pytest.mark.parametrize(
    "rate",
    [
        lambda charge, z: (4 * (-(((charge - 0.65) / 0.1) ** 2)).exp() - 2) * z - 10 * z**3,
        lambda charge, z: -2 * z * ((z - 1) ** 2 + 0.01),
    ],
    ids=["is unstable between the anchors", "lingers on the way to a stable rest"],
)
def test_one_pays_that(rate):
    assert penalty_of(rate) > 1.25
