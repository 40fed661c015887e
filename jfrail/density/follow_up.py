"""Simulated outcomes in arrays of fixed shape: what follow-up sees of the event times."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfrail.core.arrays import added, namespace
from jfrail.core.parts import Params, Part
from jfrail.data.design import Outcome
from jfrail.data.design.subjects import Subjects, previous_rows
from jfrail.density.data import Data
from jfrail.density.layout import Tier
from jfrail.density.likelihood import most_affordable
from jfrail.density.simulation import Cohort
from jfrail.frailty.base import Frailty
from jfrail.frailty.numerics.variates import poisson_variate


class FollowUp(Part):
    """When rows would be at risk, in calendar time, if no event or censoring ended that."""

    initial: Any = None
    """With several outcomes, the state in which each subject begins."""
    is_later: Any = None
    """Which rows are at risk in another state than that, so that an event sets their start."""
    opens: Any = None
    """The earliest start of such a row."""
    obstacle: str = ""
    """Why these data cannot be simulated, if they cannot."""

    def __init__(self, outcome: Outcome, subjects: Subjects) -> None:
        self.subject, self.recurrent, self.doubtful = subjects
        rows = np.arange(len(subjects.codes))
        previous = previous_rows(outcome, subjects.codes)
        self.enters = (previous < 0) | (outcome.entry > 0)
        self.following = np.full(len(rows), -1)
        self.following[previous[previous >= 0]] = rows[previous >= 0]
        self.pause = np.maximum(outcome.start[self.following] - outcome.stop, 0)
        self.horizon = np.asarray(outcome.last_time.max())

    def ends(self, start: Array) -> Array:
        """From the starts, which may have been replaced, and which no simulation moves."""
        return jnp.where(self.following < 0, jnp.inf, start[self.following] - self.pause)

    def split(self, pieces: int) -> "FollowUp":
        """For data whose every row is replaced by so many rows in a run."""
        by_row = {name: getattr(self, name) for name in ("subject", "is_later", "opens")}
        onward = jnp.where(self.following < 0, -1, self.following * pieces)
        following = 1 + jnp.arange(len(onward) * pieces, dtype=onward.dtype)
        lasts = slice(pieces - 1, None, pieces)
        return self.replace(
            **jax.tree.map(lambda values: jnp.repeat(values, pieces), by_row),
            enters=_on_first_piece(self.enters, pieces),
            following=following.at[lasts].set(onward),
            pause=jnp.zeros(len(following), self.pause.dtype).at[lasts].set(self.pause),
        )


def _on_first_piece(values: Any, pieces: int) -> Array:
    return jnp.pad(values[:, None], ((0, 0), (0, pieces - 1))).ravel()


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
    """The only outcome of a model, where a subject has one event at most."""
    (key, visit_key), subject = jax.random.split(key), data.follow_up.subject

    def earliest(values: Array) -> Array:
        return jax.ops.segment_min(values, subject, len(subject))[subject]

    end = jnp.maximum(data.start, jnp.minimum(data.follow_up.ends(data.start), earliest(censoring)))
    times = cohort.event_times(params, key)
    first = earliest(jnp.where(times > end, jnp.inf, times))
    return ended(visit_key, data, first, end, visits)


def ended(key: Array, data: Data, first: Array, end: Array, visits: Any) -> Data:
    """By its subject's `first` event or else at its `end`. Later rows remain, with no length."""
    if data.upper is None:
        stop = jnp.maximum(data.start, jnp.minimum(end, first))
        event = (stop == first) & (stop > data.start) & jnp.isfinite(stop)
        return dataclasses.replace(data, stop=stop, event=event.astype(data.event.dtype))
    shares = jax.random.uniform(key, (visits - 1, len(end))) if isinstance(visits, int) else None
    stop, upper = bracket(first, data.start, end, visits, shares)
    stop = jnp.where(jnp.isnan(first) | ~jnp.isfinite(end), jnp.nan, stop)
    return dataclasses.replace(data, stop=stop, upper=upper, event=jnp.zeros_like(data.event))


