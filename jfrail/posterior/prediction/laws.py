"""What is known of a subject's frailty, at one draw of the parameters.

A law answers in two ways: with moments, which serve a proportional link, and with nodes in log W,
which serve any other. `slot` places each query's cluster in the law's integrator, if it has one.
"""

from collections.abc import Callable, Mapping
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfrail.core.fusion import apart
from jfrail.core.parts import Params, Part, part_params
from jfrail.density.censoring import Nodes
from jfrail.density.integrators.base import Integrator, LogMoments
from jfrail.density.integrators.moments import Moments
from jfrail.density.integrators.nodes import POSTERIOR, Integrand, normalised, weighted_nodes
from jfrail.frailty.base import Frailty

Tilted = Callable[[int, Array, Array], tuple[Array, Array]]
"""From an order k, a mask of one period j and exposures s, the last two shaped (query, period):
log E[exp(-s·W)], and the log mean of W_j^k under the law that exp(-s·W) tilts."""
Placement = Callable[[Array, Array], tuple[Nodes, Nodes]]
"""Nodes in log W and their log weights. A law may heed the places where the integrand will change
fast, and the least log W that the subjects could have."""


class Law(Part):
    is_known = False
    """Whether W is one value, of which survival then says nothing."""
    levels: Mapping[str, np.ndarray] = {}
    """The levels whose normal effects its integrator reads, under their keys in `params`."""

    def moments(self, frailty: Frailty, params: Params, slot: Array) -> Tilted:
        raise NotImplementedError

    def nodes(self, frailty: Frailty, params: Params, slot: Array) -> Placement:
        raise NotImplementedError

    def mean_is_infinite(self, frailty: Frailty, params: Params) -> Array:
        """Nodes cannot tell."""
        return jnp.asarray(False)

    def under(self, frailty: Frailty) -> "Law":
        """The same law, worked out by another copy of the family."""
        own = vars(self).get("integrator")
        return self if own is None else self.replace(integrator=own.replace(frailty=frailty))


class NewCluster(Law):
    """The frailty of a new cluster. Under a truncated Box-Cox prior, it is given to be feasible."""

    def moments(self, frailty: Frailty, params: Params, slot: Array) -> Tilted:
        own = part_params(params, "frailty")
        return _from_log_moment(
            lambda order, period, s: frailty.log_path_moment(own, order * period, s, max(order, 1))
        )

    def nodes(self, frailty: Frailty, params: Params, slot: Array) -> Placement:
        def place(cuts: Array, floor: Array) -> tuple[Nodes, Nodes]:
            integrand = Integrand(None, floor, cuts)
            own = part_params(params, "frailty")
            return normalised(*weighted_nodes(integrand, frailty, own, POSTERIOR))

        return place

    def mean_is_infinite(self, frailty: Frailty, params: Params) -> Array:
        return jnp.isinf(frailty.mean(part_params(params, "frailty")))


class KnownCluster(Law):
    """The frailty of a cluster, given its data and the normal effects of its own rows."""

    def __init__(self, integrator: Integrator) -> None:
        self.integrator = integrator

    def moments(self, frailty: Frailty, params: Params, slot: Array) -> Tilted:
        integrator = self.integrator
        if isinstance(integrator, Moments):
            # XLA would otherwise sum a cluster's rows again for each of its queries.
            held = apart(partial(integrator.statistics, params), slot[0] >= 0)
            integrator = integrator.replace(statistics=lambda params: held)
        return _from_log_moment(integrator.log_moments(params, slot))

    def nodes(self, frailty: Frailty, params: Params, slot: Array) -> Placement:
        log_w, log_weight = self.integrator.nodes(params)
        return lambda cuts, floor: (log_w[slot], log_weight[slot])


class Known(Law):
    is_known = True

    def path(self, frailty: Frailty, params: Params, slot: Array) -> Array:
        """W, shaped (query, period)."""
        raise NotImplementedError

    def moments(self, frailty: Frailty, params: Params, slot: Array) -> Tilted:
        w = self.path(frailty, params, slot)
        return lambda order, period, s: (
            -jnp.sum(s * w, axis=1),
            order * jnp.log(jnp.sum(jnp.where(period, w, 0.0), axis=1)),
        )

    def nodes(self, frailty: Frailty, params: Params, slot: Array) -> Placement:
        w = self.path(frailty, params, slot)
        return lambda cuts, floor: (jnp.log(w), jnp.zeros_like(w))


class GivenValue(Known):
    """One value of W, in every period."""

    def __init__(self, value: float) -> None:
        self.value = np.asarray(value, float)

    def path(self, frailty: Frailty, params: Params, slot: Array) -> Array:
        return jnp.full((len(slot), len(frailty.knots) + 1), self.value)


class Drawn(Known):
    """One draw of a cluster's frailty given its data, set by the seed and `params["draw"]`."""

    def __init__(self, integrator: Integrator, seed: np.ndarray) -> None:
        self.integrator, self.seed = integrator, seed

    def path(self, frailty: Frailty, params: Params, slot: Array) -> Array:
        key = jax.random.fold_in(jax.random.key(self.seed), params["draw"])
        return self.integrator.draw(key, params)[slot]


def _from_log_moment(log_moment: LogMoments) -> Tilted:
    def moments(order: int, period: Array, s: Array) -> tuple[Array, Array]:
        plain = log_moment(0, period, s)
        return plain, log_moment(order, period, s) - plain if order else jnp.zeros_like(plain)

    return moments
