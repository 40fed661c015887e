"""How the normal random effects of one grouping are related across its levels."""

from jfrail.effects.base import Normal
from jfrail.effects.correlated import Correlated
from jfrail.effects.pedigree import Pedigree
from jfrail.effects.spatial import Spatial

__all__ = ["Correlated", "Normal", "Pedigree", "Spatial"]
