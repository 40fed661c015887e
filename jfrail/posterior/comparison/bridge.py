"""Meng and Wong's optimal bridge between two densities, each known by its draws."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.optimize import brentq
from scipy.special import expit

from jfrail.sampling.mixing import ess

Chains = Float[np.ndarray, "chain draw"]

_LEAST_OVERLAP = 25.0


class Bridge(NamedTuple):
    log_ratio: float
    """Of the numerator's normalising constant to the denominator's."""
    error: float
    """Its Monte Carlo standard error."""
    overlaps: bool
    """Whether enough draws lie where both densities have mass for the error to be trusted."""


def bridge(at_numerator: Chains, at_denominator: Chains) -> Bridge:
    """From the log of the ratio of two unnormalised densities, at the draws of each."""
    balance = np.log(at_numerator.size / at_denominator.size)

    def terms(log_ratio: float) -> tuple[Chains, Chains]:
        """For each draw, the chance that it came from the other density."""
        shift = log_ratio - balance
        return expit(shift - at_numerator), expit(at_denominator - shift)

    def excess(log_ratio: float) -> float:
        first, second = terms(log_ratio)
        return first.sum() - second.sum()

    values = np.append(at_numerator, at_denominator)
    values = values[np.isfinite(values)]
    # Far outliers would leave the root a speck in the bracket; asinh keeps it in proportion.
    centre = np.median(at_numerator)
    reach = np.arcsinh(np.abs(values - centre).max() + 50)
    if excess(centre - np.sinh(reach)) >= 0:
        return Bridge(np.nan, np.inf, False)
    log_ratio = centre + np.sinh(brentq(lambda z: excess(centre + np.sinh(z)), -reach, reach))
    variance, overlap = 0.0, np.inf
    with np.errstate(all="ignore"):
        for side in terms(log_ratio):
            effective = np.fmin(ess(side[None])[0], side.size)
            variance += side.var() / side.mean() ** 2 / effective
            overlap = min(overlap, side.mean() * effective)
    return Bridge(float(log_ratio), float(np.sqrt(variance)), bool(overlap >= _LEAST_OVERLAP))
