"""Frailty families: the laws of the factor that a cluster's members share."""

from jfrail.frailty.base import Frailty
from jfrail.frailty.gamma import Gamma
from jfrail.frailty.none import NoFrailty

FAMILIES: dict[str, type[Frailty]] = {family.name: family for family in (NoFrailty, Gamma)}

__all__ = ["FAMILIES", "Frailty", "Gamma", "NoFrailty"]
