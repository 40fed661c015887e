"""log E[Π_k W^(a_k d_k) exp(-s_k W^a_k)], by a trapezoid rule that checks its own error.

All the clusters share the nodes, log W = centre + width sinh z with z evenly spaced. So the density
and the powers of W are worked out once, and a cluster costs one exponential for each node.

The rule marches outward, a few nodes at a time, until what is left of every integrand is
negligible. Its error is then the integrand's Fourier coefficient at one cycle a node. That cannot
be seen, but it is about a power of the one at a lower frequency, which can. Where that one is too
large, the rule starts again with a shorter step.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Float

from jfrail.core.arrays import added
from jfrail.core.parts import Params
from jfrail.core.special import ceiling, quick_log1p
from jfrail.density.integrators.search import sinh_cosh
from jfrail.frailty.base import Frailty

_NODES = 16
# The march to the right, which is the shorter, starts this many nodes left of the centre.
_BEHIND = 0
_MOST_PASSES = 4096
_NEGLIGIBLE = 18.0
# In cycles a node. At one half, a narrow peak between two nodes would cancel.
_FREQUENCY = 0.45
# Coefficients fall at least geometrically, so this leaves an error of 1e-7.
_MOST_RIPPLE = 1e-7**_FREQUENCY
_SHORTER = 0.6
# First steps in log W: in a peak's standard deviations, and for exp(-W), whatever the peak.
_PEAK_STEP, _EDGE_STEP = 0.62, 0.36
_WIDTH = 3.0

ByCluster = Float[Array, " cluster"]


class _March(NamedTuple):
    step: Array
    taken: Array
    """How many nodes, to the left of the centre and from it on."""
    is_open: Array
    """Whether each side has more to give."""
    top: ByCluster
    sums: Float[Array, "feature cluster"]
    """Of the terms over exp(top), times each feature of their nodes."""
    passes: Array


def _integrated(
    frailty: Frailty,
    params: Params,
    d: Sequence[ByCluster],
    s: Sequence[ByCluster],
    loadings: Sequence[Array],
    free: Sequence[str] | None,
) -> tuple[ByCluster, Array]:
    """The log moment and, unless `free` is None, the posterior means that its slopes need."""
    dtype = s[0].dtype
    powers: list[Any] = [1.0, *loadings]
    limits = jnp.finfo(dtype)
    fixed, fixed_powers, fixed_s = jax.lax.stop_gradient((params, powers, s))
    centre, spread = frailty.log_w_scale(fixed)
    sharpest = 1 / spread**2 + jnp.max(
        added(a * a * own for a, own in zip(fixed_powers, d, strict=True))
    )
    steepest = jnp.max(jnp.abs(jnp.array(fixed_powers, dtype)))
    width = _WIDTH * jnp.minimum(spread, 3.0)
    first_step = jnp.minimum(_PEAK_STEP / jnp.sqrt(sharpest), _EDGE_STEP / steepest) / width
    farthest = 0.45 * math.log(limits.max)
    present = added(d) + added(fixed_s) > 0
    # No value of W gives a higher log likelihood.
    highest = added(
        own * (quick_log1p(own / jnp.maximum(exposure, limits.tiny**0.9)) - 1)
        for own, exposure in zip(d, fixed_s, strict=True)
    )

    def features(log_w: Array, exponents: list[Array]) -> list[Array]:
        if free is None:
            return []
        factors = list(map(jnp.exp, exponents))
        by_params = [
            jax.jvp(
                lambda value, name=name: frailty.log_density({**params, name: value}, log_w),
                (params[name],),
                (jnp.ones_like(params[name]),),
            )[1]
            for name in free
        ]
        return [*factors, log_w, *(log_w * own for own in factors[1:]), *by_params]

    def fresh(step: Array, passes: Array) -> _March:
        count = 3 + (0 if free is None else 2 * len(powers) + len(free))
        top, sums = jnp.full_like(s[0], -limits.max), jnp.zeros((count, len(s[0])), dtype)
        taken = jnp.array([_BEHIND, -_BEHIND], np.int32)
        return _March(step, taken, jnp.ones(2, bool), top, sums, passes)

    def advance(now: _March) -> _March:
        side = now.is_open[1].astype(np.int32)
        outward = now.taken[side] + np.arange(_NODES, dtype=np.int32)
        index = jnp.where(side, outward, -1 - outward).astype(dtype)
        z = now.step * index
        sinh, cosh = sinh_cosh(jnp.clip(z, -farthest, farthest))
        log_w = centre + width * sinh
        log_weight = frailty.log_density(params, log_w) + jnp.log(width * cosh)
        exponents = [jnp.minimum(power * log_w, ceiling(log_w)) for power in powers]

        def log_likelihood(nodes: slice) -> Array:
            return added(
                v[nodes, None] * own[None] - jnp.exp(v)[nodes, None] * exposure[None]
                for v, own, exposure in zip(exponents, d, s, strict=True)
            )

        terms = log_weight[:, None] + log_likelihood(slice(None))
        top = jax.lax.stop_gradient(jnp.maximum(now.top, terms.max(axis=0)))
        angle = math.tau * _FREQUENCY * index
        table = jnp.stack([1 + 0 * z, jnp.cos(angle), jnp.sin(angle), *features(log_w, exponents)])
        table = jnp.where(jnp.isfinite(table), table, 0.0)
        gained = jnp.matmul(table, jnp.exp(terms - top[None]), precision="highest")
        sums = now.sums * jnp.exp(now.top - top)[None] + gained
        # The log likelihood is concave, so once it falls it goes on falling.
        inner, outer = log_likelihood(slice(-2, None))
        beyond = log_weight[-1] + jnp.where(outer <= inner, outer, highest)
        goes_on = jnp.any(present & (beyond > top - _NEGLIGIBLE)) & (jnp.abs(z[-1]) < farthest)
        is_own = np.arange(2) == side
        is_open = jnp.where(is_own, goes_on, now.is_open)
        return _March(now.step, now.taken + _NODES * is_own, is_open, top, sums, now.passes + 1)

    def is_rough(now: _March) -> ByCluster:
        total, cosine, sine = now.sums[:3]
        return present & (cosine**2 + sine**2 > (_MOST_RIPPLE * total) ** 2)

    def attempt(step: Array, passes: Array) -> _March:
        return jax.lax.while_loop(
            lambda now: now.is_open.any() & (now.passes < _MOST_PASSES),
            advance,
            fresh(step, passes),
        )

    last = jax.lax.while_loop(
        lambda now: (now.passes == 0) | (is_rough(now).any() & (now.passes < _MOST_PASSES)),
        lambda now: attempt(now.step * _SHORTER, now.passes),
        fresh((first_step / _SHORTER).astype(dtype), jnp.zeros((), np.int32)),
    )
    value = last.top + jnp.log(last.step * last.sums[0])
    value = jnp.where(is_rough(last) | last.is_open.any(), jnp.nan, value)
    is_empty = added(d) + added(fixed_s) == 0
    means = last.sums[3:] / jnp.where(is_empty, jnp.inf, last.sums[0])[None]
    return jnp.where(is_empty, 0.0, value), means


@jax.custom_jvp
def _log_moment(frailty: Frailty, params: Params, d: Any, s: Any, loadings: Any) -> ByCluster:
    return _integrated(frailty, params, d, s, loadings, None)[0]


def _with_change(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    """Each slope is a posterior mean, so one pass over the nodes gives them all."""
    (_, _, d, s, _), (_, by_params, _, by_s, by_loadings) = primals, tangents
    free = [name for name, change in by_params.items() if not isinstance(change, SymbolicZero)]
    value, means = _integrated(*primals, free)  # type: ignore[call-arg]
    factors, (log_w, *products), scores = jnp.split(means, [len(s), 2 * len(s)])
    slopes = [
        *-factors,
        *(a * log_w - b * c for a, b, c in zip(d[1:], s[1:], products, strict=True)),
        *scores,
    ]
    changes = [*by_s, *by_loadings, *(by_params[name] for name in free)]
    pairs = zip(slopes, changes, strict=True)
    return value, sum((a * b for a, b in pairs if not isinstance(b, SymbolicZero)), 0 * value)


_log_moment.defjvp(_with_change, symbolic_zeros=True)


def log_loaded_moment(
    frailty: Frailty,
    params: Params,
    d: Sequence[ByCluster],
    s: Sequence[ByCluster],
    loadings: Sequence[Any],
) -> ByCluster:
    """The first d and s go with W itself, and the others with its powers, the `loadings`.

    It is NaN if tens of thousands of nodes do not settle it, as at absurd parameters.
    """
    arrays = jax.tree.map(
        lambda own: jnp.asarray(own, float), (dict(params), *map(list, (d, s, loadings)))
    )
    return _log_moment(frailty, *arrays)
