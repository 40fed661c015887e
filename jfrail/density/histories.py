"""Whole histories of one outcome or of several, simulated in arrays of fixed shape."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jfrail.core.parts import Params
from jfrail.data.design.states import States
from jfrail.density.data import Data
from jfrail.density.follow_up import ended, in_pieces, one_event, recurrent_events, with_room
from jfrail.density.pure_options import Censoring
from jfrail.density.simulation import Cohort, log_frailties, passage


def simulated(
    key: Array,
    cohorts: Sequence[Cohort],
    states: States,
    params: Params,
    data: Sequence[Data],
    censoring: Censoring,
    visits: Any,
    max_events: int | None,
) -> list[Data]:
    """The data with new frailties and outcomes. The sequences run over the outcomes."""
    own, cohort, pieces = data[0], cohorts[0], (max_events or 0) + 1
    if own.follow_up.initial is not None or own.origin is not None:
        ends = _ends(data, censoring)
        found = _histories(key, cohorts, states, params, data, ends, visits, pieces)
        return with_room(found, cohort.frailty, max_events)
    given = censoring.otherwise if censoring.by_row[0] is None else censoring.by_row[0]
    ends = jnp.broadcast_to(given, own.stop.shape)
    if own.follow_up.recurrent:
        frailty_key, key = jax.random.split(key)
        log_w = cohort.log_frailties(params, frailty_key)
        ends = jnp.maximum(own.start, jnp.minimum(own.stop, ends))
        own = recurrent_events(key, cohort, params, log_w, own, ends, pieces)
    else:
        own = one_event(key, cohort, params, own, ends, visits)
    return with_room([own], cohort.frailty, max_events)


def _ends(data: Sequence[Data], censoring: Censoring) -> Array:
    """A subject is followed until the earliest time that any of its rows is given."""
    initial = data[0].follow_up.initial
    count = len(data[0].stop if initial is None else initial)
    ends, is_given = jnp.full(count, jnp.inf), jnp.zeros(count, bool)
    for own, times in zip(data, censoring.by_row, strict=True):
        if times is not None:
            subject = own.follow_up.subject
            ends, is_given = ends.at[subject].min(times), is_given.at[subject].set(True)
    return jnp.where(is_given, ends, censoring.otherwise)


class _Spans(NamedTuple):
    """By row, in calendar time."""

    start: Array
    stop: Array
    zero: Array
    """When the baseline's clock reads 0, until the subject's first event."""


def _spans(data: Data, entered: Array, ends: Array, is_open: bool) -> _Spans:
    """`entered` and `ends` are by subject. If `is_open`, a last row runs on until that end."""
    follow_up, subject = data.follow_up, data.follow_up.subject
    origin = jnp.zeros_like(data.start) if data.origin is None else data.origin
    opens, entered = origin + data.start, entered[subject]
    zero = jnp.zeros_like(origin)
    if follow_up.is_later is not None:
        opens = jnp.where(follow_up.is_later, follow_up.opens, opens)
        if data.origin is not None:
            zero = jnp.where(follow_up.is_later, entered, zero)
    closes = follow_up.ends(opens) if is_open else origin + data.stop
    start = jnp.maximum(opens, entered)
    stop = jnp.maximum(start, jnp.minimum(closes, ends[subject]))
    # A row whose state is never entered waits at time 0, with no length.
    return _Spans(*(jnp.where(jnp.isposinf(start), 0.0, own) for own in (start, stop, zero)))


def _times(key: Array, cohort: Cohort, params: Params, log_w: Array, spans: _Spans) -> Array:
    """Each row's first event within its span, or infinity."""
    start, stop, zero = spans
    targets = jax.random.exponential(key, start.shape)
    times = zero + cohort.replace(start=start - zero).time_to_reach(params, log_w, targets)
    # Rounding must not put an event at the very start of its time at risk.
    times = jnp.maximum(times, start * (1 + 4 * jnp.finfo(times.dtype).eps))
    return jnp.where((times > stop) | (stop == start), jnp.inf, times)


