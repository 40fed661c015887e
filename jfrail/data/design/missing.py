"""Incomplete rows: which they are, and whether leaving them out would select on the outcome."""

import numpy as np
import pandas as pd

from jfrail.core.errors import DataError, ModelError, choices
from jfrail.data.design.columns import name_rows
from jfrail.data.design.evaluate import Evaluator
from jfrail.data.design.formula import Formula
from jfrail.data.design.functions import needed_columns
from jfrail.data.design.outcome import read_events
from jfrail.data.design.syntax import column_node

# Twice a log likelihood ratio that chance exceeds once in 2,000 times.
_UNLIKELY = 12.0


def complete_rows(
    formula: Formula, table: pd.DataFrame, missing: str
) -> tuple[Evaluator, list[str]]:
    data = Evaluator(table)
    incomplete, notes = incomplete_rows(formula, data, missing)
    return (Evaluator(table[~incomplete]) if notes else data), notes


def incomplete_rows(
    formula: Formula, data: Evaluator, missing: str
) -> tuple[np.ndarray, list[str]]:
    """Which rows to leave out, and a note if there are any."""
    if missing not in ("raise", "drop"):
        raise ModelError(f"missing={missing!r} is unknown. {choices(missing, ['raise', 'drop'])}")
    if not len(table := data.table):
        raise DataError("The table has no rows.")
    right = needed_columns(*formula.predictors, *formula.labels)
    if formula.kind == "interval":
        low, high = map(needed_columns, formula.response)
        ends = ", ".join(node.text for node in formula.response)
        gaps = {f"Interval({ends})": data.gaps(low) & data.gaps(high)}
        # A column behind both ends, such as a date of origin, is no open end.
        shared = [name for name in low if name in high] + needed_columns(formula.status)
        gaps |= gaps_in(shared + right, data)
    else:
        gaps = gaps_in(needed_columns(*formula.response) + right, data)
    described = describe_gaps(gaps, table.index)
    if not described:
        return np.zeros(len(table), bool), []
    incomplete = np.any(list(gaps.values()), axis=0)
    if incomplete.all():
        raise DataError(f"No row is complete: {described}.")
    selection = _unmarked(formula, data) or _selection(formula, gaps, data)
    if missing == "raise":
        remedy = "Fill them in, or pass missing='drop' to leave out incomplete rows."
        raise DataError(f"{described}. {selection or remedy}")
    note = f"Dropped {incomplete.sum():,} of {len(table):,} rows as incomplete: {described}."
    return incomplete, [f"{note} {selection}".strip()]


def gaps_in(names: list[str], data: Evaluator) -> dict[str, np.ndarray]:
    return {name: data.gaps([name]) for name in names}


def describe_gaps(gaps: dict[str, np.ndarray], index: pd.Index) -> str:
    return "; ".join(
        f"{name!r} is missing in {name_rows(index, gap)}" for name, gap in gaps.items() if gap.any()
    )


def known_events(formula: Formula, data: Evaluator) -> np.ndarray:
    """1 or 0 in each row, and NaN where that is not known."""
    if formula.kind == "interval":
        right = data.where_known(formula.response[1], Evaluator.numbers)
        neither = np.isnan(right) & data.gaps(needed_columns(formula.response[0]))
        return np.where(neither, np.nan, np.isfinite(right))
    read = Evaluator.numbers if formula.kind == "counts" else read_events
    return np.minimum(data.where_known(formula.response[-1], read), 1.0)


def _unmarked(formula: Formula, data: Evaluator) -> str:
    """A status that is left empty for one of the two outcomes."""
    mark = formula.response[-1]
    names = [name for name in needed_columns(mark) if data.gaps([name]).any()]
    if formula.kind == "interval" or not names:
        return ""
    column = data.column(names[0])
    test = f"is.na({column_node(names[0]).text})"
    if column.nunique() == 1 and formula.kind != "counts":
        return (
            f"Every other row has {column.dropna().tolist()[0]!r}, so leaving these out would "
            f"leave one outcome only. If an empty cell means censored, write !{test} as the event; "
            f"if it means an event, write {test}."
        )
    events = known_events(formula, data)
    if mark.kind != "name" or not (events == 0).any():
        return (
            "Leaving them out is right only if their outcome is unknown. If an empty cell means no "
            f"event, it would bias the fit: write ifelse({test}, 0, {mark.text}) instead."
        )
    return ""


def _selection(formula: Formula, gaps: dict[str, np.ndarray], data: Evaluator) -> str:
    """A column whose gaps fall on the censored rows, or on the events, far beyond chance."""
    events = known_events(formula, data)
    times = needed_columns(*formula.response[:-1])
    for name, gap in gaps.items():
        cells = np.array([[np.sum((events == e) & (gap == g)) for g in (1, 0)] for e in (0, 1)])
        if not (cells.sum(0).all() and cells.sum(1).all()):
            continue
        shares = cells[:, 0] / cells.sum(1)
        expected = np.outer(cells.sum(1), cells.sum(0)) / cells.sum()
        evidence = 2 * np.sum(cells * np.log(np.maximum(cells, 1) / expected))
        if shares.max() < 1 and (evidence < _UNLIKELY or shares.max() < 2 * shares.min()):
            continue
        if name not in times:
            remedy = (
                f"Leave {name!r} out of the formula if it is recorded only once the outcome is "
                "known, and otherwise impute it."
            )
        elif shares[0] > shares[1]:
            remedy = "Give each censored row the time at which it was last seen without the event."
        else:
            remedy = (
                "Give each event its time or, if only bounds on it are known, use "
                "Interval(left, right)."
            )
        return (
            f"{name!r} is missing in {shares[0]:.0%} of the rows without an event and "
            f"{shares[1]:.0%} of those with one, so leaving them out selects rows by their outcome "
            f"and biases the fit. {remedy}"
            + ("" if shares.max() == 1 else " To accept the bias, pass missing='drop'.")
        )
    return ""
