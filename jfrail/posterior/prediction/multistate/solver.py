"""The compiled course of one subject through the states, averaged over its frailty."""

import math
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfrail.core.compiling import program
from jfrail.core.parts import Params, draw_count
from jfrail.data.design.states import States
from jfrail.density.hazard import Hazard
from jfrail.frailty.base import Frailty
from jfrail.posterior.prediction.multistate import flows
from jfrail.posterior.prediction.multistate.hazards import Averaging, Subject, averaging_of
from jfrail.posterior.prediction.multistate.starts import reached_from

WAITS = "waits"
"""In the draws, shaped (draw, time): how long after the subject's beginning each answer is."""

_EVEN_CELLS, _GRADED_CELLS = 14, 22
_VALUES_AT_ONCE = 2**15


class Plan(NamedTuple):
    """What is compiled in."""

    states: States
    start: int
    """The state at the beginning."""
    among: int
    """The state in which the subject is known to be at `given`."""
    quiet: tuple[int, ...]
    """The outcomes whose absence before the beginning tells of the frailty."""
    counted: int | None
    """The outcome whose recurrences are wanted."""
    restarts: tuple[bool, ...]
    """For each outcome, whether its clock does."""
    route: Literal["known", "moments", "density", "nodes", "transform"]
    most_events: int
    nodes: int
    is_late: bool
    """Whether `given` is after the beginning."""
    fineness: int = 1

    def exits(self, state: int) -> list[int]:
        own = self.states
        return [k for k, source in enumerate(own.source) if source == state and own.moves(k)]

    @property
    def reached(self) -> list[int]:
        return sorted(reached_from(self.states, {self.start}))

    @property
    def outcomes(self) -> list[int]:
        """Those whose hazards matter."""
        moving = [k for state in self.reached for k in self.exits(state)]
        return moving + ([] if self.counted is None else [self.counted])

    @property
    def renewed(self) -> list[int]:
        """Those whose clocks may restart after the beginning."""
        is_later = [source != self.start for source in self.states.source]
        return [k for k in self.outcomes if self.restarts[k] and (is_later[k] or k == self.counted)]


class Course(NamedTuple):
    """Each is shaped (draw, time, ...), and is given all that is known of the subject."""

    present: Any
    """The chance of each state."""
    spent: Any
    """The expected time in each since `given`."""
    events: Any
    """The expected events of each outcome since `given`."""
    rate: Any
    """How fast those of the moving outcomes grow, where no clock restarts."""


class Solved(NamedTuple):
    course: Course
    log_chance: Any
    """Of what is known of a subject with no history."""
    doubt: Any
    """The most that halving the cells changed an answer, as a share of it where that is over 1."""


@program
def solve(
    frailty: Frailty, hazards: Sequence[Hazard], subject: Subject, draws: Params, *, plan: Plan
) -> Solved:
    def at_draw(params: Params) -> Solved:
        waits = params[WAITS]
        span = jnp.maximum(waits.max(), 1e-200)
        average = averaging_of(frailty, hazards, subject, params, plan, span)
        jumps = [average.breaks(k) - subject.age[k] for k in plan.outcomes]
        jumps += [waits, jnp.asarray(frailty.knots, float) - subject.begin]
        typical = jnp.stack([hazards[k].horizon for k in plan.outcomes]).max()
        points = [_graded(span, typical, plan.fineness), *jumps]
        if plan.is_late:
            later = _graded(span - subject.wait, typical, plan.fineness)
            points.append(subject.wait + later[::2])
        edges = _halved(points, span)
        gains, tables = average.gains(edges), _tables(average, plan, span, typical)
        at = jnp.searchsorted(edges[::2], waits, method="compare_all")
        rates = average.rates(waits)

        def course(edges: Array, gains: dict[int, Array], at: Array) -> Course:
            return _course(plan, edges, gains, tables, rates, average.weight, subject.wait, at)

        fine = course(edges, gains, 2 * at)
        coarse = course(edges[::2], average.in_pairs(edges, gains), at)
        # Richardson's extrapolation, which keeps every sum that both have.
        best = jax.tree.map(lambda x, y: jnp.where(x == y, x, x + (x - y) / 3), fine, coarse)
        chance = best.present[0].sum()
        gap = jnp.hstack([fine.present - coarse.present, fine.events - coarse.events])
        size = jnp.maximum(chance, jnp.hstack([fine.present, fine.events]))
        found = jax.tree.map(lambda x: x / chance, best)
        return Solved(found, average.log_chance + jnp.log(chance), jnp.max(jnp.abs(gap) / size))

    # Draws go side by side, since a step in time is too little work for one alone.
    count, cells = draw_count(draws), 2 * (plan.fineness * 40 + draws[WAITS].shape[1])
    width = _VALUES_AT_ONCE // (cells * plan.nodes * (4 if plan.renewed else 1))
    width = 1 if len(frailty.knots) else min(count, max(1, width))
    if width == 1:
        return jax.lax.map(at_draw, draws)
    places = np.minimum(np.arange(math.ceil(count / width) * width), count - 1).reshape(-1, width)
    stacked = {name: value[places] for name, value in draws.items()}
    found = jax.lax.map(jax.vmap(at_draw), stacked)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], found)


