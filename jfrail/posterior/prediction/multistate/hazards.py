"""One subject's hazards at one draw, for the values of the frailty that stand for its law."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.nn import logsumexp, softmax

from jfrail.core.arrays import added
from jfrail.core.parts import Params, part_params
from jfrail.density.hazard import Hazard, Rows
from jfrail.frailty.base import Frailty
from jfrail.posterior.prediction.mixtures import ENDLESS
from jfrail.posterior.prediction.multistate import flows, rules

if TYPE_CHECKING:
    from jfrail.posterior.prediction.multistate.solver import Plan

# What the draws hold beside the parameters.
SHIFT = "shift"
"""By outcome, what normal effects add to the log hazard."""
EXPOSURE = "exposure"
"""By outcome and period, the cumulative hazard at W = 1 of the cluster's data."""
LOG_W, LOG_WEIGHT = "log_w", "log_weight"
"""Where those data have no such summary, the frailty's posterior as nodes."""

_CELL_NODES, _SPAN_NODES = 3, 48


class Subject(NamedTuple):
    rows: tuple[Rows, ...]
    """One row for each outcome."""
    begin: Any
    age: Any
    """What each outcome's clock reads at `begin`."""
    wait: Any
    """From `begin` to `given`."""
    events: Any
    """By outcome and period, those in the cluster's data."""
    log_w: Any
    """If it is known."""


class Averaging:
    """Its arrays have nodes on the last axis. Times count from the subject's beginning."""

    log_w: Array
    weight: Array
    log_chance: Array
    """Of no event of the plan's quiet outcomes before the beginning."""

    def __init__(
        self,
        frailty: Frailty,
        hazards: Sequence[Hazard],
        subject: Subject,
        params: Params,
        plan: "Plan",
    ) -> None:
        self.frailty, self.hazards, self.subject = frailty, hazards, subject
        self.params, self.plan = params, plan
        self.rows = [
            own._replace(columns=(own.columns[0], own.columns[1] + params[SHIFT][k]))
            for k, own in enumerate(subject.rows)
        ]
        self.shares = jnp.array([own.shares_frailty for own in hazards])[:, None]
        self.log_w, self.weight, self.log_chance = jnp.zeros(1), jnp.ones(1), jnp.zeros(())

    def breaks(self, k: int) -> Array:
        found = self.hazards[k].breaks(self.params, self.rows[k])
        return jnp.zeros(0) if found is None else jnp.ravel(found)

    def between(self, k: int, edges: Array, nodes: int = _CELL_NODES) -> Array:
        """The cumulative hazard of each cell, whose edges are on the outcome's own clock."""
        hazard, (start, stop) = self.hazards[k], (edges[:-1], edges[1:])
        curve = hazard.cumulative(self.params, self.rows[k], hazard.span(start, stop), nodes)
        found = curve(self.log_w[None], lambda x: jnp.broadcast_to(x, (len(stop), x.shape[1])))
        return jnp.where((stop > start)[:, None], jnp.fmin(found, ENDLESS), 0.0)

    def before(self, k: int, more: Any = 0.0) -> Array:
        """The cumulative hazard on the outcome's clock up to the beginning, or `more` after it."""
        return self.between(k, jnp.stack([0.0, self.subject.age[k] + more]), _SPAN_NODES)[0]

    def gains(self, edges: Array) -> dict[int, Array]:
        return {k: self.between(k, self.subject.age[k] + edges) for k in self.plan.outcomes}

    def in_pairs(self, edges: Array, gains: dict[int, Array]) -> dict[int, Array]:
        """What `gains` would be for every other edge."""
        return {k: own[::2] + own[1::2] for k, own in gains.items()}

    def rates(self, waits: Array) -> dict[int, Array]:
        log_w = jnp.broadcast_to(self.log_w, (len(waits), len(self.log_w)))
        return {k: jnp.exp(self.log_hazard(k, waits)(log_w)) for k in self.plan.outcomes}

    def log_hazard(self, k: int, waits: Array) -> Any:
        instant = self.hazards[k].instant(self.subject.age[k] + waits)
        return self.hazards[k].log_hazard(self.params, self.rows[k], instant)

    def survive(self, log_w: Array, log_weight: Array) -> None:
        """Takes these nodes, among those who had none of the quiet outcomes."""
        self.log_w = log_w
        log_weight -= sum(map(self.before, self.plan.quiet), jnp.zeros_like(log_w))
        self.weight, self.log_chance = softmax(log_weight), logsumexp(log_weight)


