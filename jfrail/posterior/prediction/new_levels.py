"""Averages over the normal offset that new levels add to the log hazard.

The rule is the trapezoid's, whose error falls exponentially with its step. It starts at the
integrand's peak and walks out until nothing is left, so it holds for any sd and far into the tail.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jfrail.core.parts import Params
from jfrail.frailty.base import Frailty
from jfrail.posterior.prediction.laws import Law, Tilted
from jfrail.posterior.prediction.mixtures import ENDLESS

ByQuery = Float[Array, " query"]

# The longest steps: in widths of the peak, and in log hazard, over which survival falls.
_PEAK_STEP, _HAZARD_STEP = 1.0, 0.55
_NEGLIGIBLE = 17.0
_MOST_NODES = 10_000
_MOST_SEARCHES = 6
_PROBE = 0.5
_PAIR_REACH = 5.8


class InNewLevels(Law):
    """The law of W exp(b), for an independent normal b of mean 0 and each query's `sd`."""

    def __init__(self, law: Law, sd: ByQuery) -> None:
        self.law, self.sd = law, sd

    def moments(self, frailty: Frailty, params: Params, slot: Array) -> Tilted:
        return partial(_averaged, self.law.moments(frailty, params, slot), self.sd)


def _averaged(
    moments: Tilted, sd: ByQuery, order: int, period: Array, s: Array
) -> tuple[ByQuery, ByQuery]:
    def at(order: int, b: ByQuery) -> tuple[ByQuery, ByQuery]:
        scaled = jnp.where(s > 0, jnp.minimum(s * jnp.exp(b)[:, None], ENDLESS), s)
        return moments(order, period, scaled)

    peak, curvature, height = _peak(lambda b: at(0, b)[0], sd)
    # Where survival is near 1, only the sum of its complement keeps the cumulative hazard exact.
    is_likely = height > -0.1

    def log_terms(score: ByQuery) -> list[ByQuery]:
        (log_survival, log_mean), log_density = at(order, sd * score), -(score**2) / 2
        log_failure = jnp.log(-jnp.expm1(jnp.minimum(log_survival, 0.0)))
        plain = log_density + jnp.where(is_likely, log_failure, log_survival)
        weighted = log_density + log_survival + order * sd * score + log_mean
        return [plain, weighted] if order else [plain]

    plain, *weighted = _log_integrals(log_terms, peak, _step(sd, curvature), sd > 0)
    log_survival = jnp.where(is_likely, jnp.log1p(-jnp.exp(plain)), plain)
    log_mean = weighted[0] - log_survival if order else jnp.zeros_like(plain)
    exact = moments(order, period, s)
    return jnp.where(sd > 0, log_survival, exact[0]), jnp.where(sd > 0, log_mean, exact[1])


def _step(sd: Array, curvature: Any = 1.0) -> Array:
    return 1 / jnp.sqrt(curvature / _PEAK_STEP**2 + (sd / _HAZARD_STEP) ** 2)


def _lambert(log_x: Array) -> Array:
    """The w for which w exp(w) = x."""
    log_x = jnp.maximum(log_x, -600.0)
    w = jnp.logaddexp(0.0, log_x)
    for _ in range(3):
        w *= (1 + log_x - jnp.log(w)) / (1 + w)
    return w


def _peak(log_survival: Callable[[ByQuery], ByQuery], sd: ByQuery) -> tuple[ByQuery, ...]:
    """The survivors' likeliest b / sd, with the curvature and roughly the log height there.

    Near each guess, log survival is taken as c - a exp(power b), as it is with no frailty.
    """

    def improve(state: Any) -> Any:
        count, is_moving, b, *old = state
        far, near, here = jax.lax.map(log_survival, b[None] - _PROBE * jnp.arange(3.0)[::-1, None])
        power = jnp.log((near - here) / (far - near)) / _PROBE
        power = jnp.where(jnp.isnan(power), 1.0, power).clip(0.01, 1.0)
        slope = power * jnp.fmax(near - here, 0.0) / -jnp.expm1(-power * _PROBE)
        w = _lambert(jnp.log(power * sd**2 * slope) - power * b)
        new = (-w / power, 1 + w, here)
        kept = (jnp.where(is_moving, *pair) for pair in zip(new, (b, *old), strict=True))
        return count + 1, is_moving & (jnp.abs(new[0] - b) > jnp.minimum(sd, 1.0)), *kept

    zeros = jnp.zeros_like(sd)
    *_, b, curvature, height = jax.lax.while_loop(
        lambda state: (state[0] < _MOST_SEARCHES) & state[1].any(),
        improve,
        (jnp.asarray(0), sd > 0, zeros, zeros + 1, zeros),
    )
    score = b / jnp.where(sd > 0, sd, 1.0)
    return score, curvature, height - score**2 / 2


def _log_integrals(
    log_terms: Callable[[ByQuery], list[ByQuery]], start: ByQuery, step: ByQuery, wanted: Array
) -> list[ByQuery]:
    """Each query walks up from `start` and then down, so its nodes are its own alone."""

    def add_node(state: Any) -> Any:
        count, is_open, node, sums = state
        matters, new = jnp.zeros_like(is_open), []
        for term, (top, total) in zip(log_terms(start + node * step), sums, strict=True):
            term = jnp.where(is_open, term, -jnp.inf)
            ratio = jnp.where(term == top, 1.0, jnp.exp(-jnp.abs(term - top)))
            new.append(
                (jnp.maximum(top, term), jnp.where(term > top, total * ratio + 1, total + ratio))
            )
            matters |= term > top - _NEGLIGIBLE
        following = jnp.where(node < 0, node - 1, jnp.where(matters, node + 1, -1.0))
        return count + 1, is_open & (matters | (node >= 0)), following, new

    zeros = jnp.zeros_like(start)
    empty = [(zeros - jnp.inf, zeros) for _ in jax.eval_shape(log_terms, start)]
    *_, sums = jax.lax.while_loop(
        lambda state: (state[0] < _MOST_NODES) & state[1].any(),
        add_node,
        (jnp.asarray(0), wanted, zeros, empty),
    )
    return [top + jnp.log(total * step / math.sqrt(math.tau)) for top, total in sums]


def log_pair_survival(
    log_survival: Callable[[Float[Array, "member query"]], ByQuery],
    loadings: Float[Array, "member query"],
) -> ByQuery:
    """The average over offsets that are each member's loading times one standard normal."""
    half = jnp.ceil(_PAIR_REACH / _step(jnp.abs(loadings).max())).clip(max=_MOST_NODES)

    def add_node(node: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        score = (node / half - 1) * _PAIR_REACH
        term = log_survival(loadings * score) - score**2 / 2
        return jnp.logaddexp(sums[0], term), sums[1] + jnp.exp(-(score**2) / 2)

    empty = jnp.full_like(loadings[0], -jnp.inf), jnp.zeros_like(half)
    total, weight = jax.lax.fori_loop(0, 2 * half.astype(int) + 1, add_node, empty)
    return total - jnp.log(weight)
