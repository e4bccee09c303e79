"""What each simulated run is for."""

from enum import IntEnum

import numpy as np

from kbrtorch.data.dataset import Dataset

_ENOUGH_TO_CHOOSE, _ENOUGH_TO_SHARE = 8, 8


class Role(IntEnum):
    TRAINS = 0
    CHOOSES = 1
    REPORTS = 2  # it is like the given runs, and decides nothing
    IS_VARIED = 3  # it is unlike them, and decides nothing


def settled(roles: np.ndarray, may_report: bool) -> np.ndarray:
    """The roles of the runs that were really made. Where too few choose, those that were to report help."""
    roles, reporting = roles.copy(), np.flatnonzero(roles == Role.REPORTS)
    if not may_report or (roles == Role.CHOOSES).sum() < _ENOUGH_TO_CHOOSE:
        shared = may_report and len(reporting) >= _ENOUGH_TO_SHARE
        roles[reporting[:: 2 if shared else 1]] = Role.CHOOSES
    return roles


def of_role(data: Dataset, roles: np.ndarray, role: Role) -> Dataset | None:
    return data.select(roles == role).without_states() if (roles == role).any() else None
