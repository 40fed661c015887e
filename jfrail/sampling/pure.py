"""A whole run as pure functions: the mode, one stage of warm-up, and the draws.

Its course does not depend on the data, so that under vmap no run waits for a harder one.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfrail.core.arrays import choose
from jfrail.core.devices import on_cpu
from jfrail.sampling.adaptation import Chance, first_chains, lengthened, pooled_step, relearnt
from jfrail.sampling.chain import Chain, Trace, Tuning, advance
from jfrail.sampling.mode import SEARCH_LIMITS, dispersed, find_modes
from jfrail.sampling.plan import Stage
from jfrail.sampling.target import Target

State = tuple[Chain, Tuning]


def init(target: Target, chance: Chance) -> tuple[State, Array]:
    """Chains about the mode, and whether the density is finite there."""
    modes = find_modes(target, dispersed(chance.searches), *map(jnp.asarray, SEARCH_LIMITS))
    state = first_chains(target, modes, chance)
    return state, jnp.isfinite(modes.logdensities[0])


def run(
    target: Target, state: State, drawn: Any, *, stage: Stage, draws: int
) -> tuple[State, Trace]:
    """So many more draws, shaped (chain, draw, ...). If none are `drawn` yet, warm-up is first."""
    (chains, tuning), lengths = state, np.array([*stage.windows, stage.settling, draws])
    firsts, last = np.cumsum(lengths) - lengths, len(lengths) - 1
    one = functools.partial(advance, kernel=stage.kernel, capacity=int(lengths.max()))

    # One loop over the windows, so that the kernel is compiled once.
    @jax.jit
    def window(index: Array, chains: Chain, learnt: Any) -> tuple[Chain, Any, Trace]:
        first, length = jnp.asarray(firsts)[index] + drawn, jnp.asarray(lengths)[index]
        own = tuning._replace(
            **learnt, target_accept=stage.target_accept, adapting=index < last, first=first
        )
        chains, trace = _each_chain(lambda chain: one(target, own, chain, first, length), chains)
        metric = relearnt(own, trace, length).metric
        learnt = learnt | {"metric": choose(index < len(stage.windows), metric, own.metric)}
        if target.is_transported:
            longer = lengthened(own, trace, length).path_length
            learnt["path_length"] = jnp.where(index == last - 1, longer, own.path_length)
        return pooled_step(chains)[0], learnt, trace

    begin = jnp.where(drawn > 0, last, 0).astype(int)
    learnt = {"metric": tuning.metric, "path_length": jnp.asarray(tuning.path_length, float)}
    shapes = jax.eval_shape(window, begin, chains, learnt)[2]
    empty = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    chains, learnt, trace = jax.lax.fori_loop(
        begin, last + 1, lambda i, now: window(i, *now[:2]), (chains, learnt, empty)
    )
    return (chains, tuning._replace(**learnt)), {k: v[:, :draws] for k, v in trace.items()}


def _each_chain(function: Any, chains: Chain) -> Any:
    # On a CPU a few chains are quicker in turn than in step.
    if on_cpu() and len(chains.position) <= 4:
        return jax.lax.map(function, chains)
    return jax.vmap(function)(chains)
