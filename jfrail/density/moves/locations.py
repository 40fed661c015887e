"""The prior on how many change points there are, and where."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jfrail.baseline.changepoint import ChangePoint
from jfrail.core.arrays import namespace
from jfrail.core.parts import Part

COUNT, LOCATIONS, HAZARD = "baseline.count", "baseline.locations", "baseline.hazard"


class Keys(NamedTuple):
    """Those three names, for one of a model's outcomes."""

    number: str
    locations: str
    hazard: str


def keys_of(prefix: str) -> Keys:
    return Keys(prefix + COUNT, prefix + LOCATIONS, prefix + HAZARD)


def _log_totals(baseline: ChangePoint) -> np.ndarray:
    """For each count, the log of the total weight of all placings, on follow-up of length 1."""
    counts, even = range(baseline.max_count + 1), baseline.spacing == "even"
    if baseline.candidates is None:
        return np.array([-math.lgamma((2 * k + 1 if even else k) + 1) for k in counts])
    first, last = baseline.span
    gaps = np.diff(np.concatenate([[first], baseline.candidates, [last]])) / (last - first)
    # The weight of all placings whose latest point is at each time, the two ends included.
    ending_at, log_scale, totals = np.eye(1, len(gaps) + 1)[0], 0.0, []
    for _ in counts:
        reaching = np.cumsum(ending_at[:-1])
        ending_at = np.append(0.0, np.cumsum(reaching * gaps) if even else reaching)
        if ending_at[-1] == 0:
            totals.append(-np.inf)
            continue
        log_scale += np.log(ending_at[-1])
        ending_at /= ending_at[-1]
        totals.append(log_scale)
    return np.array(totals)


class LocationPrior(Part):
    """Locations are sorted and padded with infinity. Off a grid, this is their density."""

    log_count: Any
    """The log probability of each count, which `weighted` sets."""

    def __init__(self, baseline: ChangePoint) -> None:
        self.grid, self.span, self.even = baseline.grid, baseline.span, baseline.spacing == "even"
        totals = _log_totals(baseline)
        self.possible = np.isfinite(totals)
        self.log_placing = -np.where(self.possible, totals, 0.0)
        if self.grid is None:
            self.log_placing -= np.arange(len(totals)) * np.log(self.span[1] - self.span[0])

    def weighted(self, log_weights: Any) -> "LocationPrior":
        xp = namespace(log_weights, self.possible)
        weights = xp.where(self.possible, log_weights, -xp.inf)
        weights = weights - weights.max()
        return self.replace(log_count=weights - xp.log(xp.exp(weights).sum()))

    def edges(self, locations: Float[Array, " slot"]) -> Float[Array, " slot+2"]:
        """The ends of every segment; those past the count have no length."""
        span = jnp.asarray(self.span)
        return jnp.concatenate([span[:1], jnp.minimum(locations, span[1]), span[1:]])

    def allows(self, locations: Float[Array, "stratum slot"]) -> Array:
        """Whether the locations rise, within the follow-up, and all padding comes after them."""
        before = jnp.insert(locations[:, :-1], 0, self.span[0], axis=1)
        inside = (before < locations) & (locations < self.span[1])
        return jnp.all(inside | jnp.isposinf(locations))

    def log_prob(self, locations: Float[Array, " slot"]) -> Array:
        return self.log_prob_at(self.edges(locations), jnp.sum(jnp.isfinite(locations)))

    def log_prob_at(self, edges: Float[Array, " slot+2"], count: Array) -> Array:
        value = jnp.asarray(self.log_count + self.log_placing)[count]
        if not self.even:
            return value
        gaps = jnp.diff(edges) / (self.span[1] - self.span[0])
        return value + jnp.sum(jnp.log(jnp.where(jnp.arange(len(gaps)) <= count, gaps, 1.0)))

    def placed(self, count: Array, uniforms: Float[Array, " slot"]) -> Float[Array, " slot"]:
        """So many locations, each by inverting its distribution given the one after it."""
        first, last = jnp.asarray(self.span)
        if self.grid is None:

            def before(after: Array, rank: Array, uniform: Array) -> Array:
                # With even spacing the points are every second one of 2 count + 1 uniforms.
                if not self.even:
                    return first + (after - first) * uniform ** (1 / (rank + 1))
                return first + (after - first) * _beta_2_quantile(2.0 * rank + 2, uniform)
        else:
            grid = jnp.minimum(self.grid, last)
            ending_at = self._weights_by_rank(grid)

            def before(after: Array, rank: Array, uniform: Array) -> Array:
                gap = jnp.maximum(after - grid, 0)
                weights = jnp.cumsum(ending_at[rank] * (gap if self.even else gap > 0))
                return grid[jnp.sum(weights <= uniform * weights[-1])]

        def back(after: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
            place = jnp.where(now[0] < count, before(after, *now), jnp.inf)
            return jnp.minimum(after, place), place

        return jax.lax.scan(back, last, (jnp.arange(len(uniforms)), uniforms), reverse=True)[1]

    def _weights_by_rank(self, grid: Array) -> Float[Array, "slot grid"]:
        """The weight of all placings of the first points whose latest is at each time."""

        def following(weights: Array, _: None) -> tuple[Array, Array]:
            reaching = jnp.cumsum(weights)[:-1]
            later = jnp.cumsum(reaching * jnp.diff(grid)) if self.even else reaching
            return jnp.pad(later / jnp.maximum(later[-1], 1e-30), (1, 0)), weights

        first = grid - self.span[0] if self.even else jnp.ones_like(grid)
        return jax.lax.scan(following, first, length=len(self.log_placing) - 1)[1]


def _beta_2_quantile(a: Array, chance: Array) -> Array:
    """Of Beta(a, 2), whose distribution function is x^a (1 + a - a x)."""

    def bisect(step: Array, x: Array) -> Array:
        return x + jnp.where(x**a * (1 + a - a * x) < chance, 1, -1) * 0.5 ** (step + 2)

    x = jax.lax.stop_gradient(jax.lax.fori_loop(0, 30, bisect, jnp.full_like(chance, 0.5)))
    # A Newton step finishes it, and carries the derivative.
    return x - (x**a * (1 + a - a * x) - chance) / (a * (a + 1) * x ** (a - 1) * (1 - x))