def recurrent_events(
    key: Array, cohort: Cohort, params: Params, log_w: Array, data: Data, end: Array, pieces: int
) -> Data:
    """Counts keep their rows. A start-stop row becomes so many `pieces`, most with no length."""
    expected = cohort.cumulative(params, log_w, data.start, end)
    end = jnp.where(jnp.isnan(expected), jnp.nan, end)
    if data.counted:
        counts = jnp.minimum(poisson_variate(key, expected), 2**24).astype(data.event.dtype)
        return dataclasses.replace(data, stop=end, event=counts)
    targets = jnp.cumsum(jax.random.exponential(key, (pieces, len(end))), axis=0)
    event = targets <= expected[None]
    times = jax.lax.map(lambda target: cohort.time_to_reach(params, log_w, target), targets)
    # Rounding must not put close events out of order.
    stop = jnp.where(event, jnp.minimum(jax.lax.cummax(times), end[None]), end[None])
    return in_pieces(data, event, start=jnp.vstack([data.start, stop[:-1]]), stop=stop)


def in_pieces(data: Data, event: Array, **times: Array) -> Data:
    """Each row as a run of rows. The arguments are shaped (piece, row)."""
    pieces, names = len(event), ("x", "offset", "stratum", "cluster", "level", "z")
    by_row = {name: getattr(data, name) for name in names}
    groups = tuple(group.split(pieces) for group in data.layout.groups)
    columns = jax.tree.map(lambda values: jnp.repeat(values, pieces, axis=0), by_row)
    return dataclasses.replace(
        data,
        **columns | {name: values.T.ravel() for name, values in times.items()},
        event=event.T.ravel().astype(data.event.dtype),
        entry=jax.tree.map(lambda entry: _on_first_piece(entry, pieces), data.entry),
        follow_up=data.follow_up.split(pieces),
        layout=data.layout._replace(groups=groups),
        # A row that overflows ends at its last event, which leaves the likelihood valid.
        overflow=data.overflow | event[-1].any(),
    )


def with_room(data: Sequence[Data], frailty: Frailty, max_events: int | None) -> list[Data]:
    """Simulated outcomes with room for their events, and with whether that is enough."""
    recurring = [own for own in data if own.follow_up.recurrent]
    is_split = any(not own.counted for own in recurring)

    def room(most: int) -> int:
        asked = min((max_events or 0) * any(x.counted for x in recurring), frailty.largest_cluster)
        if is_split and max_events:
            most = min(most * (max_events + 1), most_affordable(frailty, most))
        return max(most, asked)

    def widened(own: Data) -> Data:
        groups = (
            group.replace(tiers=tuple(Tier(size, room(most)) for size, most in group.tiers))
            for group in own.layout.groups
        )
        return dataclasses.replace(own, layout=own.layout._replace(groups=tuple(groups)))

    def totals(group: Any, values: Array) -> Array:
        return group.blocks.sum(group.gather(values) * (group.period == 0))

    data, lacking = [widened(own) for own in data], jnp.asarray(False)
    for groups in zip(*(own.layout.groups for own in data), strict=True):
        pairs = list(zip(groups, data, strict=True))
        lacking |= jnp.any(added(totals(x, own.event) for x, own in pairs) > groups[0].room)
        for group, own in pairs:
            if own.upper is not None:
                lacking |= jnp.any(
                    totals(group, 1 * jnp.isfinite(own.upper)) > group.most_intervals
                )
    # The time that a split row lost stays lost in any further simulation, and so does its flag.
    kept = [own.overflow if own.follow_up.recurrent and not own.counted else False for own in data]
    return [
        dataclasses.replace(own, overflow=lacking | x) for own, x in zip(data, kept, strict=True)
    ]
