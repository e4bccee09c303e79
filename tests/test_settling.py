from types import SimpleNamespace

import pytest
import torch

from kbrtorch.tuning.settling import handicap


def with_a_charge(rate):
    """A charge, and one more state that is driven to 2. Few runs take the charge beyond 0.3."""

    def field(z, u):
        return torch.stack([0 * z[..., 0], rate(*z.unbind(-1))], -1)

    field.hidden, field.conserved, field.n_inputs = 1, True, 1
    anchors = torch.tensor([[k / 20, 2] for k in (0, 1, 2, 3, 4, 5, 6, 20)], dtype=torch.float64)
    envelope = SimpleNamespace(anchors=anchors, settling=1.0, within_limits=lambda z: z.clamp(-3, 3))
    return SimpleNamespace(order=2, closure=SimpleNamespace(regression=field), envelope=envelope)


def test_a_model_that_settles_everywhere_pays_nothing():
    assert handicap(with_a_charge(lambda charge, z: -(2 + charge) * z - z**3)) == 1


@pytest.mark.parametrize(
    "rate",
    [
        lambda charge, z: (4 * (-(((charge - 0.65) / 0.1) ** 2)).exp() - 2) * z - 10 * z**3,
        lambda charge, z: -2 * z * ((z - 1) ** 2 + 0.01),
    ],
    ids=["is unstable between the anchors", "lingers on the way to a stable rest"],
)
def test_one_pays_that(rate):
    assert handicap(with_a_charge(rate)) > 1.5
