"""Frailty families: the laws of the factor that a cluster's members share."""

from jfrail.frailty.base import Frailty
from jfrail.frailty.compound_negative_binomial import CompoundNegativeBinomial
from jfrail.frailty.compound_poisson import CompoundPoisson
from jfrail.frailty.dynamic import Dynamic
from jfrail.frailty.gamma import Gamma
from jfrail.frailty.inverse_gaussian import InverseGaussian
from jfrail.frailty.log_skew_t import LogSkewT
from jfrail.frailty.log_t import LogT
from jfrail.frailty.lognormal import LogNormal
from jfrail.frailty.none import NoFrailty
from jfrail.frailty.positive_stable import PositiveStable
from jfrail.frailty.pvf import PVF

FAMILIES: dict[str, type[Frailty]] = {
    family.name: family
    for family in (
        NoFrailty,
        Gamma,
        InverseGaussian,
        PositiveStable,
        PVF,
        CompoundPoisson,
        CompoundNegativeBinomial,
        LogNormal,
        LogT,
        LogSkewT,
    )
}

__all__ = [
    "FAMILIES",
    "PVF",
    "CompoundNegativeBinomial",
    "CompoundPoisson",
    "Dynamic",
    "Frailty",
    "Gamma",
    "InverseGaussian",
    "LogNormal",
    "LogSkewT",
    "LogT",
    "NoFrailty",
    "PositiveStable",
]
