"""The general way, against which the others are tested: a sum over nodes in log W."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jfrail.core.arrays import added
from jfrail.core.errors import ModelError
from jfrail.core.parts import Params, part_params
from jfrail.density.censoring import Nodes
from jfrail.density.data import Data
from jfrail.density.hazard import Hazard
from jfrail.density.integrators.base import Integrator, LogMoments
from jfrail.density.integrators.differences import MOST_INTERVALS
from jfrail.density.integrators.given import given_frailty
from jfrail.density.integrators.nodes import PRECISE, Integrand, Panels, Terms, normalised, terms_of
from jfrail.density.integrators.search import Search
from jfrail.density.link import Link
from jfrail.density.observed import BySlot, Observed
from jfrail.frailty.base import Frailty

_USUAL = Panels(falls=(1.5, 7.0, 22.0), points=12)
# Where every node takes an integral over time.
_SPARING = Panels(falls=(1.5, 21.0), points=10)
_TIME_NODES, _GUIDE_TIME_NODES = 24, 8


class Quadrature(Integrator):
    """Every kind of observation and link, for a frailty that has a density or is constant."""

    is_guide = False

    @staticmethod
    def takes(hazards: Sequence[Hazard], frailty: Frailty, intervals: np.ndarray) -> Any:
        return True

    @staticmethod
    def check(hazard: Hazard, frailty: Frailty, data: Data, intervals: int) -> None:
        if frailty.has_density or frailty.is_constant:
            return
        if not hazard.link.is_proportional:
            raise ModelError(
                f"A Box-Cox link needs a frailty with a density, which {frailty.name!r} lacks: "
                "use gamma, inverse_gaussian, lognormal, log_t, log_skew_t or none."
            )
        raise ModelError(
            f"The {frailty.name!r} frailty is accurate for at most {MOST_INTERVALS} left- or "
            f"interval-censored events in a cluster, and one cluster has {intervals}: "
            "use gamma, inverse_gaussian or lognormal, which take any number."
        )

    @property
    def _links(self) -> list[Link]:
        return [own.hazard.link for own in self.outcomes]

    def guide(self) -> "Quadrature | None":
        """With one panel on each side of the peak, none for kinks, and few nodes in time."""
        links = self._links
        if all(link.is_proportional for link in links) or self.frailty.is_constant:
            return None
        return self.replace(is_guide=True) if all(link.is_normalised for link in links) else None

    def log_integral(self, params: Params) -> BySlot:
        return self.log_survival(params, self.outcomes)

    def log_survival(self, params: Params, outcomes: Sequence[Observed]) -> BySlot:
        value = self._terms(params, outcomes, self._panels()).log_sum()
        members = added(
            x.cells.blocks.max(jnp.asarray(x.cells.members, int)) > 0 for x in self.outcomes
        )
        return jnp.where(members, value, 0.0)

    def nodes(self, params: Params) -> tuple[Nodes, Nodes]:
        return normalised(*self._terms(params, self.outcomes, PRECISE).logs())

    def log_moments(self, params: Params, slot: Array) -> LogMoments:
        log_w, log_weight = (values[slot] for values in self.nodes(params))
        return lambda order, _, s: jax.nn.logsumexp(
            log_weight + order * log_w - s * jnp.exp(log_w), axis=1
        )

    def draw(self, key: Array, params: Params) -> Float[Array, "slot period"]:
        """Inverts the distribution function that runs straight from node to node."""
        log_w, log_weight = self.nodes(params)
        weight = jnp.exp(log_weight)
        below, chance = jnp.cumsum(weight, 1) - weight / 2, jax.random.uniform(key, (len(log_w), 1))
        return jnp.exp(jax.vmap(jnp.interp)(chance, below, log_w))

    def _panels(self) -> Panels:
        if self.is_guide:
            # A peak narrows with its events, and an error that clusters share grows with them.
            most, slots = max(tier.most_events for tier in self.tiers), len(self.events)
            search = Search(7 + most.bit_length() // 2, 5, (0.01, 1e3), is_scaled=True)
            return Panels((12.0,), max(8, slots.bit_length()), search)
        if any(own.hazard.fixed_loading != 1 for own in self.outcomes):
            return PRECISE
        if not all(link.is_proportional for link in self._links):
            return _SPARING
        return PRECISE if self.frailty.has_heavy_tails else _USUAL

    def _terms(self, params: Params, outcomes: Sequence[Observed], panels: Panels) -> Terms:
        slots, floor = len(self.events), _floor(params, outcomes)
        if self.frailty.is_constant:
            log_w = jnp.zeros((slots, 1))
            value = given_frailty(params, outcomes)(log_w)
            value = value if floor is None else jnp.where(floor[:, None] > 0, -jnp.inf, value)
            return Terms(log_w, jnp.ones_like(log_w), value)
        given = given_frailty(params, outcomes, _GUIDE_TIME_NODES if self.is_guide else _TIME_NODES)
        onset, cap = given.bounds()
        if self.is_guide:
            # The likelihood is 0 at the onset, so moving that adds nothing to the gradient.
            onset, cap = jax.lax.stop_gradient((onset, cap))
            kinks = jnp.zeros((slots, 0))
        elif floor is None or len(outcomes) > 1:
            onset, kinks = onset if floor is None else jnp.maximum(onset, floor), given.kinks()
        else:
            onset, kinks = floor, jnp.zeros((slots, 0))
        integrand = Integrand(given, onset, kinks, cap)
        return terms_of(integrand, self.frailty, part_params(params, "frailty"), panels)


def _floor(params: Params, outcomes: Sequence[Observed]) -> BySlot | None:
    """The least log W that each cluster's links allow, if any sets one."""
    floors = []
    for own in outcomes:
        cells = own.cells
        if (
            cells.members is not None
            and (floor := own.hazard.floor(params, cells.rows)) is not None
        ):
            floors.append(cells.blocks.max(jnp.where(cells.members, floor, -jnp.inf)))
    return functools.reduce(jnp.maximum, floors) if floors else None
