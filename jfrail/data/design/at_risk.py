"""When subjects could be at risk of each of several outcomes, whatever happened to them."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jfrail.core.errors import DataError, ModelError
from jfrail.data.design.build import Design
from jfrail.data.design.evaluate import Evaluator
from jfrail.data.design.functions import used_columns
from jfrail.data.design.joint import JointDesign
from jfrail.data.design.states import States
from jfrail.data.design.subjects import Subjects
from jfrail.data.design.windows import Windows, split_off, windows_of


class AtRisk(NamedTuple):
    design: JointDesign
    """After its own rows, an outcome has rows of no length for all who could yet be at risk."""
    windows: dict[str, Windows]
    """Those of a later state reach back to the subject's origin."""
    origin: np.ndarray
    initial: np.ndarray
    """For each subject, the time and the state in which its follow-up begins."""


def check_options(design: JointDesign, subject: Any, recurrent: Any) -> None:
    if subject not in (None, design.request.subject):
        raise ModelError(
            f"With several outcomes, name the subjects in jf.Model(subject={subject!r})."
        )
    if recurrent not in (None, True, False):
        raise ModelError(f"recurrent must be True, False or None; got {recurrent!r}.")


def at_risk(design: JointDesign, recurrent: bool | None = None, joined: bool = True) -> AtRisk:
    """If `joined`, rows that only an event split become one window."""
    known = np.unique(np.concatenate([*design.subjects.values()]))
    design = replace(
        design, subjects={k: known.searchsorted(v) for k, v in design.subjects.items()}
    )
    states, (origin, initial) = design.states, _beginnings(design)
    if recurrent is not None:
        names = [
            name
            for place, (name, own) in enumerate(design.outcomes.items())
            if not states.moves(place)
            and (own.outcome.kind == "counts" or (recurrent and own.outcome.kind == "start_stop"))
        ]
        design = replace(design, recurrent=tuple(names))

    splits = _splits(design)
    outcomes, subjects, windows = {}, {}, {}
    for place, (name, own) in enumerate(design.outcomes.items()):
        codes, is_later = design.subjects[name], _leading_to(states, states.source[place])[initial]
        # Where nothing ends them, the times at risk of recurrent events owe nothing to chance.
        is_closed = name in design.recurrent and not states.moving
        whose = Subjects(codes, is_closed)
        parts = [_own_windows(own, whose, splits[name] & joined, is_later)]
        lacking = is_later & ~np.isin(np.arange(len(origin)), codes)
        for other, lender in design.outcomes.items():
            theirs = Subjects(design.subjects[other], False)
            if lacking[theirs.codes].any() and _absent(own, lender) is None:
                lent = _own_windows(lender, theirs, splits[other], np.zeros_like(lacking))
                rows, subject, start, stop = (x[lacking[lent[1]]] for x in lent)
                parts.append((len(codes) + np.arange(len(rows)), subject, start, stop))
                own, codes = _borrowing(name, own, lender, rows, start), np.append(codes, subject)
                lacking[subject] = False
        if lacking.any():
            raise _cannot_borrow(design, name, lacking)
        rows, subject, start, stop = map(np.concatenate, zip(*parts, strict=True))
        earliest = np.full(len(origin), np.inf)
        np.minimum.at(earliest, subject, start)
        start = np.where(is_later[subject] & (start == earliest[subject]), origin[subject], start)
        _check_later(name, own, is_later[codes])
        windows[name] = Windows(rows, subject, start, stop, origin, name in design.recurrent)
        outcomes[name], subjects[name] = replace(own, subject=codes), codes
    return AtRisk(replace(design, outcomes=outcomes, subjects=subjects), windows, origin, initial)


def _beginnings(design: JointDesign) -> tuple[np.ndarray, np.ndarray]:
    """A subject begins with its earliest row in the first state in which it was at risk."""
    outcomes = [own.outcome.on_calendar() for own in design.outcomes.values()]
    subject = np.concatenate([design.subjects[name] for name in design.outcomes])
    start = np.concatenate([own.start for own in outcomes])
    is_empty = np.concatenate([own.idle for own in outcomes])
    state = np.repeat(design.states.source, [len(own.start) for own in outcomes])
    order = np.lexsort((start, state, is_empty, subject))
    first = order[np.diff(subject[order], prepend=-1) > 0]
    return start[first], state[first]


def _leading_to(states: States, state: int) -> np.ndarray:
    """Which other states it can be reached from."""
    leads = np.arange(len(states.names)) == state
    for source, target in sorted(zip(states.source, states.target, strict=True), reverse=True):
        leads[source] |= leads[target]
    return leads & (np.arange(len(leads)) != state)


