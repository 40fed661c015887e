"""Simulated outcomes in arrays of fixed shape: what follow-up sees of the event times."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfrail.core.arrays import namespace
from jfrail.core.parts import Params, Part
from jfrail.data.design import Design, Outcome
from jfrail.data.design.groupings import INTERCEPT
from jfrail.data.design.subjects import Subjects, previous_rows, subjects_of
from jfrail.density.bound import BoundModel
from jfrail.density.data import Data
from jfrail.density.evaluate import lent
from jfrail.density.layout import Group, Tier
from jfrail.density.likelihood import Layout, laid_out, most_affordable, room_for_any
from jfrail.density.simulation import Cohort
from jfrail.frailty.numerics.variates import poisson_variate


class FollowUp(Part):
    """When rows would be at risk, if no event or censoring ended that."""

    def __init__(self, outcome: Outcome, subjects: Subjects) -> None:
        self.subject, self.recurrent, self.doubtful = subjects
        rows = np.arange(len(subjects.codes))
        previous = previous_rows(outcome, subjects.codes)
        self.enters = (previous < 0) | (outcome.entry > 0)
        self.following = np.full(len(rows), -1)
        self.following[previous[previous >= 0]] = rows[previous >= 0]
        self.pause = np.maximum(outcome.start[self.following] - outcome.stop, 0)

    def ends(self, start: Array) -> Array:
        """From the starts, which may have been replaced, and which no simulation moves."""
        return jnp.where(self.following < 0, jnp.inf, start[self.following] - self.pause)


def _slopes(design: Design) -> tuple[tuple[int, int | None], ...]:
    names = [name for grouping in design.groupings for name in grouping.terms]
    sources = {name: place for place, name in enumerate(design.coef_names)}
    return tuple((i, sources.get(name)) for i, name in enumerate(names) if name != INTERCEPT)


def stackable(bound: BoundModel, subject: str | None, recurrent: bool | None) -> Data:
    """A model's data as JAX arrays, laid out for any outcome of these sizes."""
    design, frailty = bound.design, bound.frailty
    data = dataclasses.replace(
        bound.data,
        offset=design.covariates.offset,
        start=design.outcome.start,
        upper=design.outcome.upper if design.outcome.kind == "interval" else None,
        follow_up=FollowUp(design.outcome, subjects_of(design, subject, recurrent)),
        slopes=_slopes(design),
    )
    room = room_for_any(data, frailty, len(design.clusters))
    return jax.tree.map(jnp.asarray, lent(laid_out([bound.hazard], frailty, [data], [room])[0]))


def bracket(times: Any, start: Any, end: Any, visits: Any, shares: Any) -> tuple[Any, Any]:
    """The last inspection before each event, and the first after it (infinite if none).

    Every subject is inspected at its `end`, and before that at the times `visits` or else at
    `shares` of its follow-up, shaped (visit, row).
    """
    xp = namespace(times, shares)
    visits = (
        xp.asarray(visits)[:, None]
        if shares is None
        else start[None] + (end - start)[None] * shares
    )
    inspections = xp.vstack([start, xp.clip(visits, start[None], end[None]), end])
    before = inspections < times[None]
    return inspections.max(0, where=before, initial=0), inspections.min(
        0, where=~before, initial=xp.inf
    )


def one_event(
    key: Array, cohort: Cohort, params: Params, data: Data, censoring: Array, visits: Any
) -> Data:
    """Rows after a subject's event or censoring remain, with no length."""
    (key, visit_key), subject = jax.random.split(key), data.follow_up.subject

    def earliest(values: Array) -> Array:
        return jax.ops.segment_min(values, subject, len(subject))[subject]

    end = jnp.maximum(data.start, jnp.minimum(data.follow_up.ends(data.start), earliest(censoring)))
    times = cohort.event_times(params, key)
    first = earliest(jnp.where(times > end, jnp.inf, times))
    if data.upper is None:
        stop = jnp.maximum(data.start, jnp.minimum(end, first))
        event = (stop == first) & (stop > data.start) & jnp.isfinite(stop)
        return _flagged(data, stop=stop, event=event.astype(data.event.dtype))
    shares = (
        jax.random.uniform(visit_key, (visits - 1, len(end))) if isinstance(visits, int) else None
    )
    stop, upper = bracket(first, data.start, end, visits, shares)
    stop = jnp.where(jnp.isnan(first) | ~jnp.isfinite(end), jnp.nan, stop)
    return _flagged(data, stop=stop, upper=upper, event=jnp.zeros_like(data.event))


