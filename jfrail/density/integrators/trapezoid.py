"""log E[Π_k W^(a_k d_k) exp(-s_k W^a_k)], by a trapezoid rule that checks its own error.

All the clusters share the nodes, log W = centre + width (z + sinh z / c) with z evenly spaced. So
the density and the powers of W are worked out once, and a cluster costs one exponential a node.

The rule marches outward, a few nodes at a time, until what is left of every integrand is
negligible. Where a log integrand has curvature c, in units of the step, the rule errs by about the
integrand's height there times exp(-2π² / c). That is exact for a normal peak, and errs on the safe
side for a gamma's. If it is too much at any node, the rule starts again with a shorter step.
"""

import functools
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
from jfrail.core.fusion import apart
from jfrail.core.parts import Params
from jfrail.core.special import ceiling, quick_exp, quick_log1p
from jfrail.density.integrators.search import sinh_cosh
from jfrail.frailty.base import Frailty

_NODES = 16
_MOST_PASSES = 4096
_LONGEST, _SHORTER = 0.4, 0.6
# Steps are nearly even for about log(_CORE) widths on either side, and then grow.
_CORE = 60.0
_WIDEST = 3.0

ByCluster = Float[Array, " cluster"]


class Rule(NamedTuple):
    peak_step: float
    """The first step in log W, in standard deviations of the sharpest peak."""
    edge_step: float
    """The same for the edge of exp(-W), however wide the peak."""
    negligible: float
    """The fall in a log integrand at which the march may stop."""
    log_error: float | None
    """The most that any node may show. None trusts the first step."""
    first: int = -16
    """Where the first pass starts. Integrands reach farther to the left."""


EXACT = Rule(0.65, 0.4, 17.5, -15.5)
ROUGH = Rule(1.5, 0.7, 5.0, None, first=-11)
"""Good to about 0.005, and usually in one pass. It only steers the sampler."""


class _Nodes(NamedTuple):
    """What all clusters share, at the nodes of one pass."""

    log_weight: Array
    exponents: list[Array]
    factors: list[Array]
    """Each power of W, whose logs are the `exponents`."""
    features: Array | None
    bends: list[Array]


class _March(NamedTuple):
    step: Array
    ends: Array
    """The index of the leftmost node so far, and one past the rightmost."""
    is_open: Array
    """Whether each side has more to give."""
    top: ByCluster
    sums: Float[Array, "feature cluster"]
    """Of the terms over exp(top), times each feature of their nodes."""
    log_error: ByCluster
    passes: Array


def _features(
    frailty: Frailty, params: Params, free: Sequence[str], log_w: Array, factors: list[Array]
) -> list[Array]:
    """The functions of W whose posterior means make up the slopes."""

    def score(name: str) -> Array:
        def log_density(value: Array) -> Array:
            return frailty.log_density({**params, name: value}, log_w)

        return jax.jvp(log_density, (params[name],), (jnp.ones_like(params[name]),))[1]

    found = [*factors, log_w, *(log_w * own for own in factors[1:]), *map(score, free)]
    return [jnp.where(jnp.isfinite(own), own, 0.0) for own in found]


def _wariness(frailty: Frailty) -> float:
    """A t density has poles near the real line, which cost more than its curvature shows."""
    return 8.0 if frailty.has_heavy_tails else 1.0


def _bends(frailty: Frailty, params: Params, powers: Any, log_w: Array, gap: Array) -> list[Array]:
    """Second differences of the log density and the powers, which see an edge between nodes too."""
    around, most = log_w[None] + np.array([[-1], [0], [1]], "f4") * gap[None], ceiling(log_w)
    curves = [jnp.exp(jnp.minimum(power * around, most)) for power in powers]
    curves.insert(0, _wariness(frailty) * frailty.log_density(params, around))
    bends = (jnp.abs(below - 2 * at + above) for below, at, above in curves)
    return [jnp.nan_to_num(own, nan=0.0, posinf=math.exp(most)) for own in bends]


