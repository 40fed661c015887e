"""Which rows are one subject's, and whether its events recur."""

from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np
import pandas as pd

from jfrail.core.errors import DataError, ModelError, choices, warn
from jfrail.data.design.arrays import Outcome

if TYPE_CHECKING:
    from jfrail.data.design.build import Design

# Times that were computed may miss each other by a rounding error.
SAME_TIME = 1e-12

History = Literal["single", "split", "recurrent"]
"""A row is a subject's whole time to one event, or part of it, or events recur."""


class Subjects(NamedTuple):
    codes: np.ndarray
    """Each row's subject, numbered from 0."""
    recurrent: bool
    doubtful: bool = False
    """Whether the rows could well be put together in another way."""

    def warn_if_doubtful(self, remedy: str = "Sort the table by subject and time.") -> None:
        if self.doubtful:
            warn_of_guess(remedy)

    def first_rows(self, outcome: Outcome) -> np.ndarray:
        return np.flatnonzero(previous_rows(outcome, self.codes) < 0)


def warn_of_guess(remedy: str) -> None:
    warn(
        "Some rows start where another row stops, and it is not clear whether they continue its "
        f"subject, so the subjects are a guess. {remedy}"
    )


def subjects_of(
    design: "Design", column: str | None = None, recurrent: bool | None = None
) -> Subjects:
    """As declared; else the clusters, if no cluster's rows overlap; else chains of rows."""
    outcome, cluster = design.outcome.on_calendar(), design.covariates.cluster
    if recurrent not in (None, True, False):
        raise ModelError(f"recurrent must be True, False or None; got {recurrent!r}.")
    if outcome.kind != "start_stop" and recurrent not in (None, outcome.kind == "counts"):
        raise ModelError(f"recurrent={recurrent} needs an outcome Surv(start, stop, event).")
    if outcome.kind in ("right", "interval"):
        return Subjects(np.arange(len(cluster)), False)

    level, is_grouped = design.covariates.level, bool(design.cluster_name or design.groupings)
    groups = cluster if design.cluster_name else np.zeros_like(cluster)
    if level is not None and not design.cluster_name:
        groups = level[:, grouping_of_subjects(outcome, level)]
    codes = design.subject if column is None else _named(design, column, groups)
    return subjects_within(outcome, groups, is_grouped, codes, recurrent)


