"""The observer through which a model is trained by its prediction error."""

from __future__ import annotations

from torch import Tensor, nn

from kbrtorch.model.storage import storable


@storable
class Observer(nn.Module):
    """At each sample after the first, it corrects the state: z ← z + K (y − H(z, u))/y_scale.

    The difference y − H(z, u) is the innovation. It is taken as zero for an output that was not measured.

    Args:
        gain: K, (q, p).
        step: the time between the samples that K suits.
        is_trained: whether training changes K too.
    """

    gain: Tensor

    def __init__(self, gain: Tensor, step: float, is_trained: bool = True) -> None:
        super().__init__()
        self.register_buffer("gain", gain.contiguous())
        self.step, self.is_trained = step, is_trained
