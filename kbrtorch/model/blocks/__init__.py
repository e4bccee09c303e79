"""The kinds of feature that a learned function can have, one in each file."""

from kbrtorch.model.blocks.affine import Affine
from kbrtorch.model.blocks.block import ColumnChange, Dependence, FeatureBlock, Rebuilt, Removable
from kbrtorch.model.blocks.directions import Directions
from kbrtorch.model.blocks.monomials import Monomials
from kbrtorch.model.blocks.sections import Sections

__all__ = [
    "Affine",
    "ColumnChange",
    "Dependence",
    "Directions",
    "FeatureBlock",
    "Monomials",
    "Rebuilt",
    "Removable",
    "Sections",
]
