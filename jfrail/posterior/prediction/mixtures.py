"""A subject's hazard averaged over a law of W, at one draw of the parameters.

Each average comes as a pair of logs: the chance of the survival that it is conditioned on, and
the average among those survivors.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import log_softmax, logsumexp
from jaxtyping import Float

from jfrail.core.parts import Params
from jfrail.density.censoring import Nodes
from jfrail.density.hazard import Hazard, Rows
from jfrail.density.link.base import KNOWN_FRAILTY_NODES
from jfrail.frailty.base import Frailty
from jfrail.posterior.prediction.laws import Law

# A cumulative hazard that overflows is held here, where every family's moments are still finite.
ENDLESS = 1e250
_TIME_NODES = 32
# In log W, around where the cumulative hazard is 1: survival falls from 1 to 0 across these.
_FALL = np.array([-6.0, -2.5, -0.5, 1.0, 3.0])


class AtRisk(NamedTuple):
    """For each query, a subject at risk on (start, stop]."""

    rows: Rows
    start: Any
    """None stands for 0."""
    stop: Any

    @property
    def before(self) -> "AtRisk":
        return self._replace(start=None, stop=self.start)


class Mixture:
    """`members` share one frailty. The hazard is the first member's, at its stop."""

    def __init__(self, hazard: Hazard, frailty: Frailty, params: Params, law: Law) -> None:
        self.hazard, self.frailty, self.params, self.law = hazard, frailty, params, law

    def log_survival(self, members: Sequence[AtRisk]) -> Array:
        return self.log_hazard(members, 0)[0]

    def log_survival_since(self, of: AtRisk, log_alive: Array) -> Array:
        """Among those who survive (0, start], which has the log chance `log_alive`."""
        if self.law.is_known:  # A difference could be lost in rounding.
            return self.log_survival([of])
        return self.log_survival([of._replace(start=None)]) - log_alive

    def log_hazard(self, members: Sequence[AtRisk], order: int) -> tuple[Array, Array]:
        """The mean of hazard^order, given that all the members survive."""
        raise NotImplementedError

    def log_count(self, of: AtRisk, survived: AtRisk | None) -> tuple[Array, Array]:
        """The mean cumulative hazard of one stretch, given no event in another."""
        raise NotImplementedError

    def _at_stop(self, of: AtRisk) -> Any:
        return self.hazard.log_hazard(self.params, of.rows, self.hazard.instant(of.stop))


def mixture_of(hazard: Hazard, frailty: Frailty, params: Params, law: Law, slot: Array) -> Mixture:
    kind = _ByMoments if hazard.is_multiplied else _ByNodes
    return kind(hazard, frailty, params, law, slot)


class _ByMoments(Mixture):
    """Under a proportional link, every average is a moment of W."""

    def __init__(
        self, hazard: Hazard, frailty: Frailty, params: Params, law: Law, slot: Array
    ) -> None:
        super().__init__(hazard, frailty, params, law)
        self.moments = law.moments(frailty, params, slot)
        self.ends = jnp.append(jnp.asarray(frailty.knots, float), jnp.inf)

    def log_hazard(self, members: Sequence[AtRisk], order: int) -> tuple[Array, Array]:
        first, exposure = members[0], jnp.stack([self._exposure(of) for of in members]).sum(0)
        now = jnp.sum(self.ends[None] < first.stop[:, None], axis=1, keepdims=True)
        period = (now == jnp.arange(len(self.ends))[None]).astype(int)
        if not order:
            return self.moments(0, period, exposure)
        # An exposure that underflowed must not pass for none, at which W may have no mean.
        log_survival, log_mean = self.moments(order, period, jnp.maximum(exposure, 1 / ENDLESS))
        return log_survival, order * self._at_stop(first).value + log_mean

    def log_count(self, of: AtRisk, survived: AtRisk | None) -> tuple[Array, Array]:
        gain = self._exposure(of)
        before = jnp.zeros_like(gain) if survived is None else self._exposure(survived)
        log_survival, log_means = jax.lax.map(
            lambda period: self.moments(1, jnp.broadcast_to(period, gain.shape), before),
            jnp.eye(len(self.ends), dtype=int),
        )
        terms = jnp.where(gain > 0, jnp.log(gain) + log_means.T, -jnp.inf)
        return log_survival[0], logsumexp(terms, axis=1)

    def _exposure(self, of: AtRisk) -> Float[Array, "query period"]:
        knots, log_w = self.frailty.knots, jnp.zeros((len(of.stop), len(self.ends)))
        spent = self.hazard.by_period(self.params, of.rows, knots, of.start, of.stop, log_w)
        return jnp.fmin(spent, ENDLESS)


class _ByNodes(Mixture):
    """Under any other link or a loading, every average is a sum over nodes in log W."""

    def __init__(
        self, hazard: Hazard, frailty: Frailty, params: Params, law: Law, slot: Array
    ) -> None:
        super().__init__(hazard, frailty, params, law)
        self.place = law.nodes(frailty, params, slot)

    def log_hazard(self, members: Sequence[AtRisk], order: int) -> tuple[Array, Array]:
        log_w, log_weight = self._survivors(members[0], members)
        log_survival = logsumexp(log_weight, axis=1)
        if not order:
            return log_survival, jnp.zeros_like(log_survival)
        log_hazard = self._at_stop(members[0])(log_w)
        return log_survival, logsumexp(log_softmax(log_weight) + order * log_hazard, axis=1)

    def log_count(self, of: AtRisk, survived: AtRisk | None) -> tuple[Array, Array]:
        log_w, log_weight = self._survivors(survived or of, [survived] if survived else [])
        terms = log_softmax(log_weight) + jnp.log(self._cumulative(of, log_w))
        log_count = logsumexp(terms, axis=1)
        if survived is None:
            lasts = of.stop > (0.0 if of.start is None else of.start)
            endless = lasts & self.law.mean_is_infinite(self.frailty, self.params)
            log_count = jnp.where(endless, jnp.inf, log_count)
        return logsumexp(log_weight, axis=1), log_count

    def _survivors(self, focus: AtRisk, members: Sequence[AtRisk]) -> tuple[Nodes, Nodes]:
        """Nodes that suit one stretch, weighted by the chance that the members survive."""
        spent = self.hazard.baseline_cumulative(self.params, focus.rows, focus.stop)
        fall = _FALL[None] - jnp.log(jnp.fmin(spent, ENDLESS))[:, None]
        at_stop = self._at_stop(focus._replace(stop=jnp.maximum(focus.stop, 1 / ENDLESS)))
        cuts = jnp.column_stack([fall, *at_stop.kinks()])
        floor = jnp.full_like(focus.stop, -jnp.inf)
        for of in (focus, *members):
            if (least := self.hazard.floor(self.params, of.rows)) is not None:
                floor = jnp.maximum(floor, least)
        log_w, log_weight = self.place(jnp.where(jnp.isnan(cuts), -jnp.inf, cuts), floor)
        for member in members:
            log_weight -= self._cumulative(member, log_w)
        return log_w, log_weight

    def _cumulative(self, of: AtRisk, log_w: Nodes) -> Nodes:
        # Averaging over W blurs the kink of a clipped hazard, so fewer nodes in time will do.
        nodes = KNOWN_FRAILTY_NODES if self.law.is_known else _TIME_NODES
        span = self.hazard.span(of.start, of.stop)
        return jnp.fmin(self.hazard.cumulative(self.params, of.rows, span, nodes)(log_w), ENDLESS)
