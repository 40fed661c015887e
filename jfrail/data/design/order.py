"""Each subject's path through the states, and the rows that no path can have."""

from typing import NamedTuple, NoReturn

import numpy as np
from jaxtyping import Float

from jfrail.core.errors import DataError, suggestion
from jfrail.data.design.identify import NAME_THEM
from jfrail.data.design.records import (
    Record,
    Records,
    about,
    is_before,
    overlapping_rows,
    subject_count,
)
from jfrail.data.design.states import States

_OWN_ROWS = (
    "Give each transition only the time spent in the state that it leaves: in a table of its own, "
    "or with start = stop and no event for a subject who was never there."
)


class Paths(NamedTuple):
    """When each subject's events took it into each state and out of it, or NaN."""

    entered: Float[np.ndarray, "state subject"]
    left: Float[np.ndarray, "state subject"]


def check_order(records: Records, states: States) -> Paths:
    """`records` are on the calendar, and in the order of the outcomes of `states`."""
    for name, own in records.items():
        if (rows := overlapping_rows(own.outcome, own.subject)).any():
            remedy = "Remove any row that is given twice, and start each where the last stopped."
            if own.outcome.kind in ("right", "interval"):
                remedy = (
                    "This form takes one row for each subject. For several, write "
                    "Surv(start, stop, event), or Gaps(start, stop, event) for the times between "
                    "events, or give the outcome a table of its own."
                )
            _refuse(name, own, rows, "A subject's rows overlap in time", remedy)
    paths = _paths(records, states)
    for (name, own), source in zip(records.items(), states.source, strict=True):
        _check_within_stay(name, own, source, records, states, paths)
    _check_entered(records, states, paths)
    return paths


def _refuse(name: str, own: Record, rows: np.ndarray, fault: str, remedy: str) -> NoReturn:
    if own.parsed.subject is None and np.bincount(own.subject).max() > 1:
        remedy += f" If the rows are of different subjects, {NAME_THEM}."
    with about(name):
        raise DataError(f"{fault}: see {own.response} in {own.rows(rows)}. {remedy}")


def _paths(records: Records, states: States) -> Paths:
    entered, left = np.full((2, len(states.names), subject_count(records)), np.nan)
    way_out, names = np.zeros(left.shape, int), list(records)
    for place in states.moving:
        name, source = names[place], states.source[place]
        own = records[name]
        subject, stop, events = own.subject, own.outcome.stop, own.outcome.events > 0
        if (rows := events & (np.bincount(subject, events)[subject] > 1)).any():
            remedy = "It can happen only once: mark it on the subject's last row alone."
            _refuse(name, own, rows, f"A subject has {name!r} more than once", remedy)
        if (rows := events & ~np.isnan(left[source, subject])).any():
            other, state = names[way_out[source, subject[rows][0]]], states.names[source]
            together = np.isclose(stop[rows], left[source, subject[rows]], 1e-12, 0).all()
            _refuse(
                name,
                own,
                rows,
                f"A subject has both {other!r} and {name!r}{' at once' * bool(together)}, but can "
                f"leave the state {state!r} only once",
                "Keep the event that came first, and censor the other at that time. An event "
                "that follows another is a transition from the state that the first leads to.",
            )
        left[source, subject[events]], way_out[source, subject[events]] = stop[events], place
        entered[states.target[place], subject[events]] = stop[events]
    return Paths(entered, left)


def _check_within_stay(
    name: str, own: Record, source: int, records: Records, states: States, paths: Paths
) -> None:
    outcome, state, active = own.outcome, states.names[source], ~own.outcome.idle
    if (rows := active & is_before(paths.left[source, own.subject], outcome.last_time)).any():
        subject = own.subject[rows][0]
        ending = next(
            other
            for place, (other, theirs) in enumerate(records.items())
            if place in states.moving and states.source[place] == source
            if theirs.outcome.events[theirs.subject == subject].any()
        )
        what = "has an event" if outcome.total_events[rows].any() else "is at risk"
        _refuse(
            name,
            own,
            rows,
            f"A subject {what} after {ending!r} has ended its time in the state {state!r} (the "
            f"first at {paths.left[source, subject]:.12g})",
            "End its rows then, and check that all outcomes use one unit and origin of time.",
        )
    if (rows := active & is_before(outcome.start, paths.entered[source, own.subject])).any():
        _refuse(
            name,
            own,
            rows,
            f"A subject is at risk before it enters the state {state!r} (the first enters at "
            f"{paths.entered[source, own.subject[rows][0]]:.12g})",
            "Start its rows then, with Surv(start, stop, event) on the same clock as the other "
            f"outcomes. Gaps() with the same times restarts the clock there. {_OWN_ROWS}",
        )


def _check_entered(records: Records, states: States, paths: Paths) -> None:
    """A subject may be first seen in any state, but gets to any other by a transition."""
    began = np.full(paths.left.shape[1], -1)
    pairs = zip(records.items(), states.source, strict=True)
    for (name, own), source in sorted(pairs, key=lambda pair: pair[1]):
        appears = ~own.outcome.idle & np.isnan(paths.entered[source, own.subject])
        if (rows := appears & ~np.isin(began[own.subject], (-1, source))).any():
            what = "has an event" if own.outcome.events[rows].any() else "is at risk"
            state, first = states.names[source], states.names[began[own.subject[rows][0]]]
            remedy = (
                "If it did enter that state, add the transition. If not, set start = stop with no "
                "event in these rows, or leave them out of this outcome's own table. Then either "
                f"leave the subject censored where its time in {first!r} now ends, or extend that "
                "time to the end of its follow-up, with any event there, which assumes that it "
                "made no transition in between."
            )
            if states.is_initial(source):
                near = suggestion(state, (x for x in states.names if x != state))
                remedy = f"No outcome in transitions leads to {state!r}. {near or 'Add one.'}"
            _refuse(
                name,
                own,
                rows,
                f"A subject {what} in the state {state!r}, but began in {first!r} and has no "
                "transition to it",
                remedy,
            )
        began[own.subject[appears]] = source
