"""Monotone maps that make skewed coordinates near normal, such as the log of a small sd."""

import statistics
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

GRID = 2 * np.sinh(np.linspace(-2.6, 2.6, 20))
"""Where to take a profile of the log density, in standard deviations from the mode."""

_SCORES = np.arange(-3.0, 4.0)
_SHARPNESS = 3.0
_FINE = np.interp(np.linspace(0, 1, 400), np.linspace(0, 1, len(GRID)), GRID)


class Warp(NamedTuple):
    """A line that bends smoothly at whole numbers of `scale` from `centre`."""

    centre: Any
    scale: Any
    quantiles: Any
    """Where it takes each of the scores, in those units."""

    def forward(self, x: Array) -> tuple[Array, Array]:
        """The values, and the log Jacobian."""
        score, slopes = (x - self.centre) / self.scale, jnp.diff(self.quantiles)
        bends, beyond = jnp.diff(slopes), _SHARPNESS * (score[:, None] - _SCORES[None, 1:-1])
        line = self.quantiles[:, 0] + slopes[:, 0] * (score - _SCORES[0])
        value = line + jnp.sum(bends * jax.nn.softplus(beyond), axis=1) / _SHARPNESS
        slope = slopes[:, 0] + jnp.sum(bends * jax.nn.sigmoid(beyond), axis=1)
        return self.centre + self.scale * value, jnp.sum(jnp.log(slope))


def straight(count: int) -> Warp:
    return Warp(np.zeros(count), np.ones(count), np.tile(_SCORES, (count, 1)))


def fitted(centre: Array, scale: Array, profiles: Float[Array, "coordinate grid"]) -> Warp:
    levels = np.array([statistics.NormalDist().cdf(score) for score in _SCORES])

    def quantiles(profile: Array) -> Array:
        profile = jnp.where(jnp.isfinite(profile), profile, -1e30)
        density = jnp.exp(jnp.interp(_FINE, GRID, jnp.maximum(profile - profile.max(), -60.0)))
        below = jnp.pad(jnp.cumsum((density[1:] + density[:-1]) * np.diff(_FINE)), (1, 0))
        found = jnp.interp(levels, below / below[-1], _FINE)
        climbed = jnp.pad(jnp.cumsum(jnp.clip(jnp.diff(found), 0.1, 10.0)), (1, 0))
        return climbed + (found - climbed)[len(levels) // 2]

    return Warp(centre, scale, jax.vmap(quantiles)(profiles))