def _graded(span: Array, typical: Array, fineness: int) -> Array:
    """Times from 0 to `span`: evenly spread, and crowding toward 0, where hazards are singular."""
    steps = np.arange(1, fineness * _GRADED_CELLS + 1) / (fineness * _GRADED_CELLS)
    even = np.arange(fineness * _EVEN_CELLS + 1) / (fineness * _EVEN_CELLS)
    beyond = jnp.maximum(jnp.log(span / typical), 0.0)
    depth = 1.0 + (7.0 + beyond) * steps + 12.0 * steps**4
    return span * jnp.concatenate([even[:1], jnp.exp(-depth)[::-1], even[1:]])


def _halved(points: list[Array], span: Array) -> Array:
    """The edges of cells between these points, each cut in two."""
    edges = jnp.sort(jnp.concatenate(points).clip(0.0, span))
    pairs = jnp.column_stack([edges[:-1], (edges[:-1] + edges[1:]) / 2])
    return jnp.append(pairs.ravel(), edges[-1])


def _tables(average: Averaging, plan: Plan, span: Array, typical: Array) -> dict[int, Any]:
    """For each state, how long it is from a restart to each outcome whose clock that restarts."""
    tables = {}
    for state in sorted({plan.states.source[k] for k in plan.renewed}):
        own = [k for k in plan.renewed if plan.states.source[k] == state]
        points = [_graded(span, typical, 3 * plan.fineness), *map(average.breaks, own)]
        edges = _halved(points, span)
        tables[state] = flows.durations(edges, [average.between(k, edges) for k in own])
    return tables


def _course(
    plan: Plan,
    edges: Array,
    gains: dict[int, Array],
    tables: dict[int, flows.Durations],
    rates: dict[int, Array],
    weight: Array,
    wait: Array,
    at: Array,
) -> Course:
    """Takes the states in turn. At `wait`, all who are not in `plan.among` are dropped."""
    states, nothing = plan.states, jnp.zeros((len(edges) - 1, len(weight)))
    is_after, inflow = (edges[:-1] >= wait)[:, None], dict.fromkeys(plan.reached, nothing)
    by_state, by_outcome = ([jnp.zeros(len(at))] * len(x) for x in (states.names, states.source))
    found = Course(list(by_state), list(by_state), list(by_outcome), list(by_outcome))
    is_summed = (jnp.arange(len(nothing))[None] < at[:, None]) & is_after.T

    def total(values: Array) -> Array:
        return jnp.sum(jnp.where(is_summed, (values @ weight)[None], 0.0), axis=1)

    for state in plan.reached:
        exits = sorted(plan.exits(state), key=lambda k: k not in plan.renewed)
        first = nothing[0] + (state == plan.start)
        own = [gains[k] for k in exits if k not in plan.renewed]
        if len(own) < len(exits):
            stay = flows.semi_markov(edges, inflow[state], tables[state], own)
        else:
            stay = flows.markov(first, inflow[state], own)
        for k, flow in zip(exits, stay.exits, strict=True):
            if state >= plan.among:
                inflow[states.target[k]] += flow * is_after
            elif states.target[k] <= plan.among:
                inflow[states.target[k]] += flow * ~is_after
        if state < plan.among:
            continue
        present = jnp.concatenate([first[None], stay.present])[at]
        found.present[state] = present @ weight
        found.spent[state] = total(stay.mean * jnp.diff(edges)[:, None])
        for k, flow in zip(exits, stay.exits, strict=True):
            found.events[k] = total(flow)
            found.rate[k] = jnp.where(present > 0, present * rates[k], 0.0) @ weight
        if (counted := plan.counted) is not None and states.source[counted] == state:
            events = gains[counted]
            if counted in plan.renewed:
                events = flows.renewals(edges, events, tables[state])
            found.events[counted] = total(stay.mean * events)
    return Course(*map(jnp.column_stack, found))
