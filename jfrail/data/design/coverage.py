"""Notes on time at risk that is possible, but would mislead a fit of several outcomes."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from jfrail.data.design.checks import idle_notes, sudden_note
from jfrail.data.design.order import Paths
from jfrail.data.design.records import Record, Records, is_before, subject_count
from jfrail.data.design.states import States
from jfrail.data.design.subjects import previous_rows

# A smaller share of the time at risk cannot move a fit by much.
_NOTABLE = 0.01
# So many events are not all absent by chance.
_EXPECTED = 15


def instant_notes(name: str, records: Records, source: int, states: States) -> Iterator[str]:
    """Of rows of no length, unless another row or outcome explains them."""
    own = records[name]
    outcome = own.outcome
    if (outcome.stop > outcome.start).all():
        return
    scale = max(other.outcome.stop.max(initial=0) for other in records.values()) or 1.0

    def moments(record: Record) -> pd.MultiIndex:
        # Times that were computed may miss each other by a rounding error.
        return pd.MultiIndex.from_arrays([record.subject, (record.outcome.stop / scale).round(11)])

    ends, others_event = np.zeros((2, len(own.subject)), bool)
    for other in records.values():
        theirs, lasts = moments(other), other.outcome.stop > other.outcome.start
        ends |= moments(own).isin(theirs[lasts])
        if other is not own:
            others_event |= moments(own).isin(theirs[other.outcome.events > 0])
    if (sudden := (outcome.events > 0) & (outcome.start == outcome.stop) & ~ends).any():
        yield sudden_note(own.rows(sudden))
    if states.is_initial(source):
        # A subject who is first seen in a later state has no time in this one.
        later = [x for x, at in zip(records.values(), states.source, strict=True) if at != source]
        elsewhere = np.concatenate([[], *(x.subject[~x.outcome.idle] for x in later)])
        idle = outcome.idle & ~others_event & ~np.isin(own.subject, elsewhere)
        yield from idle_notes(outcome, idle, own.data.table.index)


def recurs(record: Record) -> bool:
    """Whether subjects stay at risk after an event."""
    if record.outcome.kind == "counts" or record.parsed.gaps:
        return True
    return bool(_after_an_event(record).any())


def _after_an_event(record: Record) -> np.ndarray:
    active = ~record.outcome.idle
    outcome, found = record.outcome.take(active), np.zeros(len(active), bool)
    previous = previous_rows(outcome, record.subject[active])
    found[active] = (previous >= 0) & (outcome.events[previous] > 0)
    return found


def follow_up_notes(records: Records, states: States, paths: Paths) -> Iterator[str]:
    names, count = list(records), subject_count(records)
    for place, (name, own) in enumerate(records.items()):
        source = states.source[place]
        exits = [k for k in states.moving if states.source[k] == source]
        for other in (names[k] for k in exits if k != place):
            yield from _uncovered(name, own, other, records[other], count)
            if own.moves and own.outcome.entry.any() > records[other].outcome.entry.any():
                yield (
                    f"{name!r} has entry() and {other!r} has not, although a subject who enters "
                    f"has had neither. Add the same entry() to the formula of {other!r}."
                )
        if exits and not own.moves:
            yield from _cut_short(name, own, names[exits[0]], records[names[exits[0]]], count)
            yield from _never_twice(name, own)
    yield from _not_followed(records, states, paths)


def _uncovered(name: str, own: Record, ending: str, other: Record, count: int) -> Iterator[str]:
    """To be at risk of one outcome, a subject must be known not to have had one that ends it."""
    outcome, active = own.outcome, ~own.outcome.idle
    first = other.by_subject(np.fmin, other.outcome.start, count)[own.subject]
    last = other.by_subject(np.fmax, other.outcome.stop, count)[own.subject]
    if (absent := active & np.isnan(last)).any():
        yield (
            f"Some subjects are at risk of {name!r}, in {own.rows(absent)}, but have no time at "
            f"risk of {ending!r}. That is right only if they cannot have it. Otherwise its hazard "
            "is overstated: add their rows, censored where their follow-up ends."
        )
    inside = np.clip(outcome.stop, first, last) - np.clip(outcome.start, first, last)
    outside = np.nan_to_num(outcome.stop - outcome.start - inside)
    if outside.sum() > _NOTABLE * np.sum(outcome.stop - outcome.start):
        rows = active & (is_before(outcome.start, first) | is_before(last, outcome.stop))
        yield (
            f"Subjects are at risk of {name!r} at times when they are not followed for "
            f"{ending!r}, in {own.rows(rows)}. They cannot have had {ending!r} then, so its "
            "hazard may be overstated. Give it the same follow-up, in the same unit of time."
        )


def _cut_short(name: str, own: Record, ending: str, other: Record, count: int) -> Iterator[str]:
    """Follow-up for death may well be the longer, unless events decided where the other ends."""
    outcome = own.outcome
    last = own.by_subject(np.fmax, outcome.last_time, count)
    end = other.by_subject(np.fmax, other.outcome.stop, count)
    events = np.bincount(own.subject, outcome.total_events, count)
    absent = np.isnan(last) & ~np.isnan(end)
    if absent.any() and events[~np.isnan(last)].all():
        yield (
            f"Every subject in the rows of {name!r} has that event, and those who have none seem "
            f"to be left out: see {other.rows(absent[other.subject])} of {ending!r}. That "
            "overstates its hazard. Add their time at risk, as censored rows."
        )
    closing = (outcome.events > 0) & (outcome.stop == last[own.subject])
    is_the_rule = closing.sum() > 0.9 * np.count_nonzero(events)
    closing &= is_before(outcome.stop, end[own.subject])
    if is_the_rule and closing.sum() > 2 and recurs(own):
        yield (
            f"The rows of {name!r} stop at a subject's last event, although follow-up for "
            f"{ending!r} goes on, in {own.rows(closing)}. That overstates its hazard. Add a "
            "censored row from the last event to the end of follow-up."
        )
    ratios = (last / end)[(events == 0) & (last > 0) & (end > 0)]
    if len(ratios) > 4 and ratios.max() < 0.2 and np.ptp(ratios) < 0.1 * ratios.max():
        yield (
            f"Follow-up for {ending!r} is about {1 / np.median(ratios):.3g} times as long as for "
            f"{name!r} in every subject. Give both in the same unit of time."
        )


def _never_twice(name: str, own: Record) -> Iterator[str]:
    outcome, after = own.outcome, _after_an_event(own)
    length = outcome.stop - outcome.start
    is_surprising = length[after].sum() * outcome.events.sum() > _EXPECTED * length[~after].sum()
    if is_surprising and not outcome.events[after].any():
        yield (
            f"No subject has {name!r} twice, yet they stay at risk of it after the first, in "
            f"{own.rows(after)}. If it can happen only once, that understates its hazard: "
            "give it a table without those rows, or use the transitions option."
        )


def _not_followed(records: Records, states: States, paths: Paths) -> Iterator[str]:
    """A few subjects are last seen just as they enter a state, but not many."""
    for state in sorted(set(states.source)):
        entered = ~np.isnan(paths.entered[state])
        lost = entered.copy()
        for own, source in zip(records.values(), states.source, strict=True):
            if source == state:
                lost[own.subject[~own.outcome.idle]] = False
        if lost.sum() > max(2, 0.1 * entered.sum()):
            ways_in = [
                x for x, to in zip(records.values(), states.target, strict=True) if to == state
            ]
            own = max(ways_in, key=lambda x: lost[x.subject] @ x.outcome.events)
            yield (
                f"{lost.sum():,} of the {entered.sum():,} subjects who enter the state "
                f"{states.names[state]!r} have no time at risk in it, such as those of "
                f"{own.rows(lost[own.subject] & (own.outcome.events > 0))}. If they were followed "
                "further, add their rows, the censored ones too."
            )
