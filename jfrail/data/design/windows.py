"""When each subject is at risk, with whatever the original events decided taken out."""

from typing import NamedTuple

import numpy as np

from jfrail.data.design import Design
from jfrail.data.design.subjects import Subjects, abuts, in_time


class Windows(NamedTuple):
    """Stretches (start, stop] at risk, in the table's order. Censoring cuts them short.

    They are on the calendar, with Gaps() too.
    """

    rows: np.ndarray
    """The row of the design whose covariates each one has."""
    subject: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    origin: np.ndarray
    """For each subject, the start of its first window."""
    recurrent: bool


def split_off(design: Design, codes: np.ndarray, events: np.ndarray) -> np.ndarray:
    """Which rows only one of these events parts from their subject's row before."""
    outcome, covariates = design.outcome.on_calendar(), design.covariates
    order, found = in_time(outcome, codes), np.empty(len(codes), bool)
    after_event = np.append(False, np.diff(codes[order]) == 0) & np.roll(events[order] > 0, 1)
    parts = [covariates.x, covariates.offset, covariates.stratum, covariates.level, covariates.z]
    keys = np.column_stack([part for part in parts if part is not None])[order]
    unchanged = np.all(keys == np.roll(keys, 1, axis=0), axis=1)
    found[order] = after_event & unchanged & abuts(outcome, order)
    return found


def windows_of(design: Design, subjects: Subjects, joined: np.ndarray | None = None) -> Windows:
    """The `joined` rows go back into the row before them: by default, those that are split off."""
    outcome, rows = design.outcome.on_calendar(), np.arange(len(design.outcome.start))
    if outcome.kind in ("right", "interval"):
        return Windows(rows, rows, outcome.start, np.full(len(rows), np.inf), outcome.start, False)

    codes, recurrent = subjects.codes, subjects.recurrent
    order = in_time(outcome, codes)
    continues = np.append(False, np.diff(codes[order]) == 0)
    joined = split_off(design, codes, outcome.events) if joined is None else joined
    opens = ~(joined[order] & continues)
    heads, tails = order[opens], order[np.roll(opens, -1)]
    stop = outcome.stop[tails]
    if not recurrent:
        stop = np.where(np.roll(continues[opens], -1), stop, np.inf)
    back = np.argsort(heads)
    heads, origin = heads[back], outcome.start[order[~continues]]
    return Windows(heads, codes[heads], outcome.start[heads], stop[back], origin, recurrent)