class _ByMoments(Averaging):
    """Until a first move, survivors have the hazards at one W: their mean, which drifts."""

    def prepare(self) -> None:
        knots, begin = self.frailty.knots, self.subject.begin[None]
        self.ends = jnp.append(jnp.asarray(knots, float), jnp.inf)
        self.events = jnp.sum(self.subject.events * self.shares, axis=0)
        self.exposure = jnp.sum(self.params[EXPOSURE] * self.shares, axis=0)
        self.seen, unshared = self._log_moment(0, self.exposure[None])[0], jnp.zeros(())
        for k in self.plan.quiet:
            spent = self._by_period(k, jnp.zeros(1), begin)[0]
            self.exposure += spent * self.shares[k]
            unshared += jnp.sum(spent * ~self.shares[k])
        if self.plan.quiet:
            self.log_chance = self._log_moment(0, self.exposure[None])[0] - self.seen
            self.seen, self.log_chance = self.seen + self.log_chance, self.log_chance - unshared

    def log_moment(self, order: int, s: Array) -> Array:
        """log E[W^order exp(-sW)] at the beginning, for a frailty of one period."""
        return self._log_moment(order, self.exposure[None] + s[:, None]) - self.seen

    def _log_moment(self, more: Any, s: Array) -> Array:
        own, d = part_params(self.params, "frailty"), self.events[None] + more
        return self.frailty.log_path_moment(
            own, jnp.broadcast_to(d, s.shape), s, self.plan.most_events
        )

    def _by_period(self, k: int, start: Array, stop: Array) -> Array:
        """Between times on the outcome's clock. No clock restarts if there are periods."""
        log_w, knots = jnp.zeros((len(stop), len(self.ends))), self.frailty.knots
        spent = self.hazards[k].by_period(self.params, self.rows[k], knots, start, stop, log_w)
        return jnp.fmin(spent, ENDLESS)

    def _exposure(self, waits: Array) -> Array:
        total = jnp.broadcast_to(self.exposure, (len(waits), len(self.ends)))
        for k in self.plan.exits(self.plan.start):
            if self.hazards[k].shares_frailty:
                age = self.subject.age[k] + jnp.zeros_like(waits)
                total += self._by_period(k, age, age + waits)
        return total

    def _mean(self, waits: Array, s: Array) -> Array:
        now = jnp.sum(self.ends[None] < self.subject.begin + waits[:, None], axis=1, keepdims=True)
        period = (now == jnp.arange(len(self.ends))[None]).astype(int)
        s = jnp.maximum(s, 1 / ENDLESS)
        return jnp.exp(self._log_moment(period, s) - self._log_moment(0, s))[:, None]


class _Drifting(_ByMoments):
    def gains(self, edges: Array) -> dict[int, Array]:
        gains, middles = super().gains(edges), (edges[1:] + edges[:-1]) / 2
        shared = [k for k in gains if self.hazards[k].shares_frailty]
        moving = [k for k in shared if k != self.plan.counted]
        total = sum((gains[k] for k in moving), jnp.zeros((len(middles), 1)))
        now = jnp.sum(self.ends[None] < self.subject.begin + middles[:, None], 1, keepdims=True)
        s = self.exposure[None] + flows.running(total * (now == jnp.arange(len(self.ends))[None]))
        lost = jnp.fmax(-jnp.diff(self._log_moment(0, s)), 0.0)[:, None]
        for k in moving:
            gains[k] = lost * jnp.where(total > 0, gains[k] / total, 0.0)
        if self.plan.counted in shared:
            gains[self.plan.counted] *= self._mean(middles, (s[1:] + s[:-1]) / 2)
        return gains

    def in_pairs(self, edges: Array, gains: dict[int, Array]) -> dict[int, Array]:
        is_exact = self.plan.counted is None
        return super().in_pairs(edges, gains) if is_exact else self.gains(edges[::2])

    def rates(self, waits: Array) -> dict[int, Array]:
        mean = self._mean(waits, self._exposure(waits))
        return {
            k: rate * (mean if self.hazards[k].shares_frailty else 1.0)
            for k, rate in super().rates(waits).items()
        }


def averaging_of(
    frailty: Frailty,
    hazards: Sequence[Hazard],
    subject: Subject,
    params: Params,
    plan: "Plan",
    span: Array,
) -> Averaging:
    parts = frailty, hazards, subject, params, plan
    if plan.route == "moments":
        drifting = _Drifting(*parts)
        drifting.prepare()
        return drifting
    if plan.route == "transform":
        moments = _ByMoments(*parts)
        moments.prepare()
        most = added(moments.before(k, span)[0] for k in plan.outcomes) + 1e-30
        rule = rules.from_transform(moments.log_moment, most, plan.counted is None)
        moments.log_w, moments.weight = rule
        return moments
    found = Averaging(*parts)
    if plan.route == "known":
        found.survive(subject.log_w[None], jnp.zeros(1))
        return found
    nodes = (params[LOG_W], params[LOG_WEIGHT]) if plan.route == "nodes" else _nodes(found, span)
    found.survive(*nodes)
    found.log_w, found.weight = rules.fewer(found.log_w, found.weight, plan.nodes)
    return found


def _nodes(at_one: Averaging, span: Array) -> tuple[Array, Array]:
    hazards, params, plan = at_one.hazards, at_one.params, at_one.plan
    loadings, exposure = jnp.stack([own.loading(params) for own in hazards]), params[EXPOSURE][:, 0]
    coming = [
        exposure[k] + (at_one.before(k, span)[0] if k in plan.outcomes else 0.0)
        for k in range(len(hazards))
    ]
    floors = (own.floor(params, rows) for own, rows in zip(hazards, at_one.rows, strict=True))
    floor = jnp.hstack([-jnp.inf, *(own for own in floors if own is not None)]).max()
    seen, own = (at_one.subject.events[:, 0], exposure, loadings), part_params(params, "frailty")
    return rules.from_density(
        at_one.frailty, own, seen, floor, rules.shoulders(coming, list(loadings))
    )
