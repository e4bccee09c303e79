"""The ways in which a plant may differ from a passive model of it, and still be passive."""

from __future__ import annotations

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from kbrtorch.fit.passive import PassiveUnknowns
from kbrtorch.model.closures import ProjectedClosure
from kbrtorch.model.dynamics import Dynamics
from kbrtorch.selection.passive_forms import with_more

_NEW_DIRECTIONS = 4  # of each kind that the model's states allow
_FIRST_SHARE = 1e-4  # of the linear forces, that they add. At zero their strengths would have no gradient


def passive_differences(
    model: Dynamics, z: Tensor, u: Tensor, nonlinear: bool
) -> tuple[PassiveUnknowns, dict[str, sparse.csr_array]]:
    """Returns the model's parameters, and by name moves of them that each change θ by about its own size.

    If the correction is `nonlinear`, the model first gets more springs and dampers, among the logged z and u.
    """
    form = model.passive_form
    assert form is not None
    if nonlinear:
        pattern, points = form.pattern, torch.cat([z, model.envelope.scaled_input(u)], 1)
        n_springs = _NEW_DIRECTIONS if pattern.n_spring_states > pattern.n_unlimited else 0
        n_dampers = _NEW_DIRECTIONS if pattern.n_spring_states < model.order else 0
        form = with_more(form, n_springs, n_dampers, points, _FIRST_SHARE, np.random.default_rng(0))
    form = model.passive_form = form.with_free_offsets()
    dynamics, model.output_map = form.functions(model.closure.regression.scale)
    model.closure = ProjectedClosure(dynamics)
    unknowns = PassiveUnknowns(model)
    moves = sparse.diags_array(unknowns.sensitivities**-0.5, format="csr")
    return unknowns, {name: moves[places] for name, places in unknowns.groups.items() if len(places)}
