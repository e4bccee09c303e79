"""What each simulated run is for."""

from enum import IntEnum

import numpy as np

from kbrtorch.data.dataset import Dataset

_ENOUGH_TO_VALIDATE, _ENOUGH_TO_SHARE = 8, 8


class Role(IntEnum):
    TRAINS = 0
    VALIDATES = 1
    REPORTS = 2  # it is like the given runs, and decides nothing
    IS_VARIED = 3  # it is unlike them, and decides nothing


def final_roles(roles: np.ndarray, may_report: bool) -> np.ndarray:
    """Returns the roles of the runs that were really made. Where too few validate, reporting runs help."""
    roles, reporting = roles.copy(), np.flatnonzero(roles == Role.REPORTS)
    if not may_report or (roles == Role.VALIDATES).sum() < _ENOUGH_TO_VALIDATE:
        are_shared = may_report and len(reporting) >= _ENOUGH_TO_SHARE
        roles[reporting[:: 2 if are_shared else 1]] = Role.VALIDATES
    return roles


def of_role(data: Dataset, roles: np.ndarray, role: Role) -> Dataset | None:
    return data.select(roles == role).without_states() if (roles == role).any() else None
