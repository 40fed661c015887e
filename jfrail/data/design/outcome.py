"""The left-hand side and `entry()`, brought to the one form of `Outcome`."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jfrail.core import limits
from jfrail.core.errors import DataError
from jfrail.data.design.advice import SPLIT
from jfrail.data.design.arrays import Outcome
from jfrail.data.design.columns import MEND, as_numbers, as_truths
from jfrail.data.design.evaluate import Evaluator
from jfrail.data.design.formula import Formula
from jfrail.data.design.functions import needed_columns, used_columns
from jfrail.data.design.subjects import SAME_TIME, previous_rows
from jfrail.data.design.syntax import Node

_AT_ZERO = (
    "An event needs some time at risk: give it a small positive time, such as half the unit of "
    "measurement, or remove the row."
)


def read_outcome(formula: Formula, data: Evaluator) -> Outcome:
    blank = Outcome.blank(formula.kind, np.zeros(len(data.table)))
    if formula.kind == "interval":
        if formula.status:
            read_events(data, formula.status)
        return _interval(blank, data, *formula.response)
    *times, mark = formula.response
    stop = _times(times[-1], data)
    start = _times(times[0], data) if len(times) == 2 else blank.start
    data.refuse(times[0], start > stop, f"is after the stop time {times[-1].label!r}", MEND)
    if formula.kind == "counts":
        counts = _counts(mark, data)
        data.refuse(mark, (counts > 0) & (start == stop), "counts events in no time", MEND)
        return replace(blank, start=start, stop=stop, counts=counts)
    events = read_events(data, mark)
    data.refuse(times[-1], events & (stop == 0), "puts an event at time 0", _AT_ZERO)
    return replace(blank, start=start, stop=stop, events=events.astype(np.int64))


def name_words(node: Node) -> set[str]:
    """The words in a bare column's name: is_censored and isCensored both hold "censored"."""
    words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+", node.label) if node.kind == "name" else []
    return {word.lower() for word in words}


def _times(node: Node, data: Evaluator) -> np.ndarray:
    times = data.finite(node)
    data.refuse(node, times < 0, "is negative", f"Times count from 0. {MEND}")
    return times.copy()


def read_events(data: Evaluator, node: Node) -> np.ndarray:
    if name_words(node) & {"cnsr", "censor", "censored", "censoring", "censure"}:
        raise DataError(
            f"{node.label!r} is named like a censoring flag, but Surv() takes 1 for an event. "
            f"Write {node.text} == 0 if 0 marks an event, or {node.text} == 1 if 1 does."
        )
    values = data.series(node)
    # A factor keeps its column's name, and advice must name what holds the levels.
    return as_truths(values if "note" in values.attrs else values.rename(node.enclosed), True)


def _counts(node: Node, data: Evaluator) -> np.ndarray:
    counts = data.finite(node)
    data.refuse(node, (counts < 0) | (counts % 1 != 0), "is not a whole number, 0 or more", MEND)
    limits.check(limits.CLUSTER_EVENTS, int(counts.max()), f"A row of {node.label!r}")
    return counts.astype(np.int64)


def _interval(blank: Outcome, data: Evaluator, left: Node, right: Node) -> Outcome:
    low, high = data.numbers(left), data.numbers(right)
    for node, values in ((left, low), (right, high)):
        # Only an empty cell is an open end; NaN from arithmetic is a fault.
        undefined = np.isnan(values) & ~data.gaps(needed_columns(node))
        data.refuse(node, undefined, "is undefined", MEND)
    low = np.where(np.isnan(low) | (low == -np.inf), 0.0, low)
    high = np.where(np.isnan(high), np.inf, high)
    open_end = "Mark an open end with an empty cell, or with 0 on the left and inf on the right."
    data.refuse(left, (low < 0) | (low == np.inf), "is negative or infinite", open_end)
    data.refuse(right, high < low, f"is before {left.label!r}", open_end)
    data.refuse(right, high == 0, "puts an event at time 0", _AT_ZERO)
    exact = low == high
    upper = np.where(exact, np.inf, high)
    return replace(blank, stop=low, events=exact.astype(np.int64), upper=upper)


