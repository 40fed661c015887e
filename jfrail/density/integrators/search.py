"""Where each cluster's integrand peaks in log W, and how far it reaches on either side."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfrail.core.lookup import looked_up
from jfrail.core.special import ceiling
from jfrail.density.censoring import Nodes

Probe = Callable[[Nodes], Nodes]


def sinh_cosh(z: Array) -> tuple[Array, Array]:
    """From one exponential. XLA would turn a plain reciprocal of it into a second."""
    double = 2 * jnp.exp(z)
    rising, falling = double / 4, 1 / double
    return rising - falling, rising + falling


def arcsinh(x: Array) -> Array:
    """Good to rounding in absolute terms, and far quicker than JAX's. It stops rising at 1e18."""
    sign = jnp.where(x < 0, -1.0, 1.0)
    size = jnp.where(sign * x > 1e18, 1e18, sign * x)
    return sign * jnp.log(size + jnp.sqrt(1 + size * size))


class Search(NamedTuple):
    """Bisections of so many steps."""

    peak_steps: int = 12
    fall_steps: int = 8
    distances: tuple[float, float] = (1e-4, 1e13)
    """The least and the greatest at which a fall is sought."""
    is_scaled: bool = False
    """Whether the unit of log W shrinks with a narrow frailty, as a short search needs."""

    def peak(
        self, probe: Probe, centre: Array, unit: Any, floor: Nodes, cap: Nodes | None
    ) -> tuple[Nodes, Nodes]:
        """With its height, by the slope's sign. Of two, it finds the farther from the centre."""

        def at(z: Nodes) -> Nodes:
            return centre + unit * sinh_cosh(z)[0]

        def step(_: Array, state: tuple[Nodes, Nodes, Nodes]) -> tuple[Nodes, Nodes, Nodes]:
            low, high, height = state
            middle = (low + high) / 2
            value, slope = jax.jvp(probe, (at(middle),), (jnp.ones_like(middle),))
            rising = slope > 0
            return (
                jnp.where(rising, middle, low),
                jnp.where(rising, high, middle),
                jnp.where(jnp.isnan(value), height, value),
            )

        limit = ceiling(floor)
        low = arcsinh(jnp.clip((floor - centre) / unit, -limit, limit))
        high = jnp.full_like(low, np.arcsinh(limit))
        if cap is not None:
            high = arcsinh(jnp.clip((cap - centre) / unit, -limit, limit))
        start = low, high, jnp.zeros_like(low)
        low, high, height = jax.lax.fori_loop(0, self.peak_steps, step, start)
        return at((low + high) / 2), height

    def reach(
        self, probe: Probe, peak: Nodes, unit: Any, height: Nodes, falls: tuple[float, ...]
    ) -> Nodes:
        """The signed distances from the peak at which each fall is complete: left, right, left…"""
        sides, levels = np.tile([[-1.0, 1.0]], len(falls)), height - np.repeat([falls], 2, axis=1)
        last = 2**self.fall_steps
        distances = unit * jnp.asarray(np.geomspace(*self.distances, last + 1))
        # The mass beyond a point in a polynomial tail is about its height times its distance.
        tails = jnp.log1p(distances)

        def step(count: Array, far: Array) -> Array:
            trial = far - (last // 2 >> count)
            mass = probe(peak + sides * looked_up(distances, trial)) + looked_up(tails, trial)
            return jnp.where(mass > levels, far, trial)

        far = jax.lax.fori_loop(0, self.fall_steps, step, jnp.full(levels.shape, last))
        return sides * looked_up(distances, far)
