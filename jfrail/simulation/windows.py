"""When each subject is at risk, with whatever the original events decided taken out."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jfrail.design import Design
from jfrail.errors import DataError, ModelError, choices, warn

# Times that were computed may miss each other by a rounding error.
_SAME_TIME = 1e-12


class Windows(NamedTuple):
    """Stretches (start, stop] at risk, in the table's order. Censoring cuts them short."""

    rows: np.ndarray
    """The row of the design whose covariates each one has."""
    subject: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    origin: np.ndarray
    """For each subject, the start of its first window."""
    recurrent: bool


def windows_of(design: Design, recurrent: bool | None, subject: str | None) -> Windows:
    outcome, rows = design.outcome, np.arange(len(design.outcome.start))
    if recurrent not in (None, True, False):
        raise ModelError(f"recurrent must be True, False or None; got {recurrent!r}.")
    if outcome.kind != "start_stop" and recurrent not in (None, outcome.kind == "counts"):
        raise ModelError(f"recurrent={recurrent} needs an outcome Surv(start, stop, event).")
    if outcome.kind in ("right", "interval"):
        return Windows(rows, rows, outcome.start, np.full(len(rows), np.inf), outcome.start, False)

    codes = np.unique(_subjects(design, subject), return_inverse=True)[1]
    order = _in_time(design, codes)
    continues = np.append(False, np.diff(codes[order]) == 0)
    after_event = continues & np.roll(outcome.events[order] > 0, 1)
    if recurrent is None:
        recurrent = outcome.kind == "counts" or bool(after_event.any())

    # A row that only an event of the original data split off goes back into the row before it.
    covariates = design.covariates
    keys = np.column_stack([covariates.x, covariates.offset, covariates.stratum])[order]
    unchanged = np.all(keys == np.roll(keys, 1, axis=0), axis=1)
    opens = ~(after_event & unchanged & _abuts(design, order))
    heads, tails = order[opens], order[np.roll(opens, -1)]
    stop = outcome.stop[tails]
    if not recurrent:
        stop = np.where(np.roll(continues[opens], -1), stop, np.inf)
    back = np.argsort(heads)
    heads, origin = heads[back], outcome.start[order[~continues]]
    return Windows(heads, codes[heads], outcome.start[heads], stop[back], origin, bool(recurrent))


def _in_time(design: Design, groups: np.ndarray) -> np.ndarray:
    return np.lexsort((design.outcome.stop, design.outcome.start, groups))


def _abuts(design: Design, order: np.ndarray) -> np.ndarray:
    """Whether each row, in this order, starts where the one before it stops."""
    start, stop = design.outcome.start[order], design.outcome.stop[order]
    return np.abs(start - np.roll(stop, 1)) <= _SAME_TIME * start


def _overlaps(design: Design, groups: np.ndarray) -> bool:
    order = _in_time(design, groups)
    start, stop = design.outcome.start[order], design.outcome.stop[order]
    return bool(np.any((np.diff(groups[order]) == 0) & (start[1:] < stop[:-1] * (1 - _SAME_TIME))))


def _subjects(design: Design, column: str | None) -> np.ndarray:
    """As declared; else the clusters, if no cluster's rows overlap; else runs of abutting rows."""
    cluster = design.covariates.cluster
    groups = cluster if design.cluster_name else np.zeros_like(cluster)
    if column is not None:
        if column not in design.table:
            raise DataError(f"There is no column {column!r}. {choices(column, design.table)}")
        codes = pd.factorize(design.table[column])[0]
        nested = codes + groups * (codes.max() + 1)
        if codes.min() < 0 or _overlaps(design, nested):
            raise DataError(
                f"{column!r} cannot name the subjects: it is missing in some row, or two rows of "
                "one subject overlap in time. Give every subject its own id."
            )
        return nested
    if design.subject is not None:
        return design.subject
    if design.cluster_name and not _overlaps(design, cluster):
        return cluster
    order = np.argsort(groups, kind="stable")
    opens = ~(_abuts(design, order) & np.append(False, np.diff(groups[order]) == 0))
    start, stop = design.outcome.start, design.outcome.stop
    ends = pd.MultiIndex.from_arrays([groups, stop])
    if pd.MultiIndex.from_arrays([groups, start])[order[opens]].isin(ends).any():
        warn(
            "Some rows start where another row stops, but do not follow it in the table, and were "
            "taken for new subjects. Name the column of subjects with subject=."
        )
    return np.cumsum(opens)[np.argsort(order)]
