"""Baseline hazards, one family a file."""

from jfrail.baseline.base import Baseline
from jfrail.baseline.changepoint import ChangePoint
from jfrail.baseline.exponential import Exponential
from jfrail.baseline.generalized_exponential import GeneralizedExponential
from jfrail.baseline.gompertz import Gompertz
from jfrail.baseline.idb import IDB
from jfrail.baseline.loglogistic import LogLogistic
from jfrail.baseline.lognormal import LogNormal
from jfrail.baseline.piecewise import Piecewise
from jfrail.baseline.spline import Spline
from jfrail.baseline.weibull import Weibull

FAMILIES: dict[str, type[Baseline]] = {
    family.name: family
    for family in (
        Exponential,
        Weibull,
        Gompertz,
        LogLogistic,
        LogNormal,
        GeneralizedExponential,
        IDB,
        Piecewise,
        Spline,
        ChangePoint,
    )
}

__all__ = [
    "FAMILIES",
    "IDB",
    "Baseline",
    "ChangePoint",
    "Exponential",
    "GeneralizedExponential",
    "Gompertz",
    "LogLogistic",
    "LogNormal",
    "Piecewise",
    "Spline",
    "Weibull",
]
