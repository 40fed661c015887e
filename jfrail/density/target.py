"""A model's posterior, as the sampler sees it."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfrail.core.parts import Params
from jfrail.density.likelihood import Likelihood
from jfrail.density.moves.base import Move, Tallies
from jfrail.density.parameters.map import ParameterMap
from jfrail.sampling.target import Latent, Metric, Target


class ModelTarget(Target):
    """The posterior, or with terms switched off, what `map` and `mle` climb."""

    held: Params = {}
    """Parameters that it is conditional on."""

    def __init__(
        self,
        parameter_map: ParameterMap,
        likelihood: Likelihood,
        moves: Sequence[Move] = (),
        prior: bool = True,
        jacobian: bool = True,
    ) -> None:
        self.parameter_map, self.likelihood, self.moves = parameter_map, likelihood, tuple(moves)
        self.size = parameter_map.size
        self.latent = {name: value for move in moves for name, value in move.init().items()}
        # Data rather than settings, so that all three share one compilation.
        self.switches = np.array([prior, jacobian])

    @property
    def coordinate_count(self) -> int:
        return self.size + sum(move.extra_coordinates for move in self.moves)

    def params_and_prior(self, position: Array, latent: Latent) -> tuple[Params, Array]:
        """Centred parameters, and the log prior density of the position and the latent state."""
        position, total = self._restricted(position, latent)
        params, log_prior, log_jacobian = self.parameter_map.forward(position)
        params |= self.held
        total += jnp.where(self.switches[0], log_prior, 0.0)
        total += jnp.where(self.switches[1], log_jacobian, 0.0)
        for move in self.moves:
            unknowns, log_prior = move.decode(self.likelihood, params, latent)
            params, total = {**params, **unknowns}, total + log_prior
        return params, total

    def logdensity(self, position: Array, latent: Latent) -> Array:
        params, log_prior = self.params_and_prior(position, latent)
        return self.likelihood.total(params) + log_prior

    def guide(self) -> Target | None:
        likelihood = self.likelihood.guide()
        return None if likelihood is None else self.replace(likelihood=likelihood)

    def start(self, at_priors: bool = False) -> Array:
        return self.parameter_map.start(at_priors)

    def kept(self, latent: Latent) -> Latent:
        return {name: value for move in self.moves for name, value in move.record(latent).items()}

    def record(self, position: Array, latent: Latent) -> dict[str, Array]:
        return self.parameter_map.forward(self._restricted(position, latent)[0])[0] | latent

    def move(
        self, key: Array, position: Array, latent: Latent, roughly: Array | bool = False
    ) -> tuple[Array, Latent, Tallies]:
        params, tallies = self.params_and_prior(position, latent)[0], Tallies()
        derived = [name for move in self.moves for name in move.derived]
        params = {name: value for name, value in params.items() if name not in derived}
        keys = jax.random.split(key, len(self.moves)) if len(self.moves) > 1 else [key]
        for move, own_key in zip(self.moves, keys, strict=False):
            position, params, own = move.step(
                own_key, self.parameter_map, self.likelihood, position, params, roughly
            )
            tallies |= own
        encoded = (move.encode(self.likelihood, params) for move in self.moves)
        return position, {name: value for own in encoded for name, value in own.items()}, tallies

    def coordinates(self, position: Array, latent: Latent) -> Array:
        for move in self.moves:
            position = move.coordinates(position, latent)
        return position

    def metric_given(self, latent: Latent, learnt: Metric) -> Metric:
        for move in reversed(self.moves):
            learnt = move.metric_given(latent, learnt)
        return learnt

    def watched(self, position: Array, latent: Latent) -> Array | None:
        found = [values for move in self.moves for values in move.watched(position, latent)]
        return jnp.concatenate(found) if found else None

    def _restricted(self, position: Array, latent: Latent) -> tuple[Array, Array | float]:
        total = 0.0
        for move in self.moves:
            position, owed = move.restricted(position, latent)
            total += owed
        return position, total
