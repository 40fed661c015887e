"""A new outcome written into a table, so that the same formula reads it back."""

import numpy as np
import pandas as pd

from jfrail.core.errors import DataError, FormulaError
from jfrail.data.design import columns
from jfrail.data.design.arrays import Outcome
from jfrail.data.design.evaluate import Evaluator
from jfrail.data.design.formula import Formula
from jfrail.data.design.functions import days_in_unit, unpack, used_columns
from jfrail.data.design.syntax import Node


def write_outcome(
    formula: Formula, fitted: Evaluator, rows: np.ndarray, outcome: Outcome
) -> pd.DataFrame:
    table = fitted.table.iloc[rows].copy()
    before = Evaluator(table.copy(), fitted.memory)
    last_seen = np.where(outcome.events > 0, outcome.stop, outcome.upper)
    targets = {
        "right": [outcome.stop, outcome.events],
        "start_stop": [outcome.start, outcome.stop, outcome.events],
        "interval": [outcome.stop, last_seen],
        "counts": [outcome.start, outcome.stop, outcome.counts],
    }[formula.kind]
    event = len(targets) - 1 if formula.kind in ("right", "start_stop") else None
    pairs = list(zip(formula.response, targets, strict=True))
    for place, (node, target) in enumerate(pairs):
        if place == event:
            _write_events(table, node, target > 0, fitted)
        else:
            _solve(table, node, target, before)

    # Whatever the expressions were, the table is right only if it reads back.
    after = Evaluator(table)
    for place, (node, target) in enumerate(pairs):
        try:
            found = _read_events(table, node, fitted) if place == event else after.numbers(node)
        except DataError as error:
            raise _cannot_write(node) from error
        # A date that is missing stands for an infinite one.
        if not np.allclose(np.nan_to_num(found, nan=np.inf, posinf=np.inf), target, 1e-9, 1e-10):
            raise _cannot_write(node)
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
    return table


def _read_events(table: pd.DataFrame, node: Node, fitted: Evaluator) -> np.ndarray:
    """With the fitted levels, since the new rows may lack one, unless a level had to be made up."""
    return Evaluator(table, None if fitted.flags(node).all() else fitted.memory).flags(node)


def _cannot_write(node: Node) -> FormulaError:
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


def _write_events(table: pd.DataFrame, node: Node, events: np.ndarray, fitted: Evaluator) -> None:
    """Copy the coding from a row of the fitted table that had the same outcome."""
    seen = fitted.flags(node)
    for name in used_columns(node):
        label = fitted.column(name).name
        original = fitted.table[label]
        if seen.all():
            code = original.iloc[0]
            table[label] = pd.Series([_opposite(code), code]).array.take(events.astype(int))
        else:
            table[label] = original.array.take(np.where(events, seen.argmax(), seen.argmin()))


def _opposite(code: object) -> object:
    """A code for censoring, where the fitted table had none to copy."""
    if isinstance(code, str):
        return columns.FLAG_WORDS.get(code.strip().lower(), "0" if code == "1" else "censored")
    if isinstance(code, bool | np.bool_):
        return not code
    return 1 if code in (0, 2) else 0