def _integrated(
    rule: Rule,
    frailty: Frailty,
    params: Params,
    d: Sequence[ByCluster],
    s: Sequence[ByCluster],
    loadings: Sequence[Array],
    free: Sequence[str] | None = None,
) -> tuple[ByCluster, Array]:
    """The log moment and, unless `free` is None, the posterior means of `_features`."""
    dtype = s[0].dtype
    powers: list[Any] = [1.0, *loadings]
    limits = jnp.finfo(dtype)
    fixed, fixed_powers, fixed_s = jax.lax.stop_gradient((params, powers, s))
    centre, spread = frailty.log_w_scale(fixed)
    information = added(a * a * own for a, own in zip(fixed_powers, d, strict=True))
    narrowest = jax.lax.rsqrt(_wariness(frailty) / spread**2 + jnp.max(information))
    steepest = jnp.max(jnp.abs(jnp.array(fixed_powers, dtype)))
    width = jnp.minimum(spread, _WIDEST)
    first_step = jnp.minimum(rule.peak_step * narrowest, rule.edge_step / steepest) / width
    if rule.log_error is not None:  # The estimate of the error needs steps that grow slowly.
        first_step = jnp.minimum(first_step, _LONGEST)
    farthest, amount = 0.45 * math.log(limits.max), added(d) + added(fixed_s)
    # No value of W gives a higher log likelihood.
    highest = added(
        own * (quick_log1p(own / jnp.maximum(exposure, limits.tiny**0.9)) - 1)
        for own, exposure in zip(d, fixed_s, strict=True)
    )

    def fresh(step: Array, passes: Array) -> _March:
        count = 1 + (0 if free is None else 2 * len(powers) + len(free))
        lowest, sums = jnp.full_like(s[0], -limits.max), jnp.zeros((count, len(s[0])), dtype)
        ends = jnp.full(2, rule.first, np.int32)
        return _March(step, ends, jnp.ones(2, bool), lowest, sums, lowest, passes)

    def nodes_at(z: Array, step: Array) -> _Nodes:
        sinh, cosh = sinh_cosh(jnp.clip(z, -farthest, farthest))
        log_w = centre + width * (z + sinh / _CORE)
        log_weight = frailty.log_density(params, log_w) + quick_log1p(cosh / _CORE)
        exponents = [jnp.minimum(power * log_w, ceiling(log_w)) for power in powers]
        factors, features, bends = list(map(jnp.exp, exponents)), None, []
        if free is not None:
            features = jnp.stack([1 + 0 * z, *_features(frailty, params, free, log_w, factors)])
        if rule.log_error is not None:
            bends = _bends(frailty, fixed, fixed_powers, log_w, step * width * (1 + cosh / _CORE))
        return _Nodes(log_weight, exponents, factors, features, bends)

    def advance(now: _March) -> _March:
        start = jnp.where(now.is_open[1], now.ends[1], now.ends[0] - _NODES)
        z = now.step * (start + np.arange(_NODES, dtype=np.int32)).astype(dtype)
        # XLA would otherwise work out much of this again for each cluster.
        log_weight, exponents, factors, features, bends = apart(
            lambda: nodes_at(z, now.step), now.passes >= 0
        )

        def log_likelihood(nodes: Any) -> Array:
            return added(
                v[nodes, None] * own[None] - factor[nodes, None] * exposure[None]
                for v, factor, own, exposure in zip(exponents, factors, d, s, strict=True)
            )

        terms = log_weight[:, None] + log_likelihood(slice(None))
        top = jax.lax.stop_gradient(jnp.maximum(now.top, terms.max(axis=0)))
        scaled = quick_exp(terms - top[None])
        if features is None:
            gained = scaled.sum(axis=0)[None]
        else:
            gained = jnp.matmul(features, scaled, precision="highest")
        log_error = now.log_error
        if bends:
            pairs = zip(bends[1:], fixed_s, strict=True)
            curvature = bends[0][:, None] + added(bend[:, None] * own[None] for bend, own in pairs)
            errors = jax.lax.stop_gradient(terms - 2 * math.pi**2 / curvature)
            log_error = jnp.maximum(log_error, errors.max(axis=0))

        def goes_on(outer: int, inner: int) -> Array:
            # The log likelihood is concave, so once it falls it goes on falling.
            last, before = (log_likelihood(slice(node, node + 1))[0] for node in (outer, inner))
            beyond = log_weight[outer] + jnp.where(last <= before, last, highest)
            matters = (amount > 0) & (beyond > top - rule.negligible)
            return (jnp.max(matters.astype(dtype)) > 0) & (jnp.abs(z[outer]) < farthest)

        ends = jnp.stack(
            [jnp.minimum(now.ends[0], start), jnp.maximum(now.ends[1], start + _NODES)]
        )
        at_end = ends == jnp.stack([start, start + _NODES])
        sides = jnp.stack([goes_on(0, 1), goes_on(_NODES - 1, _NODES - 2)])
        sums = now.sums * quick_exp(now.top - top)[None] + gained
        is_open = jnp.where(at_end, sides, now.is_open)
        return _March(now.step, ends, is_open, top, sums, log_error, now.passes + 1)

    def attempt(step: Array, passes: Array) -> _March:
        return jax.lax.while_loop(
            lambda now: now.is_open.any() & (now.passes < _MOST_PASSES),
            advance,
            fresh(step, passes),
        )

    def is_rough(now: _March) -> ByCluster:
        return (amount > 0) & (now.log_error - now.top > (rule.log_error or 0.0))

    first_step, none = first_step.astype(dtype), jnp.zeros((), np.int32)
    if rule.log_error is None:
        last = attempt(first_step, none)
    else:
        last = jax.lax.while_loop(
            lambda now: (now.passes == 0) | (is_rough(now).any() & (now.passes < _MOST_PASSES)),
            lambda now: attempt(now.step * _SHORTER, now.passes),
            fresh(first_step / _SHORTER, none),
        )
    # The highest term is 1.
    value = last.top + quick_log1p(last.sums[0] - 1) + jnp.log(last.step * width)
    value = jnp.where(is_rough(last) | last.is_open.any() | jnp.isnan(amount), jnp.nan, value)
    means = last.sums[1:] / jnp.where(amount == 0, jnp.inf, last.sums[0])[None]
    return jnp.where(amount == 0, 0.0, value), means


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _log_moment(
    rule: Rule, frailty: Frailty, params: Params, d: Any, s: Any, loadings: Any
) -> ByCluster:
    return _integrated(rule, frailty, params, d, s, loadings)[0]


def _with_change(rule: Rule, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Each slope is a posterior mean, so one pass over the nodes gives them all."""
    (frailty, params, d, s, loadings), (_, by_params, _, by_s, by_loadings) = primals, tangents
    free = [name for name, change in by_params.items() if not isinstance(change, SymbolicZero)]
    value, means = _integrated(rule, frailty, params, d, s, loadings, free)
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
    rule: Rule = EXACT,
) -> ByCluster:
    """The first d and s go with W itself, and the others with its powers, the `loadings`.

    It is NaN if tens of thousands of nodes do not settle it, as at absurd parameters.
    """
    arrays = jax.tree.map(
        lambda own: jnp.asarray(own, float), (dict(params), *map(list, (d, s, loadings)))
    )
    return _log_moment(rule, frailty, *arrays)