def subjects_within(
    outcome: Outcome,
    groups: np.ndarray,
    is_grouped: bool,
    codes: np.ndarray | None = None,
    recurrent: bool | None = None,
) -> Subjects:
    """Of start-stop rows on the calendar. `groups` hold whole subjects, and `codes` name them."""
    events, overlapping = int(outcome.events.sum()), overlaps(outcome, groups)
    # The less sure the subjects, the more events must be followed by a row to rule out chance.
    guessed = np.zeros(len(groups), bool)
    if codes is not None:
        # A row that is only there for another outcome's event does not make this one recur.
        previous, needed = np.where(outcome.idle, -1, previous_rows(outcome, codes)), 1
    elif is_grouped and not overlapping:
        codes, previous, needed = groups, previous_rows(outcome, groups), 2 if events > 1 else 1
    else:
        previous, needed = _previous_in_table(outcome, groups), max(2, (events + 1) // 2)
        later, earlier = _loose_ends(outcome, groups, previous)
        guessed[later] = overlapping
        # Among all the rows of a table, equal times say nothing.
        if is_grouped or not overlapping:
            previous[later] = earlier

    after_event = (previous >= 0) & (outcome.events[previous] > 0)
    recurs = outcome.kind == "counts" or bool(after_event.sum() >= needed)
    doubtful = False
    if after_event.any() and not (recurs or recurrent):
        # Another subject came in just as this one failed.
        previous[after_event], guessed[after_event] = -1, False
        codes, doubtful = None, bool(after_event.sum() > 1)
    codes = np.unique(_chains(previous) if codes is None else codes, return_inverse=True)[1]
    recurs = recurs if recurrent is None else bool(recurrent)
    return Subjects(codes, recurs, doubtful or bool(guessed.any()))


def grouping_of_subjects(outcome: Outcome, level: np.ndarray) -> int:
    """The grouping that stands in for a cluster term in telling whose rows are whose.

    It is the coarsest whose rows never overlap in time, since a finer one names parts of a history.
    Failing that, it is the finest that does not cut through the histories, as a period would.
    """
    outcome = outcome.on_calendar()
    coarsest_first = np.argsort([len(np.unique(codes)) for codes in level.T], kind="stable")
    for place in coarsest_first:
        if not overlaps(outcome, level[:, place]):
            return int(place)
    links = np.array([np.sum(_previous_in_table(outcome, codes) >= 0) for codes in level.T])
    return int(coarsest_first[links[coarsest_first] >= 0.9 * links.max()][-1])


def history_of(design: "Design") -> History:
    subjects = subjects_of(design)
    if subjects.recurrent:
        return "recurrent"
    # With no ids every row has a frailty of its own, and so stands alone.
    has_ids = bool(design.cluster_name or design.groupings) or design.subject is not None
    return "split" if has_ids and subjects.codes.max() + 1 < len(subjects.codes) else "single"


def in_time(outcome: Outcome, groups: np.ndarray) -> np.ndarray:
    outcome = outcome.on_calendar()
    return np.lexsort((outcome.stop, outcome.start, groups))


def abuts(outcome: Outcome, order: np.ndarray) -> np.ndarray:
    """Whether each row, in this order, starts where the one before it stops."""
    outcome = outcome.on_calendar()
    start, stop = outcome.start[order], outcome.stop[order]
    return np.abs(start - np.roll(stop, 1)) <= SAME_TIME * start


def overlaps(outcome: Outcome, groups: np.ndarray) -> bool:
    outcome, order = outcome.on_calendar(), in_time(outcome, groups)
    start, stop = outcome.start[order], outcome.stop[order]
    return bool(np.any((np.diff(groups[order]) == 0) & (start[1:] < stop[:-1] * (1 - SAME_TIME))))


def continues_histories(outcome: Outcome, groups: np.ndarray) -> bool:
    """Whether rows that start late follow on from other rows, as opposed to being late entries."""
    outcome = outcome.on_calendar()
    late = int(np.count_nonzero(outcome.start))
    previous = _previous_in_table(outcome, groups)
    in_table = int(np.count_nonzero(previous >= 0))
    if late < 2 or 2 * in_table >= late:
        return late > 1 or in_table > 0
    return in_table + len(_loose_ends(outcome, groups, previous)[0]) >= 0.9 * late


def _named(design: "Design", column: str, groups: np.ndarray) -> np.ndarray:
    if column not in design.table:
        raise DataError(f"There is no column {column!r}. {choices(column, design.table)}")
    codes = pd.factorize(design.table[column])[0]
    nested = codes + groups * (codes.max() + 1)
    if codes.min() < 0 or overlaps(design.outcome, nested):
        raise DataError(
            f"{column!r} cannot name the subjects: it is missing in some row, or two rows of "
            "one subject overlap in time. Give every subject its own id."
        )
    return nested


def _linked(order: np.ndarray, groups: np.ndarray, continues: np.ndarray | bool) -> np.ndarray:
    previous = np.empty_like(order)
    same = np.append(False, np.diff(groups[order]) == 0)
    previous[order] = np.where(same & continues, np.roll(order, 1), -1)
    return previous


def previous_rows(outcome: Outcome, codes: np.ndarray) -> np.ndarray:
    """The row of the same subject that comes before each in time, or -1."""
    return _linked(in_time(outcome, codes), codes, True)


def _previous_in_table(outcome: Outcome, groups: np.ndarray) -> np.ndarray:
    """The group's row above each in the table, if that stops where this one starts, or -1."""
    order = np.argsort(groups, kind="stable")
    return _linked(order, groups, abuts(outcome, order) & (outcome.start[order] > 0))


def _loose_ends(
    outcome: Outcome, groups: np.ndarray, previous: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of a group's rows, not yet linked, of which the first starts as the second stops."""
    order = in_time(outcome, groups)

    def ends(loose: np.ndarray, times: np.ndarray) -> pd.DataFrame:
        table = pd.DataFrame({"group": groups[order], "time": times[order]})[loose[order]]
        return table.assign(turn=table.groupby(["group", "time"]).cumcount(), place=table.index)

    heads = ends((previous < 0) & (outcome.start > 0), outcome.start)
    tails = ends(~np.isin(np.arange(len(order)), previous), outcome.stop)
    pairs = heads.merge(tails, on=["group", "time", "turn"])
    # A row of no length must not follow itself.
    later, earlier = pairs.loc[pairs["place_x"] > pairs["place_y"], ["place_x", "place_y"]].values.T
    return order[later], order[earlier]


def _chains(previous: np.ndarray) -> np.ndarray:
    """The first row of each row's chain."""
    first = np.where(previous < 0, np.arange(len(previous)), previous)
    for _ in range(len(first).bit_length()):
        first = first[first]
    return first
