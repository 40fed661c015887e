"""Log densities of priors.

The usual defaults are written out, because NumPyro takes longer to import, and its normalising
constants to compile, than a small model takes to fit. The tests hold them to NumPyro's.
"""

import math
from typing import Any

import jax
import numpy as np

from jfrail.core.arrays import namespace
from jfrail.core.compiling import program
from jfrail.core.parts import Prior
from jfrail.density.parameters.priors import as_distribution

_LOG_GRID = np.linspace(-60.0, 60.0, 24001)


def _normal(xp: Any, x: Any, loc: float, scale: float) -> Any:
    return -(((x - loc) / scale) ** 2) / 2 - math.log(scale * math.tau**0.5)


def _student(xp: Any, x: Any, df: float, loc: float, scale: float) -> Any:
    constant = (
        math.lgamma((df + 1) / 2) - math.lgamma(df / 2) - math.log(scale * (df * math.pi) ** 0.5)
    )
    return constant - (df + 1) / 2 * xp.log1p(((x - loc) / scale) ** 2 / df)


WRITTEN_OUT: dict[str, Any] = {
    "Normal": _normal,
    "StudentT": _student,
    "LogNormal": lambda xp, x, *own: _normal(xp, xp.log(x), *own) - xp.log(x),
    "LogStudentT": lambda xp, x, *own: _student(xp, xp.log(x), *own) - xp.log(x),
    "HalfStudentT": lambda xp, x, df, scale: _student(xp, x, df, 0.0, scale) + math.log(2),
    "HalfCauchy": lambda xp, x, scale: _student(xp, x, 1.0, 0.0, scale) + math.log(2),
    "Uniform": lambda xp, x, low, high: xp.where(
        (low <= x) & (x <= high), -math.log(high - low), -xp.inf
    ),
}


def is_written_out(prior: Any) -> bool:
    return isinstance(prior, Prior) and prior.family in WRITTEN_OUT and not jax.tree.leaves(prior)


def log_density(prior: Any, x: Any) -> Any:
    if is_written_out(prior):
        return WRITTEN_OUT[prior.family](namespace(x), x, *prior.arguments)
    return as_distribution(prior).log_prob(x)


def log_scale_moments(prior: Any) -> tuple[Any, Any, Any]:
    """Of a positive variate: the mean and variance of its log, and its mean log density."""
    evaluate = log_density if is_written_out(prior) else program(log_density)
    density = evaluate(prior, np.exp(_LOG_GRID))
    xp = namespace(density)
    density = xp.nan_to_num(density, nan=-1e30, neginf=-1e30)
    weights = xp.exp(density + _LOG_GRID - xp.max(density + _LOG_GRID))
    weights /= weights.sum()
    mean = weights @ _LOG_GRID
    return mean, weights @ (_LOG_GRID - mean) ** 2, weights @ density
