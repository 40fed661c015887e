"""One step of HMC or NUTS, in coordinates that are whitened and start from 0.

A step may first have to refresh the density and its gradient. That is a pass of a loop and never
a `cond`, which under vmap would copy the data for each chain.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jfrail.core.arrays import choose

_MOST_DOUBLINGS = 10
_DIVERGENT_ENERGY = 1000
# Past a quarter turn draws are opposed, which helps means. At this angle tails still mix about as
# well as they do under leapfrog.
_ANGLE = 2.0


class Known(NamedTuple):
    """The log density and its gradient at 0."""

    value: Array
    gradient: Array
    is_stale: Array


class Step(NamedTuple):
    shift: Array
    value: Array
    gradient: Array
    acceptance: Array
    is_divergent: Array
    evaluations: Array


class Gaussian(NamedTuple):
    """The standard normal about `centre`, whose exact dynamics may stand in for leapfrog.

    Any reversible map that keeps volume makes a valid proposal, since the Metropolis test uses the
    true energy. This one takes one value of the density and leaves the gradient NaN. It is refused
    only as often as the posterior departs from the Gaussian.
    """

    centre: Array
    is_due: Array


def _kinetic_energy(momentum: Array, position: Any = None) -> Array:
    return jnp.sum(momentum**2) / 2


def rotation(step_size: Array, length: Array, most: int) -> tuple[Array, Array, Array]:
    """A step, a count of them and a mass with which leapfrog is exact for the standard normal.

    Its three shears then make a rotation. The error comes only from how far the target departs
    from that law, and not from the number of its dimensions.
    """
    angle = 2 * jnp.arctan(step_size / 2)
    count = jnp.clip(jnp.round(length / angle + 0.25), 1, most)
    step_size = 2 * jnp.tan(jnp.minimum(length / count, 1.25 * angle) / 2)
    return step_size, count.astype(int), 1 + step_size**2 / 4


def hmc(
    key: Array,
    logdensity: Callable[[Array], Array],
    known: Known,
    step_size: Array,
    leapfrogs: Array,
    gaussian: Gaussian | None,
    guide: Callable[[Array], Array] | None = None,
    mass: Array | float = 1.0,
) -> Step:
    """BlackJAX's kernel, from its parts, so that the gradient is compiled only once.

    With a `guide`, every gradient is the guide's, and `logdensity` judges only the path's ends.
    The `mass` likewise shapes the path, and has no part in judging it.
    """
    from blackjax.mcmc.integrators import IntegratorState, velocity_verlet
    from blackjax.mcmc.proposal import safe_energy_diff
    from blackjax.mcmc.trajectory import hmc_energy

    # Random numbers are dear to compile, so one draw serves: two normals make an exponential.
    noise = jax.random.normal(key, (len(known.gradient) + 2,), known.gradient.dtype)
    momentum, allowance = noise[2:], _kinetic_energy(noise[:2])
    leapfrog = velocity_verlet(guide or logdensity, lambda own, **_: _kinetic_energy(own) / mass)
    energy = hmc_energy(_kinetic_energy)

    def integrate(index: Array, states: Any) -> Any:
        """Pass 0, a step of no length, refreshes the start."""
        end = leapfrog(states[1], jnp.where(index == 0, 0, step_size))
        return choose(index == 0, end._replace(momentum=momentum), states[0]), end

    def follow(start: Any, centre: Array) -> Any:
        cosine, sine = math.cos(_ANGLE), math.sin(_ANGLE)
        shift = (1 - cosine) * centre + sine * momentum
        unknown = jnp.full_like(shift, jnp.nan)
        value = start.logdensity if guide else logdensity(shift)
        return IntegratorState(shift, cosine * momentum + sine * centre, value, unknown)

    gradient = jnp.where(known.is_stale, 0.0, known.gradient)
    start = IntegratorState(jnp.zeros_like(momentum), momentum, known.value, gradient)
    last = leapfrogs if gaussian is None else jnp.where(gaussian.is_due, 0, leapfrogs)
    first = jnp.where(known.is_stale, 0, 1).astype(last.dtype)
    start, end = jax.lax.fori_loop(first, last + 1, integrate, (start, start))
    if gaussian is not None:
        end = jax.lax.cond(gaussian.is_due, lambda: follow(start, gaussian.centre), lambda: end)
    if guide:
        ends = jnp.stack([start.position, end.position])
        values = jax.lax.fori_loop(
            first,
            2,
            lambda i, values: values.at[i].set(logdensity(ends[i])),
            jnp.full(2, known.value),
        )
        start, end = start._replace(logdensity=values[0]), end._replace(logdensity=values[1])
    gain = safe_energy_diff(energy(start), energy(end))
    kept = choose(gain > -allowance, end, start)
    return Step(
        kept.position,
        kept.logdensity,
        kept.logdensity_grad,
        jnp.exp(jnp.minimum(gain, 0)),
        gain < -_DIVERGENT_ENERGY,
        jnp.maximum(last, 1) + known.is_stale,
    )


def nuts(key: Array, logdensity: Callable[[Array], Array], known: Known, step_size: Array) -> Step:
    from blackjax.mcmc import nuts
    from blackjax.mcmc.hmc import HMCState

    zero = jnp.zeros_like(known.gradient)
    state = jax.lax.fori_loop(
        0,
        jnp.asarray(known.is_stale, int),
        lambda _, state: nuts.init(state.position, logdensity),
        HMCState(zero, known.value, known.gradient),
    )
    step = nuts.build_kernel(divergence_threshold=_DIVERGENT_ENERGY)
    state, info = step(key, state, logdensity, step_size, zero + 1, _MOST_DOUBLINGS)
    evaluations = info.num_integration_steps + known.is_stale
    shift, value, gradient = state
    return Step(shift, value, gradient, info.acceptance_rate, info.is_divergent, evaluations)
