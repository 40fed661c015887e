"""What an integrator supplies."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jfrail.core.arrays import added, namespace
from jfrail.core.parts import Params, Part
from jfrail.density import censoring
from jfrail.density.censoring import Nodes
from jfrail.density.data import Data
from jfrail.density.hazard import Hazard
from jfrail.density.layout import Group
from jfrail.density.observed import BySlot, Observed
from jfrail.frailty.base import Frailty

LogMoments = Callable[[int, Array, Array], Array]
"""From an order k, a mask of one period j and exposures s, the last two shaped (query, period):
log E[W_j^k exp(-s·W)]."""


class LaidOut(NamedTuple):
    """One outcome, as an integrator is given it."""

    hazard: Hazard
    data: Data
    group: Group


class Integrator(Part):
    """Removes the frailty from a group of clusters, and gives its posterior.

    It is a pytree of data that are ready for the sampler. Its methods take centred parameters.
    """

    def __init__(self, frailty: Frailty, outcomes: Sequence[LaidOut]) -> None:
        self.frailty, group = frailty, outcomes[0].group
        self.tiers = group.tiers
        self.outcomes = tuple(Observed(*own, frailty.knots) for own in outcomes)
        self.events = added(own.events() for own in self.outcomes)
        constants = -added(censoring.log_factorials(own.cells) for own in self.outcomes)
        xp = namespace(self.events)
        self.constants = xp.where(self.events > group.room, xp.nan, constants)

    @staticmethod
    def takes(hazards: Sequence[Hazard], frailty: Frailty, intervals: np.ndarray) -> Any:
        """Which clusters it can integrate, from their numbers of censored intervals."""
        raise NotImplementedError

    @staticmethod
    def check(hazard: Hazard, frailty: Frailty, data: Data, intervals: int) -> None:
        """Refuse, with the reason, a model that it takes and cannot integrate."""

    def guide(self) -> "Integrator | None":
        """A far cheaper integrator whose gradient is nearly this one's, if there is one."""
        return None

    def log_integral(self, params: Params) -> BySlot:
        """log E[the likelihood given W]."""
        raise NotImplementedError

    def log_survival(self, params: Params, outcomes: Sequence[Observed]) -> BySlot:
        """The same for other cells, which hold no events."""
        raise NotImplementedError

    def per_slot(self, params: Params) -> BySlot:
        """Each cluster's log likelihood, constants included; exactly 0 for padding."""
        return self.log_integral(params) + self.constants - self.log_entered(params)

    def total(self, params: Params) -> Array:
        return jnp.sum(self.per_slot(params))

    def log_entered(self, params: Params) -> Any:
        """The log chance that a cluster's members all survive to their entry."""
        late = [own.until_entry() for own in self.outcomes if own.cells.before_entry is not None]
        return self.log_survival(params, late) if late else 0.0

    def log_moments(self, params: Params, slot: Array) -> LogMoments:
        """Of the posterior of the cluster in each slot."""
        raise NotImplementedError

    def nodes(self, params: Params) -> tuple[Nodes, Nodes]:
        """The posterior of log W as nodes and log weights. A link that is not proportional asks."""
        raise NotImplementedError

    def draw(self, key: Array, params: Params) -> Float[Array, "slot period"]:
        """One W for each cluster, from its posterior."""
        raise NotImplementedError
