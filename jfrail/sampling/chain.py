"""One chain's state, and the compiled program that advances it."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfrail.core.arrays import as_key, choose
from jfrail.core.compiling import as_one_kernel
from jfrail.core.devices import mesh
from jfrail.sampling import kernels
from jfrail.sampling.target import Latent, Metric, Target, times

_MOST_LEAPFROGS = 128
# Path lengths vary by this share on either side of their mean.
_JITTER = 0.4
_ROUGH_ITERATIONS = 60
# Gaussian proposals alone would seldom reach a tail that is heavier than the Gaussian's.
_LEAPFROG_EVERY = 16


Trace = dict[str, Any]
"""Arrays with an axis over iterations, after any over chains."""


def under(trace: Trace, prefix: str) -> Trace:
    """Its "draws/" or its "moves/", under their own names."""
    return {k.removeprefix(prefix): v for k, v in trace.items() if k.startswith(prefix)}


class Chain(NamedTuple):
    position: Any
    latent: Latent
    logdensity: Any
    gradient: Any
    step_size: Any
    """BlackJAX's dual-averaging state, as a plain tuple."""
    key: Any


class Tuning(NamedTuple):
    """What all chains share during one window of iterations."""

    mode: Any
    metric: Metric
    path_length: Any
    target_accept: Any
    adapting: Any
    first: Any
    """The window's first iteration."""
    gaussian: Any = None
    """Whether HMC follows the Gaussian at the mode exactly. None compiles that out."""
    transport: Any = None
    """What the target's own search learnt."""


def _jitter(iteration: Array) -> Array:
    """Evenly spread over (0, 1), and the same for all chains, so that none waits under vmap."""
    return (iteration.astype(jnp.uint32) * np.uint32(2654435769)).astype(float) / 2.0**32


def _gradient_step(
    key: Array, target: Target, tuning: Tuning, chain: Chain, iteration: Array, kernel: str
) -> tuple[Chain, Any]:
    may_be_gaussian = kernel == "hmc" and tuning.gaussian is not None
    is_gaussian = jnp.asarray(tuning.gaussian if may_be_gaussian else False)
    is_due = is_gaussian & (iteration % _LEAPFROG_EVERY > 0)
    # A chain that starts where the density is zero backs off toward the mode.
    slope = jnp.where(is_gaussian, 0.0, jnp.sum(chain.gradient))
    lost = tuning.adapting & (iteration > tuning.first) & ~jnp.isfinite(chain.logdensity + slope)
    position = jnp.where(lost, (chain.position + tuning.mode) / 2, chain.position)
    is_stale = target.has_moves | (iteration == tuning.first) | lost | (is_gaussian & ~is_due)

    factor, inverse = target.metric_given(chain.latent, tuning.metric)
    known = kernels.Known(chain.logdensity, times(chain.gradient, factor), is_stale)

    def whitened(of: Target) -> Any:
        return jax.jit(lambda shift: of.logdensity(position + times(shift, factor.T), chain.latent))

    logdensity, guide = whitened(target), target.guide()
    step_size = jnp.exp(chain.step_size[0])
    if kernel == "hmc":
        length = tuning.path_length * (1 + _JITTER * (2 * _jitter(iteration) - 1))
        leapfrogs = jnp.clip(jnp.round(length / step_size), 1, _MOST_LEAPFROGS).astype(int)
        gaussian = None
        mass: Any = 1.0
        if target.is_transported:
            step_size, leapfrogs, mass = kernels.rotation(step_size, length, _MOST_LEAPFROGS)
        if may_be_gaussian:
            gaussian = kernels.Gaussian(inverse @ (tuning.mode - position), is_due)
        steering = None if guide is None else whitened(guide)
        step = kernels.hmc(key, logdensity, known, step_size, leapfrogs, gaussian, steering, mass)
    else:
        step = kernels.nuts(key, logdensity, known, step_size)
    moved = chain._replace(
        position=position + times(step.shift, factor.T),
        logdensity=step.value,
        gradient=times(step.gradient, inverse),
    )
    return moved, (step.acceptance, step.is_divergent, step.evaluations)