def _renewals(
    key: Array, cohort: Cohort, params: Params, log_w: Array, data: Data, spans: _Spans, size: Any
) -> Data:
    """Events that each restart the clock. `size` holds the numbers of pieces and of subjects."""
    (pieces, count), subject, rows = size, data.follow_up.subject, jnp.arange(len(data.stop))

    def step(state: Any) -> Any:
        _, key, zero, filled, stops, zeros = state
        key, own = jax.random.split(key)
        start = jnp.maximum(spans.start, zero)
        stop = jnp.where(filled < pieces, jnp.maximum(start, spans.stop), start)
        times = _times(own, cohort, params, log_w, _Spans(start, stop, zero))
        first = jax.ops.segment_min(times, subject, count)[subject]
        # A subject with no further event is done, and must not get another try.
        seen, is_done = jnp.isfinite(first) & (times == first), ~jnp.isfinite(first)
        stops = stops.at[jnp.where(seen, filled, pieces), rows].set(first, mode="drop")
        is_after = (jnp.arange(pieces)[:, None] > filled[None]) & seen[None]
        zeros = jnp.where(is_after | (first <= spans.start)[None], first[None], zeros)
        filled = jnp.where(is_done, pieces, filled + seen)
        return seen.any(), key, jnp.where(is_done, zero, first), filled, stops, zeros

    zeros, filled = jnp.tile(spans.zero, (pieces, 1)), jnp.zeros(len(rows), int)
    first = (jnp.asarray(True), key, spans.zero, filled, jnp.full_like(zeros, jnp.inf), zeros)
    is_endless = ~jnp.isfinite(spans.stop)
    *_, stops, zeros = jax.lax.while_loop(lambda state: state[0], step, first)
    event = jnp.isfinite(stops)
    stops = jnp.where(event, stops, spans.stop[None])
    starts = jnp.vstack([spans.start, stops[:-1]])
    is_undefined = is_endless | jnp.isnan(_times(key, cohort, params, log_w, spans))
    stops = jnp.where(is_undefined[None], jnp.nan, stops)
    return in_pieces(data, event, start=starts - zeros, stop=stops - zeros, origin=zeros)


def _histories(
    key: Array,
    cohorts: Sequence[Cohort],
    states: States,
    params: Params,
    data: Sequence[Data],
    ends: Array,
    visits: Any,
    pieces: int,
) -> list[Data]:
    """Where events compete or restart a clock. `ends` is by subject."""
    frailty_key, *keys = jax.random.split(key, 1 + 2 * len(data))
    log_w, count = log_frailties(cohorts, params, frailty_key), len(ends)

    def first_event(place: int, entered: Array, ends: Array = ends) -> Array:
        own, cohort = data[place], cohorts[place]
        times = _times(keys[place], cohort, params, log_w, _spans(own, entered, ends, True))
        times = jnp.where(jnp.isnan(log_w).any(axis=1)[cohort.cluster], jnp.nan, times)
        return jax.ops.segment_min(times, own.follow_up.subject, count)

    initial = data[0].follow_up.initial
    initial = jnp.zeros(count, int) if initial is None else initial
    moves, found = passage(states, initial, jnp.zeros(count), first_event), []
    for place, (cohort, own, source) in enumerate(zip(cohorts, data, states.source, strict=True)):
        entered, end = moves.entered[source], jnp.minimum(ends, moves.left[source])
        recurs, key = own.follow_up.recurrent, keys[len(data) + place]
        start, stop, zero = spans = _spans(own, entered, end, bool(moves.events) or not recurs)
        if recurs and own.origin is not None:
            own = _renewals(key, cohort, params, log_w, own, spans, (pieces, count))
        elif recurs:
            own = recurrent_events(key, cohort, params, log_w, own, stop, pieces)
        else:
            first = moves.events[place] if states.moves(place) else first_event(place, entered, end)
            own = dataclasses.replace(own, start=start)
            own = ended(key, own, first[own.follow_up.subject], stop, visits)
            if own.origin is not None:
                own = dataclasses.replace(
                    own, start=start - zero, stop=own.stop - zero, origin=zero
                )
        found.append(own)
    return found
