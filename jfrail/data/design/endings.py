"""Outcomes that end others in the data, although nothing declares that they do."""

import shlex
from collections.abc import Iterator

import numpy as np

from jfrail.core.errors import some
from jfrail.data.design.records import Record, Records, is_before, subject_count

# Follow-up does not stop at so many events by chance.
_ENOUGH = 8
_NEARLY_ALL = 0.9


def undeclared_notes(records: Records) -> Iterator[str]:
    count, ending, partial = subject_count(records), [], []
    for name, own in records.items():
        if own.moves or np.bincount(own.subject, own.outcome.events).max() != 1:
            continue
        tallies = {key: _stops(own, x, count) for key, x in records.items() if key != name}
        ended = {key: n for key, (n, of) in tallies.items() if n >= _NEARLY_ALL * of}
        if not any(ended.values()):
            continue
        if len(ended) == len(tallies):
            ending.append((name, max(ended.values())))
        else:
            partial += [(name, key) for key, n in ended.items() if n >= _ENOUGH]
    harm = "predictions let subjects go on having events afterwards, and overstate them"
    if partial:
        name, other = partial[0]
        yield (
            f"Time at risk of {other!r} seems to end with {name!r}, but nothing declares that, so "
            f"{harm}. If {name!r} leads to another state, give each outcome's two states with "
            "transitions= (in the command, --transition)."
        )
    elif any(n >= _ENOUGH for _, n in ending):
        found = [name for name, _ in ending]
        names = [name for name, own in records.items() if own.moves or name in found]
        options = " ".join(f"--terminal {shlex.quote(name)}" for name in names)
        yield (
            f"Follow-up for the other outcomes stops at all or nearly all the events of "
            f"{some([*map(repr, found)])}, but nothing declares that they end it, so {harm}. If "
            f"they do{', as competing causes' * (len(names) == len(records))}, pass "
            f"terminal={names if names[1:] else names[0]!r} (in the command, {options})."
        )


def _stops(own: Record, other: Record, count: int) -> tuple[int, int]:
    """How many events have no time at risk of `other` after them, and how many could have."""
    event = own.by_subject(np.fmin, np.where(own.outcome.events, own.outcome.stop, np.nan), count)
    theirs = other.outcome
    last = other.by_subject(np.fmax, theirs.last_time, count)
    # Rows that close with their own event would have stopped anyway.
    has_event = (theirs.events > 0) | theirs.bracketed
    closed = other.by_subject(np.fmax, np.where(has_event, theirs.last_time, np.nan), count)
    is_open = ~np.isnan(last) & (closed != last)
    # So would a follow-up that is short for everybody.
    usual = last[is_open & np.isnan(event)]
    is_due = ~is_before(last, event) | (event < (np.median(usual) if len(usual) else 0))
    could = is_open & ~np.isnan(event) & is_due
    return int(np.sum(could & ~is_before(event, last))), int(could.sum())
