"""The values of a formula's expressions in a table."""

from typing import Any

import numpy as np
import pandas as pd

from jfrail.design import columns
from jfrail.design.bases import basis
from jfrail.design.functions import (
    ARITHMETIC,
    BASES,
    FACTORS,
    LOGIC,
    MATCHES,
    ORDERINGS,
    constant,
    unpack,
)
from jfrail.design.syntax import Node
from jfrail.errors import DataError, FormulaError, choices

Memory = dict[tuple[str, Node], Any]
"""What was learnt from the fitted table: levels, means, knots."""


class Evaluator:
    """Reads expressions from one table. Given a `memory`, it codes the table as the fitted one."""

    def __init__(self, table: pd.DataFrame, memory: Memory | None = None) -> None:
        self.table = table
        self.memory: Memory = dict(memory or {})
        self._kept: dict[Node, pd.Series] = {}

    def has(self, name: str) -> bool:
        return bool(columns.positions(self.table, name))

    def column(self, name: str) -> pd.Series:
        return self.series(Node("name", name))

    def series(self, node: Node) -> pd.Series:
        if node in self._kept:
            return self._kept[node]
        if node.kind == "name":
            values = columns.find_column(self.table, node.label)
        else:
            with np.errstate(all="ignore"):
                values = node.value if node.kind == "constant" else self._call(node)
        if not isinstance(values, pd.Series):
            values = pd.Series(values, index=self.table.index, name=node.label)
        # These are read several times over, which nesting would multiply.
        if node.kind == "name" or node.calls(*FACTORS, *MATCHES):
            self._kept[node] = values
        return values

    def numbers(self, node: Node) -> np.ndarray:
        return columns.as_numbers(self.series(node))

    def finite(self, node: Node) -> np.ndarray:
        values = self.numbers(node)
        self.refuse(node, ~np.isfinite(values), "is not finite", "Correct or remove those rows.")
        return values

    def flags(self, node: Node) -> np.ndarray:
        return columns.as_flags(self.series(node))

    def refuse(self, node: Node, bad: np.ndarray, fault: str, remedy: str) -> None:
        if bad.any():
            columns.refuse(self.series(node), bad, fault, remedy)

    def basis(self, node: Node) -> np.ndarray:
        (operand,), options = unpack(node)
        state = self.memory.setdefault(("basis", node), {})
        with np.errstate(all="ignore"):
            return basis(node, self.finite(operand), options, state)

    def groups(self, node: Node) -> tuple[np.ndarray, pd.Index]:
        """Codes, and the sorted labels that they index."""
        values = columns.as_labels(self.series(node))
        self.refuse(node, values.isna().to_numpy(), "is undefined", "Correct or remove those rows.")
        codes, labels = pd.factorize(values, sort=True)
        if not _taken_as_is(node):
            columns.check_spelling(values, labels)
        return codes, labels

    def levels(self, node: Node) -> tuple[np.ndarray, pd.Index]:
        """Codes, and the factor's levels with the reference first. A new level is an error."""
        values = self.series(node)
        if ("levels", node) not in self.memory:
            _, levels = self.groups(node)
            if isinstance(values.dtype, pd.CategoricalDtype):
                order = columns.locate(levels, values.drop_duplicates().sort_values())
                levels = levels[pd.unique(order)]
            self.memory["levels", node] = levels
        levels = self.memory["levels", node]
        return _codes(levels, values, "has a level that the fitted data lack"), levels

    def _call(self, node: Node) -> Any:
        name = str(node.value)
        operands, options = unpack(node)
        if name in BASES:
            raise FormulaError(f"{node.text} makes several columns, so it must be a term itself.")
        if name == "I":
            return self.series(operands[0])
        if name == "as.Date":
            return columns.as_dates(self.series(operands[0]), str(options.get("format", "ISO8601")))
        if name in FACTORS:
            return self._factor(node, operands[0], options)
        if name in MATCHES:
            return self._match(node) ^ (name == "!=")
        if name in LOGIC:
            return LOGIC[name](*map(self.flags, operands))
        if name == "ifelse":
            test, yes, no = operands
            return np.where(self.flags(test), self.numbers(yes), self.numbers(no))
        if name in ("center", "scale"):
            return self._standardize(node, self.finite(operands[0]))
        values = [self.series(operand) for operand in operands]
        if len(values) == 2 and name in ("-", *ORDERINGS) and any(map(columns.holds_dates, values)):
            days = columns.as_dates(values[0]).to_numpy() - columns.as_dates(values[1]).to_numpy()
            numbers = [days / columns.DAY, np.zeros(len(days))]
        else:
            numbers = [columns.as_numbers(value) for value in values]
            if name == "-" and [operand.kind for operand in operands] == ["name", "name"]:
                columns.check_not_packed_dates(values[0])
        if name in ARITHMETIC:
            return ARITHMETIC[name](*numbers)
        return ORDERINGS[name](*self._comparable(operands, numbers))

    def _comparable(self, operands: list[Node], numbers: list[np.ndarray]) -> list[np.ndarray]:
        """A comparison with NaN would be false without a word."""
        for operand, values in zip(operands, numbers, strict=True):
            self.refuse(operand, np.isnan(values), "is undefined", "Correct or remove those rows.")
        return numbers

    def _match(self, node: Node) -> np.ndarray:
        left, right = sorted(node.arguments, key=lambda operand: not operand.columns)
        if not node.calls("%in%") and right.kind != "constant":
            pair = [self.series(left), self.series(right)]
            if all(map(columns.is_text, pair)):
                return pair[0].astype(str).to_numpy() == pair[1].astype(str).to_numpy()
            if any(map(columns.holds_dates, pair)):
                return columns.as_dates(pair[0]).to_numpy() == columns.as_dates(pair[1]).to_numpy()
            return np.equal(*self._comparable([left, right], list(map(columns.as_numbers, pair))))
        wanted = pd.Series(np.atleast_1d(constant(right)), name=right.text)
        values = self.series(left)
        if columns.is_text(values) and right.text.lower() in ("true", "false"):
            return columns.as_flags(values) == wanted[0]
        if not columns.is_text(wanted) and not columns.holds_words(values):
            return np.isin(self._comparable([left], [columns.as_numbers(values)])[0], wanted)
        codes, levels = self.levels(left)
        return np.isin(codes, _chosen(levels, wanted, node))

    def _factor(self, node: Node, operand: Node, options: dict[str, Any]) -> pd.Series:
        values = self.series(operand)
        if "levels" in options:
            listed = pd.Series(np.atleast_1d(options["levels"])).drop_duplicates()
            levels = pd.Index(columns.as_labels(listed))
            codes = _codes(levels, values, f"has a level that {node.text} does not list")
        else:
            codes, levels = self.levels(operand)
        factor = pd.Categorical.from_codes(codes, levels)
        reference = options.get("ref", options.get("reference"))
        if reference is not None:
            first = _chosen(levels, pd.Series(np.atleast_1d(reference)), node)[0]
            factor = factor.reorder_categories(levels[[first]].append(levels.delete(first)))
        return pd.Series(factor, index=values.index, name=values.name)

    def _standardize(self, node: Node, x: np.ndarray) -> np.ndarray:
        if ("moments", node) not in self.memory:
            spread = x.std(ddof=1) if node.calls("scale") and np.ptp(x) > 0 else 1.0
            self.memory["moments", node] = (x.mean(), spread)
        mean, spread = self.memory["moments", node]
        return (x - mean) / spread


def _taken_as_is(node: Node) -> bool:
    """I() and a list of levels say that the spelling is meant; factor() has checked it already."""
    return node.calls("I", *FACTORS)


def _codes(levels: pd.Index, values: pd.Series, fault: str) -> np.ndarray:
    codes = columns.locate(levels, values)
    if (codes < 0).any():
        columns.refuse(values, codes < 0, fault, choices(values[codes < 0].iloc[0], levels))
    return codes


def _chosen(levels: pd.Index, wanted: pd.Series, node: Node) -> np.ndarray:
    places = columns.locate(levels, wanted)
    if (places < 0).any():
        absent = columns.as_labels(wanted)[places < 0].tolist()[0]
        raise DataError(f"In {node.text}, no row has {absent!r}. {choices(absent, levels)}")
    return places