def both_sides_notes(formula: Formula, outcome: Outcome, data: Evaluator) -> Iterator[str]:
    """A covariate that knows how its row ends would predict the end from itself."""
    start = formula.response[0] if formula.kind in ("start_stop", "counts") else None
    used = set(formula.predictor_columns)
    known = set(used_columns(start, formula.entry))
    # The times of a row of counts are those of the visits, which the events do not decide.
    ends = formula.response[{"start_stop": 1, "counts": 2}.get(formula.kind, 0) :]
    names = [name for node in ends for name in _revealed(node, used, known)]
    if formula.kind in ("right", "start_stop"):
        copies = [outcome.stop, outcome.stop - outcome.start, outcome.events]
        for name in sorted(used - known - set(used_columns(*ends))):
            values = data.column(name)
            if values.dtype.kind in "biuf":
                numbers = as_numbers(values)
                if any(_are_same(numbers, x) for x in copies) and values.nunique() > 1:
                    names.append(name)
    if names:
        yield (
            f"The outcome is on both sides of the formula: {names[0]!r} says how or when a row "
            "ends, so a term that uses it finds strong effects where there are none. Use only what "
            f"is known at a row's start. {SPLIT.format(x='x')}"
        )


def _are_same(one: np.ndarray, other: np.ndarray) -> bool:
    return bool((abs(one - other) <= 1e-9 * abs(other)).all())


def _revealed(node: Node, used: set[str], known: set[str]) -> list[str]:
    """In end - begin it is the end; of age + years, either alone may be known beforehand."""
    if node.calls("-", "/", "I", "as.numeric", "difftime"):
        return _revealed(node.children[0], used, known)
    names = [name for name in used_columns(node) if name not in known]
    if node.calls("pmin"):
        return [name for name in names[:1] if name in used]
    return names if used.issuperset(names) else []


def add_entry(
    outcome: Outcome, formula: Formula, data: Evaluator, cluster: np.ndarray
) -> tuple[Outcome, np.ndarray | None]:
    """The outcome with delayed entry, and each row's subject where one is declared."""
    if formula.entry is None:
        return outcome, None
    node, rows = formula.entry, np.arange(len(cluster))
    subject = data.groups(formula.subject)[0] if formula.subject else rows
    earliest = np.full(subject.max() + 1, np.inf)
    np.minimum.at(earliest, subject, _times(node, data))
    entry = earliest[subject]
    start, stop = outcome.start, outcome.stop
    remedy = f"A subject is followed only from its entry on. {MEND}"
    if outcome.kind in ("start_stop", "counts"):
        data.refuse(node, start < entry, "is after the row's start", remedy)
    else:
        start = entry
    if outcome.kind == "interval":
        stop = np.where(stop == 0, entry, stop)
    data.refuse(node, stop < entry, "is after the row's time", remedy)
    too_soon = ((outcome.events > 0) & (stop == entry)) | (outcome.upper <= entry)
    data.refuse(node, too_soon, "is not before the row's event", remedy)
    outcome = replace(outcome, start=start, stop=stop, entry=entry)
    if formula.subject is None:
        return outcome, None
    # Normal effects alone leave no frailty that a subject's rows would have to share.
    shared = np.zeros_like(cluster) if formula.groups and not formula.cluster else cluster
    first = _first_rows(outcome, subject, shared, formula.subject, data)
    return replace(outcome, entry=np.where(first, entry, 0.0)), subject


def _first_rows(
    outcome: Outcome, subject: np.ndarray, cluster: np.ndarray, node: Node, data: Evaluator
) -> np.ndarray:
    """Mark each subject's earliest row, having checked that its rows form one history."""
    previous = previous_rows(outcome, subject)
    follows = previous >= 0
    data.refuse(
        node,
        follows & (cluster != cluster[previous]),
        "puts one subject in two clusters",
        f"Give every subject its own id and one cluster; cluster({node.text}) is the smallest.",
    )
    data.refuse(
        node,
        follows & (outcome.start < outcome.last_time[previous] * (1 - SAME_TIME)),
        "has rows that overlap in time",
        "Give every subject its own id, and start each row no earlier than the last one's stop.",
    )
    return ~follows
