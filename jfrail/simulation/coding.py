"""A design's formula, read once, and then applied to each set of covariates that is drawn."""

import contextlib
from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from jfrail.core.errors import DataError, FormulaError
from jfrail.data.design import Covariates, Design, build_design
from jfrail.data.design.covariates import read_offset, read_strata, read_variable
from jfrail.data.design.evaluate import Evaluator
from jfrail.data.design.functions import used_columns
from jfrail.data.design.syntax import Node
from jfrail.simulation.distributions import Levels, draw

Columns = Mapping[str, np.ndarray]

RESERVED = ("id", "subject", "entry", "time", "status", "start", "stop", "count", "left", "right")
_ROWS = 4096
"""Enough made-up rows to fill the cells of an interaction, and those that cut() makes."""
_FEW_VALUES = 100


def _made_up(laws: Mapping[str, Any], is_plain: bool, seed: int) -> pd.DataFrame:
    """Rows in which every level occurs. Where no formula reads them, any numbers will do."""
    rng = np.random.default_rng(seed)
    lists = {name: law.values if isinstance(law, Levels) else law for name, law in laws.items()}
    lists = {name: np.unique(x) for name, x in lists.items() if isinstance(x, np.ndarray)}
    count = len(laws) + sum(map(len, lists.values())) * 2 + (64 if is_plain else _ROWS)
    table: dict[str, np.ndarray] = {name: np.arange(count) + 2 for name in RESERVED}
    table |= dict.fromkeys(("entry", "start", "left", "status", "count"), np.ones(count, int))
    for name, law in laws.items():
        if name in lists:
            rest = rng.choice(lists[name], count - len(lists[name]))
            table[name] = rng.permutation(np.concatenate([lists[name], rest]))
        else:
            table[name] = rng.random(count) if is_plain else draw(law, count, rng)
    return pd.DataFrame(table)


def template_of(
    formula: str, laws: Mapping[str, Any], is_plain: bool, effects: tuple[str, ...] = ()
) -> Design:
    """The formula on made-up rows, which only give it its names and levels."""
    try:
        design = build_design(formula, _made_up(laws, is_plain, 0), effects=effects)
    except DataError as error:
        raise FormulaError(f"On covariates drawn from this design, {error}") from None
    if is_plain:
        return design
    parsed = design.parsed
    groups = [x for x in used_columns(*parsed.group_parts) if x not in ("id", "subject")]
    if others := [name for name in (*parsed.predictor_columns, *groups) if name not in laws]:
        raise FormulaError(
            f"The formula uses {others[0]!r}, which is not among the covariates "
            f"({', '.join(laws)}). Give it a distribution, or leave it out."
        )
    if parsed.frailty:
        raise FormulaError("Leave the frailty out of the formula, and name it with frailty=.")
    other = _made_up(laws, False, 1)
    for node in parsed.predictors:
        if not _is_fixed(node, design, other):
            raise FormulaError(
                f"{node.text} depends on the sample, so its coefficients would mean something "
                "else in each data set. State its constants, as in I((age - 50) / 10), "
                "poly(age, 2, raw=TRUE), ns(age, knots=50, Boundary.knots=c(20, 80)) or "
                "cut(age, c(-Inf, 50, Inf)). A factor needs a list or a dict of its levels."
            )
    return design


def _is_fixed(node: Node, design: Design, other: pd.DataFrame) -> bool:
    """Whether other rows are coded alike by what they teach and by what the design's taught."""
    with contextlib.suppress(DataError):
        own, taught = (read_variable(node, Evaluator(other, x)) for x in (None, design.memory))
        return own.names == taught.names and np.array_equal(own.values, taught.values)
    return False


class Coding:
    """What `Design.encode` does, in a tenth of the time: drawn covariates need no checks."""

    def __init__(self, design: Design) -> None:
        self.design, data = design, Evaluator(design.table, design.memory)
        self.variables = {node: read_variable(node, data) for node in design.parsed.variables}
        self.lookups: dict[Node, tuple[np.ndarray, np.ndarray]] = {}
        for node, variable in self.variables.items():
            if len(node.columns) == 1:
                keys, first = np.unique(design.table[node.columns[0]].tolist(), return_index=True)
                if variable.is_factor and len(keys) <= _FEW_VALUES:
                    self.lookups[node] = keys, variable.values[first]
        # Each column of the model matrix is a product of variables' columns and levels.
        products = {}
        for term in design.parsed.terms:
            for places in product(*(range(len(self.variables[node].names)) for node in term)):
                parts = list(zip(term, places, strict=True))
                products[":".join(self.variables[node].names[i] for node, i in parts)] = parts
        self.products = [products.get(name) for name in design.coef_names]

    def covariates(self, columns: Columns, cluster: np.ndarray, complete: bool) -> Covariates:
        """With `complete`, every factor must have its reference level."""
        design, parsed, count = self.design, self.design.parsed, len(cluster)
        values = {node: self._known(node, columns) for node in self.variables}
        strata = [node.label if node.kind == "name" else "" for node in parsed.strata]
        offset, stratum = np.zeros(count), np.zeros(count, np.int64)
        is_simple = len(strata) < 2 and all(strata)
        if parsed.offsets or not is_simple or any(x is None for x in values.values()):
            table = pd.DataFrame({x: columns[x] for x in parsed.predictor_columns}, copy=False)
            data = Evaluator(table, design.memory)
            values |= {x: read_variable(x, data).values for x in values if values[x] is None}
            offset = read_offset(parsed, data)
            if not is_simple:
                stratum = read_strata(parsed, data, design.strata)[0]
        if is_simple and design.strata is not None:
            stratum = design.strata.get_indexer(pd.Index(columns[strata[0]]))
        for node, variable in self.variables.items():
            if complete and variable.is_factor and values[node].all():
                raise DataError(
                    f"No subject has {variable.names[0]}, the level that the true coefficients "
                    "compare the others with. Make it more common, or use relevel()."
                )
        if None in self.products:
            # An interaction that lacks a margin is coded with columns of lower order.
            return Covariates(design.encode(pd.DataFrame(columns)).x, offset, stratum, cluster)
        x = np.ones((len(self.products), count))
        for column, parts in zip(x, self.products, strict=True):
            for node, place in parts or ():
                own = values[node]
                column *= own == place if own.ndim == 1 else own[:, place]
        return Covariates(x.T, offset, stratum, cluster)

    def _known(self, node: Node, columns: Columns) -> Any:
        """A variable's values, or None if they must be worked out."""
        if node in self.lookups:
            (keys, codes), column = self.lookups[node], columns[node.columns[0]]
            places = np.searchsorted(keys, column).clip(max=len(keys) - 1)
            return codes[places] if (keys[places] == column).all() else None
        if node.kind == "name" and not self.variables[node].is_factor:
            return columns[node.label][:, None]
        return None
