"""The likelihood of all of a cluster's outcomes, as one function of log W."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jfrail.core.arrays import added
from jfrail.core.parts import Params
from jfrail.core.special import clipped_log
from jfrail.density.censoring import Conditional, Nodes, conditional
from jfrail.density.link.base import KNOWN_FRAILTY_NODES, Raised
from jfrail.density.observed import BySlot, Observed

# Logs of a cumulative hazard, between which its survival goes from flat to falling.
_SHOULDER = np.array([[-18.0, -12.0, -6.0, -2.5, 0.0, 2.0]])


class GivenFrailty(NamedTuple):
    outcomes: tuple[Conditional, ...]
    """Each as a function of the log of its own factor, W^loading."""
    loadings: tuple[Any, ...]
    """None stands for 1."""

    def __call__(self, log_w: Nodes) -> Nodes:
        return added(
            own(log_w if loading is None else Raised.exponent(loading, log_w))
            for own, loading in zip(*self, strict=True)
        )

    def bounds(self) -> tuple[BySlot, BySlot | None]:
        """The log W below which an event is impossible, and any above which it is."""
        floors, caps = [], []
        for own, loading in zip(*self, strict=True):
            onset = own.onset()
            if loading is not None and own.at_risk.onset() is not None:
                floors.append(jnp.where(loading > 0, _in_log_w(onset, loading), -jnp.inf))
                is_capped = (loading < 0) & jnp.isfinite(onset)
                caps.append(jnp.where(is_capped, _in_log_w(onset, loading), jnp.inf))
            else:
                floors.append(onset)
        return functools.reduce(jnp.maximum, floors), functools.reduce(
            jnp.minimum, caps
        ) if caps else None

    def kinks(self) -> Float[Array, "slot kink"]:
        """Where it is not smooth. Under unlike powers of W, also where each survival sets in."""
        found = [_in_log_w(own.kinks(), loading) for own, loading in zip(*self, strict=True)]
        if any(loading is not None for loading in self.loadings):
            for own, loading in zip(*jax.lax.stop_gradient(self), strict=True):
                found.append(_in_log_w(_SHOULDER - _log_exposure(own)[:, None], loading))
        return jnp.concatenate(found, axis=1)


def _log_exposure(outcome: Conditional) -> BySlot:
    """At W = 1, and with any intervals' hazards."""
    blocks = outcome.cells.blocks
    curves = [curve for curve in (*outcome.survived, outcome.interval) if curve is not None]
    at_one = added(curve(jnp.zeros((blocks.slot_count, 1)), blocks.spread) for curve in curves)
    return clipped_log(blocks.sum(at_one[:, 0]))


def _in_log_w(exponent: Array, loading: Any) -> Array:
    """The log W at which log W^loading has these values; minus infinity where there is none."""
    exists = jnp.isfinite(exponent)
    if loading is None:
        return jnp.where(exists, exponent, -jnp.inf)
    exists &= loading != 0
    return jnp.where(
        exists, jnp.where(exists, exponent, 0.0) / jnp.where(exists, loading, 1.0), -jnp.inf
    )


def given_frailty(
    params: Params, outcomes: Sequence[Observed], nodes: int = KNOWN_FRAILTY_NODES
) -> GivenFrailty:
    hazards = [own.hazard for own in outcomes]
    return GivenFrailty(
        tuple(
            conditional(own.hazard.replace(fixed_loading=1.0), params, own.cells, nodes)
            for own in outcomes
        ),
        tuple(None if own.fixed_loading == 1 else own.loading(params) for own in hazards),
    )
