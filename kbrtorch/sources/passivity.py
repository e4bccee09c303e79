"""Whether a source allows a passive model, and whether a model has lost the passivity of its original."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from kbrtorch.runtime.ode import ReducedODE
from kbrtorch.selection.linear_passivity import frequencies_for, least_resistance, responses
from kbrtorch.sources.maps import Prepared, SourceMap, Training
from kbrtorch.support.arrays import to_numpy
from kbrtorch.systems.linear import LinearSystem

_ROUNDING = 1e-9  # of the largest gain
_TRIED, _TRIED_IF_LARGE, _LARGE = 60, 6, 5000  # frequencies at which the original is solved, and its states


def check_for_passivity(prepared: Prepared) -> None:
    """Raises if the prepared runs cannot give a passive model."""
    data = prepared.data
    m, p = len(data.u_shift), len(data.y_shift)
    if not all(each.keeps_outputs for each in prepared.maps):
        raise ValueError(
            "passive=True needs outputs that are learned as they are, and these are learned by their modes "
            "or by an angle. Keep only the ports' outputs, and a few more."
        )
    if not 0 < m <= p:
        raise ValueError(
            f"passive=True pairs each input with the output in the same position, such as a current with its "
            f"voltage, but there are {m} inputs and {p} outputs. Give each input such an output."
        )
    if data.is_unstable:
        raise ValueError("The plant is unstable, and so cannot be passive. Leave passive unset.")
    if data.y_limits is not None and data.y_limits[:, :m].isfinite().any():
        raise ValueError(
            "Clipping the output of a port could make it deliver energy. With passive=True, give "
            "output_limits only for the outputs after the ports'."
        )


@dataclass(frozen=True)
class LostPassivity(SourceMap):
    """It changes nothing, but adds a caution if the `original` is passive and its model is not."""

    original: LinearSystem

    def restore(self, model: ReducedODE, training: Training) -> ReducedODE:
        if not (model.is_linear and 0 < model.n_inputs == model.n_outputs == self.original.n_outputs):
            return model
        dynamics, output = (to_numpy(each.coefficients())[1:].T for each in model.functions)
        q, m = model.order, model.n_inputs
        u_scale, y_scale = to_numpy(model.envelope.u_scale), to_numpy(model.envelope.y_scale)
        D = output[:, q:] if output.shape[1] > q else np.zeros((m, m))
        at = frequencies_for(dynamics[:, :q])
        G = y_scale[:, None] * responses(dynamics[:, :q], dynamics[:, q:], output[:, :q], D, at) / u_scale
        resistances = least_resistance(G) / abs(G).max()
        if resistances.min() < -_ROUNDING and self._seems_passive(at, resistances):
            training.data.cautions.append(
                "The original seems passive, but its model is not: it delivers energy near the angular "
                f"frequency {at[resistances.argmin()]:.3g}. Connected to a passive load, such as a spring, "
                "it may go unstable. Reduce with passive=True."
            )
        return model

    def _seems_passive(self, at: np.ndarray, of_model: np.ndarray) -> bool:
        """Tries the frequency at which the model is worst, and then others all over its range."""
        system = self.original
        mass = system.equations.mass
        E = sp.eye_array(system.n_states) if mass is None else mass.matrix
        count = _TRIED_IF_LARGE if system.n_states > _LARGE else _TRIED
        for frequency in [at[of_model.argmin()], *np.geomspace(at[-1], at[0], count)]:
            factors = splu(sp.csc_array(1j * frequency * E - system.A))
            G = system.C @ factors.solve(system.B.toarray().astype(complex)) + system.D.toarray()
            if least_resistance(G) < -_ROUNDING * abs(G).max():
                return False
        return True
