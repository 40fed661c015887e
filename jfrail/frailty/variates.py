"""Random variates for whole arrays at once, in bounded time for any parameter."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jfrail.frailty.special import polynomial

_MAX_ROUNDS = 500
_POISSON_SEARCH_BELOW = 32.0
_POISSON_SEARCH_STEPS = 90


def log_sum_accepted(
    key: Array, propose: Callable[[Array], tuple[Array, Array]], wanted: Array
) -> Array:
    """Rejection sampling: the log of the sum of `wanted` accepted variates, elementwise.

    `propose` returns the logs of variates, and of their chances of acceptance. Elements that are
    still short after many rounds, as with a NaN parameter, are NaN.
    """
    State = tuple[Array, Array, Array]

    def attempt(state: State) -> State:
        rounds, log_sum, short = state
        propose_key, accept_key = jax.random.split(jax.random.fold_in(key, rounds))
        log_value, log_chance = propose(propose_key)
        take = (short > 0) & (jax.random.uniform(accept_key, short.shape) < jnp.exp(log_chance))
        return rounds + 1, jnp.where(take, jnp.logaddexp(log_sum, log_value), log_sum), short - take

    _, log_sum, short = jax.lax.while_loop(
        lambda state: (state[0] < _MAX_ROUNDS) & jnp.any(state[2] > 0),
        attempt,
        (jnp.zeros((), int), jnp.full(wanted.shape, -jnp.inf, float), wanted),
    )
    return jnp.where(short > 0, jnp.nan, log_sum)


def log_gamma_variate(key: Array, shape_parameter: ArrayLike) -> Array:
    """The log of one Gamma(shape, rate 1) draw for each element; -inf for a shape of 0.

    Marsaglia and Tsang's method for shape + 1, times U^(1/shape).
    """
    shape = jnp.asarray(shape_parameter, float)
    centre = shape + 2 / 3

    def propose(key: Array) -> tuple[Array, Array]:
        z = jax.random.normal(key, shape.shape)
        t = z / (3 * jnp.sqrt(centre))
        log_cube = 3 * jnp.log1p(t)  # NaN below -1, which is never accepted
        return log_cube, z**2 / 2 + centre * (log_cube - t * (3 + t * (3 + t)))

    key, boost_key = jax.random.split(key)
    log_cube = log_sum_accepted(key, propose, jnp.ones(shape.shape, int))
    boost = jax.random.exponential(boost_key, shape.shape) / shape
    return jnp.where(shape == 0, -jnp.inf, jnp.log(centre) + log_cube - boost)


def poisson_variate(key: Array, mean: Array) -> Array:
    """One Poisson count for each element, as a float, by inversion.

    Large means use the quantile's expansion about the normal, good to 1e-6 in distribution.
    `jax.random.poisson` works in single precision, which distorts them.
    """
    z = jax.random.normal(key, mean.shape)
    uniform = jax.lax.erfc(-z / 2**0.5) / 2

    def search(k: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, mass, left = state
        # Rounding can leave a sliver of the uniform that no mass will ever cover.
        return count + ((left > mass) & (left - mass < left)), mass * mean / (k + 1), left - mass

    start = (jnp.zeros_like(z), jnp.exp(-mean), uniform)
    small = jax.lax.fori_loop(0, _POISSON_SEARCH_STEPS, search, start)[0]
    root = jnp.sqrt(mean)
    correction = (
        polynomial(z**2, (1 / 3, 1 / 6))
        - z * polynomial(z**2, (1 / 36, 1 / 72)) / root
        + polynomial(z**2, (-8 / 405, 7 / 810, 1 / 270)) / mean
    )
    large = jnp.maximum(jnp.floor(mean + root * z + correction), 0.0)
    return jnp.where(mean < _POISSON_SEARCH_BELOW, small, large)