def _adapted(tuning: Tuning, chain: Chain, acceptance: Array, pooled: str | None) -> Chain:
    from blackjax.adaptation.step_size import (
        DualAveragingAdaptationState,
        dual_averaging_adaptation,
    )

    acceptance = jnp.nan_to_num(acceptance)
    acceptance = jax.lax.pmean(acceptance, pooled) if pooled else acceptance
    update = dual_averaging_adaptation(tuning.target_accept, gamma=0.1)[1]
    state = update(DualAveragingAdaptationState(*chain.step_size), acceptance)
    # The acceptance of a Gaussian proposal says nothing of the step size.
    adapting = tuning.adapting if tuning.gaussian is None else tuning.adapting & ~tuning.gaussian
    return chain._replace(step_size=choose(adapting, tuple(state), tuple(chain.step_size)))


def advance(
    target: Target,
    tuning: Tuning,
    chain: Chain,
    first: Array,
    count: Array,
    *,
    kernel: str,
    capacity: int,
    pooled: str | None = None,
) -> tuple[Chain, Trace]:
    """Run `count` iterations, which fill that many of the trace's `capacity` rows.

    Draws do not depend on how calls divide the iterations. If `pooled` names an axis of vmap, the
    chains along it tune one step size together, and so none waits for another's longer path.
    """
    target = target.through(tuning.transport)

    @jax.jit
    def iterate(chain: Chain, iteration: Array) -> tuple[Chain, Any]:
        key = jax.random.fold_in(as_key(chain.key), iteration)
        moves: dict[str, Array] = {}
        if target.has_moves:
            key, move_key = jax.random.split(key)
            roughly = tuning.adapting & (iteration < _ROUGH_ITERATIONS)
            position, latent, moves = target.move(move_key, chain.position, chain.latent, roughly)
            chain = chain._replace(position=position, latent=latent)
        chain, statistics = _gradient_step(key, target, tuning, chain, iteration, kernel)
        chain = _adapted(tuning, chain, statistics[0], pooled)
        numbers = jnp.stack([chain.logdensity, *statistics]).astype(chain.position.dtype)
        return chain, (chain.position, target.kept(chain.latent), numbers, moves)

    def body(index: Array, carry: Any) -> Any:
        chain, row = iterate(carry[0], first + index)
        put = functools.partial(jax.lax.dynamic_update_index_in_dim, index=index, axis=0)
        return chain, jax.tree.map(put, carry[1], row)

    def loop() -> Any:
        shapes = jax.eval_shape(iterate, chain, first)[1]
        empty = jax.tree.map(lambda row: jnp.zeros((capacity, *row.shape), row.dtype), shapes)
        return jax.lax.fori_loop(0, count, body, (chain, empty))

    chain, (positions, latent, numbers, moves) = as_one_kernel(loop)
    trace = dict(
        zip(("logdensity", "acceptance", "divergent", "gradients"), numbers.T, strict=True)
    )
    trace["coordinates"] = jax.vmap(target.coordinates)(positions, latent)
    if (watched := jax.vmap(target.watched)(positions, latent)) is not None:
        trace["watched"] = watched
    trace |= {f"moves/{name}": value for name, value in moves.items()}
    records = jax.vmap(target.record)(positions, latent)
    return chain, trace | {f"draws/{name}": value for name, value in records.items()}


def advance_all(
    target: Target,
    tuning: Tuning,
    chains: Chain,
    first: Array,
    count: Array,
    *,
    kernel: str,
    capacity: int,
    devices: int,
    in_lockstep: bool,
) -> tuple[Chain, Trace]:
    """Advance stacked chains under vmap, shared out over the first `devices` devices."""
    pooled = "chain" if in_lockstep else None
    one = functools.partial(advance, kernel=kernel, capacity=capacity, pooled=pooled)
    together = jax.vmap(one, (None, None, 0, None, None), axis_name="chain")
    if devices > 1:
        shared, split = jax.sharding.PartitionSpec(), jax.sharding.PartitionSpec("device")
        specs = (shared, shared, split, shared, shared)
        together = jax.shard_map(
            together, mesh=mesh(devices, "device"), in_specs=specs, out_specs=split, check_vma=False
        )
    return together(target, tuning, chains, first, count)