def recurrent_events(
    key: Array, cohort: Cohort, params: Params, data: Data, censoring: Array, max_events: int | None
) -> Data:
    """Counts keep their rows. A start-stop row becomes `max_events` + 1, most with no length."""
    frailty_key, key = jax.random.split(key)
    log_w = cohort.log_frailties(params, frailty_key)
    end = jnp.maximum(data.start, jnp.minimum(data.stop, censoring))
    expected = cohort.cumulative(params, log_w, data.start, end)
    end, groups = jnp.where(jnp.isnan(expected), jnp.nan, end), data.layout.groups
    if data.counted:
        counts = jnp.minimum(poisson_variate(key, expected), 2**24).astype(data.event.dtype)
        asked = min(max_events or 0, cohort.frailty.largest_cluster)
        layout = _with_room(data.layout, groups, lambda most: max(most, asked))
        return _flagged(data, stop=end, event=counts, layout=layout)

    assert max_events is not None
    pieces = max_events + 1
    targets = jnp.cumsum(jax.random.exponential(key, (pieces, len(end))), axis=0)
    event = targets <= expected[None]
    times = jax.lax.map(lambda target: cohort.time_to_reach(params, log_w, target), targets)
    # Rounding must not put close events out of order.
    stop = jnp.where(event, jnp.minimum(jax.lax.cummax(times), end[None]), end[None])
    names = ("x", "offset", "stratum", "cluster", "level", "z")
    by_row = {name: getattr(data, name) for name in names}

    def on_first_piece(values: Array) -> Array:
        return jnp.pad(values[:, None], ((0, 0), (0, max_events))).ravel()

    def room(most: int) -> int:
        return min(most * pieces, most_affordable(cohort.frailty, most))

    return _flagged(
        data,
        **jax.tree.map(lambda values: jnp.repeat(values, pieces, axis=0), by_row),
        start=jnp.vstack([data.start, stop[:-1]]).T.ravel(),
        stop=stop.T.ravel(),
        event=event.T.ravel().astype(data.event.dtype),
        entry=jax.tree.map(on_first_piece, data.entry),
        follow_up=data.follow_up.replace(enters=on_first_piece(data.follow_up.enters)),
        layout=_with_room(data.layout, [group.split(pieces) for group in groups], room),
        # A row that overflows ends at its last event, which leaves the likelihood valid.
        # The time that it lost stays lost in any further simulation.
        overflow=data.overflow | event[-1].any(),
    )


def _with_room(layout: Layout, groups: Sequence[Group], room: Callable[[int], int]) -> Layout:
    def widened(group: Group) -> Group:
        return group.replace(tiers=tuple(Tier(size, room(most)) for size, most in group.tiers))

    return layout._replace(groups=tuple(map(widened, groups)))


def _flagged(data: Data, overflow: Any = False, **changes: Any) -> Data:
    """The data with these changes, and with whether its layout has room for them."""
    data = dataclasses.replace(data, **changes)
    for group in data.layout.groups:
        for values, room in [
            (data.event, group.room),
            (None if data.upper is None else 1 * jnp.isfinite(data.upper), group.most_intervals),
        ]:
            if values is not None:
                totals = group.blocks.sum(group.gather(values) * (group.period == 0))
                overflow |= jnp.any(totals > room)
    return dataclasses.replace(data, overflow=overflow)
