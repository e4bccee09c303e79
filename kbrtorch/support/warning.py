"""Warnings that point to the user's own line, however many calls lie between."""

from __future__ import annotations

import os
import sys
import warnings
from pathlib import Path

_PACKAGE = f"{Path(__file__).parents[1]}{os.sep}"


def warn_user(message: str, category: type[Warning] = UserWarning) -> None:
    """It is attributed to the line that called the outermost function of this package."""
    frame, depth, level = sys._getframe(), 1, 1
    while frame.f_back is not None:
        level = depth + 1 if frame.f_code.co_filename.startswith(_PACKAGE) else level
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, category, stacklevel=level)
