"""Where the levels of a change-point baseline lie in the position, and their prior."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jfrail.core.arrays import namespace
from jfrail.core.parts import Params, Part
from jfrail.density.moves.locations import HAZARD
from jfrail.density.moves.proposals import Links
from jfrail.density.parameters.densities import log_scale_moments
from jfrail.density.parameters.map import ParameterMap
from jfrail.density.parameters.rules import Given, Rule, Units


def _log_density(rule: Rule, z: Array, units: Units) -> Array:
    point = rule.forward(z, units)
    return point.log_prior + point.log_jacobian


class Levels(Part):
    """The position holds the log of each stratum's first level, and of every step.

    A step past the count belongs to no model. It is given a standard normal prior, so that it
    is harmless to a gradient step, and the density stays a proper one across counts.
    """

    def __init__(self, parameter_map: ParameterMap, prefix: str) -> None:
        self.prefix, self.outcome, key = (
            prefix,
            parameter_map.prefixes.index(prefix),
            prefix + HAZARD,
        )
        self.first, self.step = (entry for entry in parameter_map.entries if entry.key == key)
        self.first_at, self.steps_at = (
            parameter_map.span(key, role).indices(parameter_map.size)[:2]
            for role in ("first", "step")
        )
        moments = [log_scale_moments(e.rules[0].prior)[:2] for e in (self.first, self.step)]
        xp = namespace(*moments[0], *moments[1])
        self.normals = xp.hstack([xp.stack([m, 1 / xp.clip(v, 1e-5, 25.0)]) for m, v in moments])
        """The mean and precision of the log of the first level, and of a step."""

    def steps(self, position: Array) -> Float[Array, "stratum slot"]:
        return position[slice(*self.steps_at)].reshape(self.step.shape)

    def with_steps(self, position: Array, steps: Array) -> Array:
        start, stop = self.steps_at
        return jnp.concatenate([position[:start], steps.ravel(), position[stop:]])

    def read(self, position: Array, used: Any = True) -> Float[Array, "stratum slot+1"]:
        """Log levels, over the crude event rate."""
        steps = jnp.where(used, self.steps(position), 0.0)
        is_before = np.arange(steps.shape[1] + 1)[:, None] > np.arange(steps.shape[1])
        # On so few numbers this compiles far sooner than a cumulative sum.
        climbed = jnp.sum(jnp.where(is_before[None], steps[:, None], 0.0), axis=-1)
        return position[slice(*self.first_at), None] + climbed

    def written(self, position: Array, levels: Array, used: Array, spare: Array) -> Array:
        steps = jnp.where(used, jnp.diff(levels), spare).ravel()
        before, after = position[: self.first_at[0]], position[self.steps_at[1] :]
        return jnp.concatenate([before, levels[:, 0], steps, after])

    def _step_density(self, steps: Array) -> Array:
        units = Units(0.0, 1.0, 0.0)
        return jax.vmap(lambda z: _log_density(self.step.rules[0], z, units))(steps.ravel())

    def without_spares(
        self, position: Array, used: Bool[Array, "stratum slot"]
    ) -> tuple[Array, Array]:
        """The position with spare steps at 0, and what that takes from its log density."""
        steps = self.steps(position)
        normal = -(steps**2 + np.log(2 * np.pi)) / 2
        owed = jnp.sum(jnp.where(used, 0.0, normal - self._step_density(jnp.zeros(1))[0]))
        return self.with_steps(position, jnp.where(used, steps, 0.0)), owed

    def log_prior(self, levels: Float[Array, " slot+1"], count: Array, units: Units) -> Array:
        used = jnp.arange(len(levels) - 1) < count
        steps = self._step_density(jnp.where(used, jnp.diff(levels), 0.0))
        return _log_density(self.first.rules[0], levels[0], units) + jnp.sum(steps, where=used)

    def first_units(self, parameter_map: ParameterMap, params: Params) -> Units:
        return Units(*map(jnp.squeeze, map(jnp.asarray, parameter_map.units(self.first, params))))

    def links(self, units: Units) -> Links:
        links = Links(*jnp.asarray(self.normals))
        if not isinstance(self.first.rules[0], Given):
            return links
        return links._replace(first_mean=links.first_mean + units.log_shift - jnp.log(units.unit))
