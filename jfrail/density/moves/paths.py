"""The later innovations of a dynamic frailty, as the sampler holds and updates them.

The first innovation is integrated out, like a shared frailty. The others get conjugate
updates. Holding them fixed during a gradient step would pin the variance and the baseline,
so what is held is each one's distance from a gamma approximation to its conditional law. The
innovations then follow the parameters, almost as if they too were integrated out.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jfrail.core.parts import Params, part_params
from jfrail.density.data import Data
from jfrail.density.integrators.path import EXPOSURE, LOG_PATH
from jfrail.density.likelihood import Likelihood
from jfrail.density.moves.base import Move, Tallies, Unknowns
from jfrail.density.parameters.map import ParameterMap
from jfrail.frailty.gamma import Gamma
from jfrail.frailty.numerics.variates import log_gamma_variate
from jfrail.sampling.target import Latent

SCORES = "frailty.scores"
_SWEEPS = 2
_Later = Float[Array, "period-1 slot"]


class Periods(NamedTuple):
    """All that the path's conditional law depends on, with periods on the first axis."""

    events: Float[Array, "period slot"]
    exposure: Float[Array, "period slot"]
    shapes: Float[Array, " period"]


class Innovations(Unknowns):
    def move(
        self, parameter_map: ParameterMap, data: Sequence[Data], likelihood: Likelihood
    ) -> Move:
        slots, periods = _integrator(likelihood).period_events.shape
        return PathUpdates((periods - 1, slots))


class PathUpdates(Move):
    derived = (EXPOSURE,)

    def __init__(self, shape: tuple[int, int]) -> None:
        self.shape = shape

    def init(self) -> Latent:
        return {SCORES: np.zeros(self.shape)}

    def step(
        self,
        key: Array,
        parameter_map: ParameterMap,
        likelihood: Likelihood,
        position: Array,
        params: Params,
        roughly: Array | bool,
    ) -> tuple[Array, Params, Tallies]:
        innovations = _updated(key, _periods(likelihood, params), jnp.diff(params[LOG_PATH]).T)
        return position, {**params, **_path(innovations)}, {}

    def decode(self, likelihood: Likelihood, params: Params, latent: Latent) -> tuple[Params, Any]:
        periods = _periods(likelihood, params)
        innovations, _, scales = _transport(
            periods, latent[SCORES], lambda score, centre, scale: centre + scale * score
        )
        prior = Gamma().log_density({"variance": 1 / periods.shapes[1:, None]}, innovations)
        return {**_path(innovations), EXPOSURE: periods.exposure.T}, jnp.sum(
            prior + jnp.log(scales)
        )

    def encode(self, likelihood: Likelihood, params: Params) -> Latent:
        innovations, centres, scales = _transport(
            _periods(likelihood, params), jnp.diff(params[LOG_PATH]).T, lambda value, *_: value
        )
        return {SCORES: (innovations - centres) / scales}


def _integrator(likelihood: Likelihood) -> Any:
    (path,) = likelihood.integrators
    return path


def _periods(likelihood: Likelihood, params: Params) -> Periods:
    path = _integrator(likelihood)
    events, exposure = path.statistics(params)
    variances = path.frailty.variances(part_params(params, "frailty"))
    return Periods(events.T.astype(exposure.dtype), exposure.T, 1 / variances)


def _path(innovations: _Later) -> Params:
    return {LOG_PATH: jnp.pad(jnp.cumsum(innovations, axis=0), ((1, 0), (0, 0))).T}


def _transport(
    periods: Periods, given: _Later, innovation: Callable[[Array, Array, Array], Array]
) -> tuple[_Later, _Later, _Later]:
    """Log innovations, with the centre and scale of each given those before it."""
    later = jax.tree.map(lambda values: values[1:], periods)

    def look_ahead(after: tuple[Array, Array], now: Periods) -> tuple[tuple[Array, Array], Periods]:
        events, exposure = now.events + after[0], now.exposure + after[1]
        passed_on = now.shapes / (now.shapes + events)
        return (passed_on * events, passed_on * exposure), Periods(events, exposure, now.shapes)

    nothing = jnp.zeros_like(periods.events[0])
    ahead = jax.lax.scan(look_ahead, (nothing, nothing), later, reverse=True)[1]

    def go_on(before: tuple[Array, ...], inputs: tuple[Periods, Periods, Array]) -> tuple[Any, Any]:
        (shape, rate, log_path), (now, future, value) = before, inputs
        weight = shape / (shape + future.events)
        own_shape = now.shapes + weight * future.events
        own_rate = now.shapes + weight * future.exposure * jnp.exp(log_path) * shape / rate
        # Close to the mean and deviation of a log-gamma variate, and far cheaper.
        centre = jnp.log((own_shape + 0.5) / own_rate) - 1 / own_shape
        scale = jnp.sqrt(1 / own_shape**2 + 1 / (own_shape + 0.5))
        log_innovation = innovation(value, centre, scale)
        log_path = log_path + log_innovation
        after = (shape + now.events, rate + now.exposure * jnp.exp(log_path), log_path)
        return after, (log_innovation, centre, scale)

    first = (
        periods.shapes[0] + periods.events[0],
        periods.shapes[0] + periods.exposure[0],
        nothing,
    )
    return jax.lax.scan(go_on, first, (later, ahead, given))[1]


def _updated(key: Array, periods: Periods, innovations: _Later) -> _Later:
    """Conjugate updates of every innovation in turn, the first one drawn only to be dropped."""
    events_onward = jnp.cumsum(periods.events[::-1], axis=0)[::-1]
    shapes = periods.shapes[:, None] + events_onward
    variates = log_gamma_variate(key, jnp.broadcast_to(shapes, (_SWEEPS, *shapes.shape)))

    def sweep(innovations: _Later, variates: Array) -> tuple[_Later, None]:
        def back(after: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
            onward = now[0] + after
            return jnp.exp(now[1]) * onward, onward

        def forward(level: Array, now: tuple[Array, ...]) -> tuple[Array, Array]:
            variate, shape, onward = now
            innovation = variate - jnp.log(shape + jnp.exp(level) * onward)
            return level + innovation, innovation

        nothing = jnp.zeros_like(innovations[0])
        padded = jnp.pad(innovations, ((1, 0), (0, 0)))
        onward = jax.lax.scan(back, nothing, (periods.exposure, padded), reverse=True)[1]
        return jax.lax.scan(forward, nothing, (variates, periods.shapes, onward))[1][1:], None

    return jax.lax.scan(sweep, innovations, variates)[0]