def _splits(design: JointDesign) -> dict[str, np.ndarray]:
    """The rows that only an old event split off. In one table, all outcomes must agree on them."""
    designs = design.outcomes.items()
    if not design.shares_table:
        return {k: split_off(own, design.subjects[k], own.outcome.events) for k, own in designs}
    events = np.sum([own.outcome.events for _, own in designs], axis=0)
    agreed: np.ndarray = np.all(
        [split_off(own, design.subjects[k], events) for k, own in designs], axis=0
    )
    return dict.fromkeys(design.outcomes, agreed)


def _own_windows(
    design: Design, subjects: Subjects, splits: np.ndarray, is_later: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Rows, subjects, starts and stops. In a later state, rows of no length only hold a place."""
    codes, has_length = subjects.codes, ~design.outcome.idle
    stands_in = np.zeros(len(codes), bool)
    stands_in[np.unique(codes, return_index=True)[1]] = True
    stands_in &= ~np.isin(codes, codes[has_length])
    kept = np.flatnonzero(has_length | stands_in | ~is_later[codes])
    found = windows_of(design.take(kept), subjects._replace(codes=codes[kept]), splits[kept])
    return kept[found.rows], codes[kept[found.rows]], found.start, found.stop


def _needed(design: Design) -> list[str]:
    parsed = design.parsed
    return [*parsed.predictor_columns, *used_columns(*parsed.group_parts)]


def _absent(design: Design, lender: Design) -> str | None:
    """A column of the covariates that the lender's table lacks."""
    data = Evaluator(design.table)
    return next((x for x in _needed(design) if data.column(x).name not in lender.table), None)


def _borrowing(
    name: str, design: Design, lender: Design, rows: np.ndarray, start: np.ndarray
) -> Design:
    """The design with rows of no length that have the covariates of these rows of another."""
    own, lent, parsed = design.table, lender.table.iloc[rows], design.parsed
    data = Evaluator(own, design.memory)
    response = [data.column(column).name for column in used_columns(*parsed.response)]
    marks = [data.column(column).name for column in used_columns(parsed.response[-1])]
    columns = {}
    for column, values in own.items():
        # A column such as the transition's number says which table a row is in.
        is_label = values.nunique() == 1 and not (
            column in lent and lender.table[column].isin(values.iloc[:1]).any()
        )
        if is_label or column in marks or (column in response and column not in lent):
            columns[column] = values.array.take(np.zeros(len(rows), int))
        elif column in lent:
            columns[column] = lent[column].array
    table = pd.concat([own, pd.DataFrame(columns)], ignore_index=True)
    try:
        needs = [grouping.name for grouping in design.groupings]
        coded = design.encode(table.iloc[len(own) :], need_groups=needs)
        if coded.level is not None and coded.level.min() < 0:
            raise DataError("A group with normal effects has a level that its rows lack.")
    except DataError as error:
        raise DataError(
            f"Subjects with no rows for {name!r} take its covariates from their other rows, which "
            f"do not suit its formula. {error} {_REMEDY.format(name=name)}"
        ) from None
    coded = replace(coded, cluster=lender.covariates.cluster[rows])
    blank = design.outcome.blank(design.outcome.kind, start)
    blank = blank if design.outcome.origin is None else blank.since(start)
    outcome, covariates = _appended(design.outcome, blank), _appended(design.covariates, coded)
    return replace(design, table=table, outcome=outcome, covariates=covariates)


def _appended(first: Any, second: Any) -> Any:
    arrays = {name: x for name, x in vars(first).items() if isinstance(x, np.ndarray)}
    return replace(first, **{k: np.concatenate([x, getattr(second, k)]) for k, x in arrays.items()})


_REMEDY = "Or give each such subject a row for {name!r} that stops where it starts, with no event."


def _cannot_borrow(design: JointDesign, name: str, lacking: np.ndarray) -> DataError:
    other = next(key for key, codes in design.subjects.items() if lacking[codes].any())
    column = _absent(design.outcomes[name], design.outcomes[other])
    return DataError(
        f"{lacking.sum():,} subjects have no rows for {name!r}, and may come to be at risk of it "
        f"in a simulation. They would take its covariates from their rows for {other!r}, but that "
        f"table has no column {column!r}. Add the column there. {_REMEDY.format(name=name)}"
    )


def _check_later(name: str, design: Design, is_later: np.ndarray) -> None:
    """`is_later` marks the rows of subjects who begin in an earlier state."""
    if is_later.any() and design.outcome.kind != "start_stop":
        raise ModelError(
            f"The time at risk of {name!r} starts with an event, so a new one cannot be written "
            "without a start. Write it as Surv(start, stop, event) or Gaps(start, stop, event)."
        )
