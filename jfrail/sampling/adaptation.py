"""Where chains start, and what they learn together between windows of warm-up.

The host's loop calls these with NumPy arrays, and the traced run with JAX's.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from jfrail.core.arrays import namespace
from jfrail.sampling.chain import Chain, Trace, Tuning
from jfrail.sampling.mixing import GROUPS, MANY_CHAINS
from jfrail.sampling.mode import STARTS, Modes
from jfrail.sampling.target import Metric, Target, times

# Between a quarter and a half turn of a Gaussian's orbit: successive draws are slightly
# opposed, which helps means, but not so much as to slow variances and tails.
_PATH_LENGTH = 1.85
_SMALL_TURN, _AMPLE_TURN, _LONGEST_PATH = 1.15, 1.6, 6.0
# A mode lower than this holds too little of the posterior to be worth a chain.
_RIVAL_DEPTH = 6.0
# A direction flatter than this is left to warm-up, which will find its true spread.
_LEAST_CURVATURE = 0.1


def _metric_of(covariance: Any) -> Metric:
    xp = namespace(covariance)
    variances, axes = xp.linalg.eigh(covariance)
    # A direction in which nothing has moved yet is taken to be as narrow as any.
    has_moved = variances > xp.finfo(variances.dtype).eps ** 0.83 * variances.max()
    spread = xp.sqrt(xp.maximum(variances, xp.where(has_moved, variances, xp.inf).min()))[None]
    # The symmetric root, unlike the axes, does not turn on rounding.
    return Metric((axes * spread) @ axes.T, (axes / spread) @ axes.T)


def _laplace_covariance(hessian: Any) -> Any:
    xp = namespace(hessian)
    hessian = xp.where(xp.isfinite(hessian).all(), hessian, 100 * xp.eye(len(hessian)))
    curvatures, axes = xp.linalg.eigh(hessian)
    return (axes / xp.maximum(xp.abs(curvatures), _LEAST_CURVATURE)[None]) @ axes.T


class Chance(NamedTuple):
    """All the randomness of a run."""

    searches: Any
    starts: Any
    """Standard normal rows: one for each search for the mode, and one for each distinct start."""
    seeds: Any


def chance_from(source: Any, size: int, chains: int) -> Chance:
    """From a JAX key or, with nothing to compile, from a NumPy generator."""
    shape = (STARTS + (GROUPS if chains >= MANY_CHAINS else chains), size)
    normal: Any
    if isinstance(source, np.random.Generator):
        normal, seeds = (
            source.normal(size=shape),
            source.integers(2**32, size=(chains, 2), dtype="u4"),
        )
        return Chance(normal[:STARTS], normal[STARTS:], seeds)
    first, second = jax.random.split(source)
    normal = jax.random.normal(first, shape)
    return Chance(normal[:STARTS], normal[STARTS:], jax.random.bits(second, (chains, 2), "u4"))


def first_chains(target: Target, modes: Modes, chance: Chance) -> tuple[Chain, Tuning]:
    """Chains spread about the mode, and about any other that rivals it."""
    _, noise, seeds = chance
    xp, count, size = namespace(modes.hessian), len(seeds), target.dense_size
    covariance = _laplace_covariance(modes.hessian)
    factor, inverse = _metric_of(covariance)
    whitened, rivals = modes.positions[:, :size] @ inverse, xp.ones(1, bool)
    for index in range(1, len(whitened)):
        near = xp.linalg.norm(whitened[:index] - whitened[index : index + 1], axis=1) <= 2
        is_high = modes.logdensities[index] > modes.logdensities[0] - _RIVAL_DEPTH
        rivals = xp.append(rivals, is_high & ~xp.any(near & rivals))
    centres = xp.argsort(~rivals, stable=True)[xp.arange(len(noise)) % rivals.sum()]
    starts = (times(noise, factor) + modes.positions[centres])[np.arange(count) % len(noise)]
    chains = Chain(
        starts,
        {name: xp.repeat(value[None], count, axis=0) for name, value in target.latent.items()},
        xp.full(count, xp.nan, starts.dtype),
        xp.zeros_like(starts),
        None,
        seeds,
    )
    metric = _metric_of(modes.coordinate_slopes @ covariance @ modes.coordinate_slopes.T)
    tuning = Tuning(modes.positions[0], metric, _PATH_LENGTH, 0.8, True, 0, None, modes.transport)
    return with_step_size(chains, 1.3 * size**-0.25), tuning


def with_step_size(chains: Chain, step_size: Any) -> Chain:
    """Dual averaging from a step that is already about right, so it is not drawn upward."""
    xp = namespace(chains.position)
    log_step = xp.full(len(chains.position), xp.log(step_size), chains.position.dtype)
    return chains._replace(
        step_size=(log_step, log_step, 0 * log_step + 10, 0 * log_step, log_step)
    )


def pooled_step(chains: Chain) -> tuple[Chain, Any]:
    """Give every chain the middle one of their tuned steps."""
    xp = namespace(chains.position)
    step_size = xp.exp(xp.median(chains.step_size[1]))
    return with_step_size(chains, step_size), step_size


def _deviations(trace: Trace, length: Any) -> tuple[Any, Any]:
    """Of the coordinates from their chain's mean, and how many count; the first few do not."""
    xp = namespace(trace["coordinates"])
    values = trace["coordinates"].astype(float)
    capacity = values.shape[1]
    length = capacity if length is None else length
    index = xp.arange(capacity)[None, :, None]
    used, count = (length // 10 <= index) & (index < length), length - length // 10
    means = xp.where(used, values, 0.0).sum(axis=1, keepdims=True) / count
    return xp.where(used, values - means, 0.0), count


def lengthened(tuning: Tuning, trace: Trace, length: Any = None) -> Tuning:
    """With longer paths, if some coordinate turned through only a small angle in each.

    That happens where the coordinates that have no metric are tied to those that do.
    """
    away = _deviations(trace, length)[0]
    xp, squares = namespace(away), (away**2).sum(axis=(0, 1))
    lagged = (away[:, 1:] * away[:, :-1]).sum(axis=(0, 1)) / xp.where(squares > 0, squares, 1.0)
    angle = xp.arccos(xp.clip(lagged.max(), 0.0, 0.95))
    longer = tuning.path_length * xp.where(angle < _SMALL_TURN, _AMPLE_TURN / angle, 1.0)
    return tuning._replace(path_length=xp.minimum(longer, _LONGEST_PATH))


def relearnt(tuning: Tuning, trace: Trace, length: Any = None) -> Tuning:
    """With the covariance within chains, shrunk toward the last one while draws are few.

    `length` is the number of the trace's rows that are filled, if not all.
    """
    away, count = _deviations(trace, length)
    chains, _, size = away.shape
    centred = away.reshape(-1, size)
    weight, before = 3.0 * size, tuning.metric.factor @ tuning.metric.factor.T
    covariance = (centred.T @ centred + weight * before) / (chains * count + weight)
    return tuning._replace(metric=_metric_of(covariance))
