"""The posterior of a model with normal effects, as the sampler sees it."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jfrail.density.effects.model import Effects
from jfrail.density.model_parameters import ModelParameters
from jfrail.density.moves.base import Tallies
from jfrail.density.target import ModelTarget
from jfrail.density.transport import map as transport
from jfrail.density.transport import search
from jfrail.density.transport.map import Transport
from jfrail.sampling.mode import Modes
from jfrail.sampling.target import Latent, Metric, Target


class EffectsTarget(Target):
    """Its position is the other parameters', followed by a score for each effect."""

    transport: Transport

    def __init__(self, given: ModelTarget, parameters: ModelParameters) -> None:
        """`given` is the posterior given the effects."""
        self.given, self.latent = given, given.latent
        self.size = given.size + parameters.effects.size
        keys = [entry.key for entry in parameters.map.entries for _ in range(entry.free_size)]

        def those(*prefixes: str) -> tuple[int, ...]:
            return tuple(place for place, key in enumerate(keys) if key.startswith(prefixes))

        self.of_effects, self.warped = those("effects."), those("effects.", "frailty.")
        self.moved = those(*parameters.varying)
        """What a move may change. The effects must not follow these, so that it holds them."""
        self.probes = search.probes(parameters.effects.size, given.likelihood.cell_count)

    @property
    def effects(self) -> Effects:
        effects: Any = self.given.parameter_map.parts["effects"]
        return effects

    @property
    def dense_size(self) -> int:
        return self.given.size

    @property
    def coordinate_count(self) -> int:
        return self.given.coordinate_count

    def own_search(self, offsets: Array) -> Modes:
        return search.modes_of(self, offsets[:, : self.dense_size])

    def blank_transport(self) -> Transport:
        return transport.blank(self.effects, self.dense_size, len(self.warped))

    def through(self, transport: Any) -> "EffectsTarget":
        return self.replace(transport=transport)

    def holding(self, values: list[Array]) -> ModelTarget:
        keys = self.effects.keys
        return self.given.replace(held={k: own.T for k, own in zip(keys, values, strict=True)})

    def untransported(self, position: Array) -> tuple[Array, list[Array], Array]:
        """The other parameters' own position, the effects, and what those add to the density."""
        others, scores = position[: self.dense_size], position[self.dense_size :]
        places = np.array(self.warped, int)
        bent, log_jacobian = self.transport.warp.forward(others[places])
        others = others.at[places].set(bent)
        params = self.given.parameter_map.forward(others)[0]
        *found, log_prior = transport.applied(self.transport, self.effects, params, others, scores)
        return *found, log_prior + log_jacobian  # type: ignore[return-value]

    def logdensity(self, position: Array, latent: Latent) -> Array:
        others, values, log_prior = self.untransported(position)
        return self.holding(values).logdensity(others, latent) + log_prior

    def record(self, position: Array, latent: Latent) -> dict[str, Array]:
        others, values, _ = self.untransported(position)
        return {**self.given.record(others, latent), **self.holding(values).held}

    def kept(self, latent: Latent) -> Latent:
        return self.given.kept(latent)

    def move(
        self, key: Array, position: Array, latent: Latent, roughly: Array | bool = False
    ) -> tuple[Array, Latent, Tallies]:
        others, values, _ = self.untransported(position)
        moved, latent, tallies = self.holding(values).move(key, others, latent, roughly)
        return position + jnp.pad(moved - others, (0, self.effects.size)), latent, tallies

    def coordinates(self, position: Array, latent: Latent) -> Array:
        return self.given.coordinates(position[: self.dense_size], latent)

    def metric_given(self, latent: Latent, learnt: Metric) -> Metric:
        return self.given.metric_given(latent, learnt)

    def watched(self, position: Array, latent: Latent) -> Array | None:
        return self.given.watched(position[: self.dense_size], latent)
