"""Showing a model or a closed loop: as figures, or as one HTML page."""

from kbrtorch.report.page import figures, to_html

__all__ = ["figures", "to_html"]
