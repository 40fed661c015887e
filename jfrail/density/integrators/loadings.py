"""Proportional hazards that hold unlike powers of W. Each power needs only its d and s."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jfrail.core.arrays import added
from jfrail.core.parts import Params, part_params
from jfrail.density.censoring import Nodes
from jfrail.density.hazard import Hazard
from jfrail.density.integrators.base import LaidOut
from jfrail.density.integrators.nodes import POSTERIOR, Integrand, normalised, weighted_nodes
from jfrail.density.integrators.quadrature import Quadrature
from jfrail.density.integrators.trapezoid import EXACT, ROUGH, log_loaded_moment
from jfrail.density.link.base import Raised
from jfrail.density.observed import BySlot, Observed
from jfrail.frailty.base import Frailty


def log_likelihood(events: Any, exposure: Any, loadings: Any, log_w: Nodes) -> Nodes:
    """Of proportional hazards, less a constant. The first three run over the outcomes."""
    powers = (Raised.exponent(loading, log_w) for loading in loadings)
    return added(d * x - s * jnp.exp(x) for d, s, x in zip(events, exposure, powers, strict=True))


class Loadings(Quadrature):
    """As `Quadrature`, but from each cluster's sums, and with a quicker rule for the likelihood."""

    def __init__(self, frailty: Frailty, outcomes: Sequence[LaidOut]) -> None:
        super().__init__(frailty, outcomes)
        self.outcomes = tuple(
            own.summed().merged(*given[1:])
            for own, given in zip(self.outcomes, outcomes, strict=True)
        )
        self.own_events = tuple(1.0 * own.events() for own in self.outcomes)
        self.constant = self.constants.sum()[...]

    @staticmethod
    def takes(hazards: Sequence[Hazard], frailty: Frailty, intervals: np.ndarray) -> Any:
        is_proportional = all(hazard.link.is_proportional for hazard in hazards)
        return (is_proportional and frailty.has_density) & (intervals == 0)

    def guide(self) -> "Loadings":
        return self.replace(is_guide=True)

    def log_integral(self, params: Params) -> BySlot:
        events = added(own.event_terms(params) for own in self.outcomes)
        return events + self._log_moment(params, self.outcomes, self.own_events)

    def log_survival(self, params: Params, outcomes: Sequence[Observed]) -> BySlot:
        return self._log_moment(params, outcomes, [0 * self.own_events[0]] * len(outcomes))

    def total(self, params: Params) -> Array:
        events = added(own.event_total(params) for own in self.outcomes)
        shared = self._log_moment(params, self.outcomes, self.own_events) - self.log_entered(params)
        return events + self.constant + jnp.sum(shared)

    def nodes(self, params: Params) -> tuple[Nodes, Nodes]:
        events = [jnp.asarray(own)[:, None] for own in self.own_events]
        exposure = [own.exposure(params)[:, None] for own in self.outcomes]
        loadings = [jnp.asarray(own.hazard.loading(params)) for own in self.outcomes]
        floor = jnp.full(len(self.events), -jnp.inf)
        given = Partial(log_likelihood, events, exposure, loadings)
        integrand = Integrand(given, floor, jnp.zeros((len(floor), 0)))
        own = part_params(params, "frailty")
        return normalised(*weighted_nodes(integrand, self.frailty, own, POSTERIOR))

    def _log_moment(self, params: Params, outcomes: Sequence[Observed], events: Any) -> BySlot:
        d, s, loadings = [jnp.zeros(len(self.events))], [jnp.zeros(len(self.events))], []
        for own, count in zip(outcomes, events, strict=True):
            if own.hazard.fixed_loading == 1:
                d[0], s[0] = d[0] + count, s[0] + own.exposure(params)
            else:
                d.append(jnp.asarray(count))
                s.append(own.exposure(params))
                loadings.append(own.hazard.loading(params))
        family, pieces, first = part_params(params, "frailty"), [], 0
        rule = ROUGH if self.is_guide else EXACT
        for size, _ in self.tiers:
            own_d, own_s = ([values[first : first + size] for values in x] for x in (d, s))
            pieces.append(log_loaded_moment(self.frailty, family, own_d, own_s, loadings, rule))
            first += size
        return jnp.concatenate(pieces)
