"""A new outcome written into a table, so that the same formula reads it back."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jfrail.core.errors import DataError, FormulaError
from jfrail.data.design import columns
from jfrail.data.design.arrays import Outcome
from jfrail.data.design.evaluate import Evaluator
from jfrail.data.design.formula import Formula
from jfrail.data.design.functions import days_in_unit, unpack, used_columns
from jfrail.data.design.syntax import Node


def write_outcomes(
    outcomes: Sequence[tuple[Formula, Outcome]],
    fitted: Evaluator,
    rows: np.ndarray,
    censored: object = None,
) -> pd.DataFrame:
    """One table for them all. `censored` is the code for no event, if the fitted one lacks it."""
    table = fitted.table.iloc[rows].copy()
    before = Evaluator(table.copy(), fitted.memory)
    numbers: list[tuple[Node, np.ndarray]] = []
    events: list[tuple[Node, np.ndarray]] = []
    for formula, outcome in outcomes:
        own = _numbers(formula, outcome.on_calendar(), dict(numbers))
        for node, target in own:
            _solve(table, node, target, before)
        numbers += own
        if formula.kind in ("right", "start_stop"):
            events.append((formula.response[-1], outcome.events > 0))
    for linked in _sharing_columns(events):
        _write_events(table, linked, fitted, censored)

    # Whatever the expressions were, the table is right only if it reads back.
    after = Evaluator(table)
    for place, (node, target) in enumerate(numbers + events):
        try:
            is_event = place >= len(numbers)
            found = _read_events(table, node, fitted) if is_event else after.numbers(node)
        except DataError as error:
            raise _cannot_write(node) from error
        # A date that is missing stands for an infinite one.
        if not np.allclose(np.nan_to_num(found, nan=np.inf, posinf=np.inf), target, 1e-9, 1e-10):
            raise _cannot_write(node, sum(node == other for other, _ in numbers + events) > 1)
    for formula, _ in outcomes:
        _check_unchanged(formula, before, after)
    return table


def _numbers(
    formula: Formula, outcome: Outcome, written: dict[Node, np.ndarray]
) -> list[tuple[Node, np.ndarray]]:
    """The values of the outcome's times and counts, given those of the earlier outcomes."""
    if formula.kind == "right":
        targets = [outcome.stop]
    elif formula.kind == "interval":
        targets = [outcome.stop, np.where(outcome.events > 0, outcome.stop, outcome.upper)]
    else:
        # A row of no length says the same at any time.
        held = next((written[x] for x in formula.response[:2] if x in written), outcome.start)
        targets = [np.where(outcome.idle, held, x) for x in (outcome.start, outcome.stop)]
        targets += [outcome.counts] * (formula.kind == "counts")
    return list(zip(formula.response, targets, strict=False))


def _check_unchanged(formula: Formula, before: Evaluator, after: Evaluator) -> None:
    for name in formula.predictor_columns:
        if not after.column(name).equals(before.column(name)):
            raise FormulaError(
                f"{name!r} is part of the outcome and of a covariate, so a new outcome would "
                "change the covariate too. Give the covariate a copy of the column."
            )
    for name in used_columns(*formula.group_parts):
        if not after.column(name).equals(before.column(name)):
            raise FormulaError(
                f"{name!r} is part of the outcome and of a group, so a new outcome would "
                "change the groups too. Give the group a copy of the column."
            )


def _read_events(table: pd.DataFrame, node: Node, fitted: Evaluator) -> np.ndarray:
    """With the fitted levels, since the new rows may lack one, unless a level had to be made up."""
    return Evaluator(table, None if fitted.flags(node).all() else fitted.memory).flags(node)


def _cannot_write(node: Node, is_shared: bool = False) -> FormulaError:
    if is_shared:
        return FormulaError(
            f"Several outcomes share {node.text}, and their new values differ. Give each outcome "
            "a copy of the column, or a table of its own."
        )
    return FormulaError(
        f"A new outcome cannot be written back through {node.text}. Compute it as a column of "
        "its own, and name that column in the formula."
    )


def _solve(table: pd.DataFrame, node: Node, target: np.ndarray, before: Evaluator) -> None:
    """Set the first column in `node` so that the expression comes to `target`."""
    if node.kind == "name":
        label = before.column(node.label).name
        table[label] = _duration(target) if table[label].dtype.kind == "m" else target
    elif node.calls("I", "as.numeric"):
        _solve(table, unpack(node)[0][0], target, before)
    elif node.calls("difftime"):
        difference = Node("call", "-", tuple(unpack(node)[0]))
        _solve(table, difference, target * days_in_unit(node), before)
    elif node.calls("+", "-", "*", "/") and len(node.arguments) == 2:
        unknown, known = node.arguments
        if node.calls("+", "*") and not unknown.columns:
            unknown, known = known, unknown
        if node.calls("-") and columns.holds_dates(before.series(known)):
            if len(unknown.columns) == 1:
                origin = columns.as_dates(before.series(known)).to_numpy()
                table[before.column(unknown.columns[0]).name] = origin + _duration(target)
            return
        inverse = {"+": np.subtract, "-": np.add, "*": np.divide, "/": np.multiply}
        with np.errstate(all="ignore"):
            target = inverse[str(node.value)](target, before.numbers(known))
        _solve(table, unknown, target, before)


def _duration(days: np.ndarray) -> np.ndarray:
    microseconds = days * 86_400e6
    return np.where(microseconds < 2.0**62, np.round(microseconds), np.nan).astype("m8[us]")


def _sharing_columns(events: list[tuple[Node, np.ndarray]]) -> list[dict[Node, np.ndarray]]:
    """Events such as cause == 1 and cause == 2 must be written together."""
    sets: list[dict[Node, np.ndarray]] = []
    for node, flags in events:
        joined, apart = {node: flags}, []
        for other in sets:
            if set(used_columns(node)) & set(used_columns(*other)):
                joined |= other
            else:
                apart.append(other)
        sets = [*apart, joined]
    return sets


def _write_events(
    table: pd.DataFrame, events: dict[Node, np.ndarray], fitted: Evaluator, censored: object
) -> None:
    """Copy the coding from a row of the fitted table that had the same outcomes."""
    bits = 2 ** np.arange(len(events))
    seen, first = np.unique(bits @ np.array(list(map(fitted.flags, events))), return_index=True)
    wanted = bits @ np.array(list(events.values()))
    # A combination that was never seen takes some code, and fails to read back.
    places = np.maximum(pd.Index(seen).get_indexer(wanted), 0)
    for name in used_columns(*events):
        label = fitted.column(name).name
        codes = fitted.table[label].iloc[first]
        if seen[0] > 0 and (len(events) == 1 or censored is not None):
            spare = _opposite(codes.iloc[0]) if censored is None else censored
            made = pd.Series([spare, *codes])
            if isinstance(codes.dtype, pd.CategoricalDtype) and censored is not None:
                made = made.astype(
                    pd.CategoricalDtype(pd.Index([spare, *codes.cat.categories]).unique())
                )
            table[label] = made.array.take(np.where(wanted > 0, places + 1, 0))
        else:
            table[label] = codes.array.take(places)


def _opposite(code: object) -> object:
    """A code for censoring, where the fitted table had none to copy."""
    if isinstance(code, str):
        return columns.FLAG_WORDS.get(code.strip().lower(), "0" if code == "1" else "censored")
    if isinstance(code, bool | np.bool_):
        return not code
    return 1 if code in (0, 2) else 0
