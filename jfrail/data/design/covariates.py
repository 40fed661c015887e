"""The model matrix, offset and strata, coded alike for the fitted table and for new data."""

import math
import re
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from jfrail.core import limits
from jfrail.core.errors import DataError, FormulaError, choices
from jfrail.data.design import columns
from jfrail.data.design.algebra import FormulaTerm
from jfrail.data.design.bars import Block
from jfrail.data.design.evaluate import TEXTS, Evaluator
from jfrail.data.design.formula import Formula
from jfrail.data.design.functions import BASES, is_truth, needed_columns, unpack, used_columns
from jfrail.data.design.margins import coding_notes
from jfrail.data.design.syntax import Node


class Variable(NamedTuple):
    """Numeric columns with a name each or, for a factor, codes with a name for each level."""

    values: np.ndarray
    names: list[str]

    @property
    def is_factor(self) -> bool:
        return self.values.ndim == 1


class CodedTerm(NamedTuple):
    """A term of the formula, and where it lies in the model matrix."""

    variables: tuple[str, ...]
    """What is multiplied together, as written. A main effect has one."""
    factors: tuple[str, ...]
    """Those of the variables that are factors. A logical is a number, 0 or 1."""
    coefs: tuple[int, ...]


def read_variable(node: Node, data: Evaluator) -> Variable:
    if node.calls(*BASES):
        matrix = data.basis(node)
        return Variable(matrix, [f"{node.label}[{i + 1}]" for i in range(matrix.shape[1])])
    values = data.series(node)
    if ("factor", node) not in data.memory:
        data.memory["factor", node] = columns.is_text(values)
        plain = not isinstance(values.dtype, pd.CategoricalDtype) and not _bare(node).calls(*TEXTS)
        if columns.is_text(values) and plain:
            columns.check_not_numbers(values)
    if not data.memory["factor", node]:
        return Variable(data.finite(node)[:, None], [node.label])
    codes, levels = data.levels(node)
    limits.check(limits.FACTOR_LEVELS, len(levels), repr(values.name))
    if len(levels) == 1:
        raise DataError(
            f"{values.name!r} is constant: every row has {levels.tolist()[0]!r}. "
            "Remove it from the formula."
        )
    return Variable(codes, [f"{values.name}[{level}]" for level in levels])


def _bare(node: Node) -> Node:
    return _bare(node.children[0]) if node.calls("I") else node


def _leaves(node: Node) -> list[Node]:
    """The values that an expression chooses among: itself, unless it is an ifelse()."""
    node = _bare(node)
    return [x for y in unpack(node)[0][1:] for x in _leaves(y)] if node.calls("ifelse") else [node]


def stratifying_variables(
    formula: Formula, variables: dict[Node, Variable], stratum: np.ndarray
) -> frozenset[Node]:
    """Those that are made of the strata's own columns, and are constant in each stratum."""
    if not formula.strata and all(map(used_columns, variables)):
        return frozenset()
    own, first = set(used_columns(*formula.strata)), np.unique(stratum, return_index=True)[1]
    return frozenset(
        node
        for node, (values, _) in variables.items()
        if own.issuperset(used_columns(node)) and (values == values[first][stratum]).all()
    )


def check_cells(
    formula: Formula, variables: dict[Node, Variable], absorbed: list[FormulaTerm]
) -> None:
    """R gives NA for an empty cell of an interaction."""
    for term in formula.terms:
        crossed = [node for node in term if variables[node].is_factor]
        if len(crossed) < 2 or term in absorbed:
            continue
        shape = [len(variables[node].names) for node in crossed]
        cells = np.ravel_multi_index([variables[node].values for node in crossed], shape)
        if len(empty := np.setdiff1d(np.arange(math.prod(shape)), cells)):
            cell = zip(crossed, np.unravel_index(empty[0], shape), strict=True)
            texts = [node.enclosed for node in crossed]
            raise DataError(
                f"No row has {' with '.join(variables[node].names[i] for node, i in cell)}, so "
                f"{':'.join(texts)} cannot be estimated in full. For the combinations that occur, "
                f"write interaction({', '.join(texts)}) in place of {' * '.join(texts)}."
            )


def difference_notes(
    terms: Collection[FormulaTerm],
    variables: dict[Node, Variable],
    stratifying: Collection[Node],
    data: Evaluator,
) -> Iterator[str]:
    """Where R takes for a factor what is a number here."""
    factors, logicals = {node for node, x in variables.items() if x.is_factor}, set()
    for node in variables:
        if node in factors or node.calls(*BASES):
            continue
        if is_logical(node, data):
            logicals.add(node)
        elif any(x.calls("as.character") or _is_text(x) for x in _leaves(node)):
            yield (
                f"{node.text} is read as a number, where R makes a factor of text. Write "
                f"as.numeric({node.text}) to keep this, or factor({node.text}) for R's."
            )
    if any(len(term) > 1 for term in terms):
        yield from coding_notes(terms, factors, logicals, stratifying)


def is_logical(node: Node, data: Evaluator) -> bool:
    return all(is_truth(x) or _holds_truths(x, data) for x in _leaves(node))


def _is_text(node: Node) -> bool:
    return node.kind == "constant" and isinstance(node.value, str)


def _holds_truths(node: Node, data: Evaluator) -> bool:
    return not data.gaps(needed_columns(node)).any() and data.series(node).dtype.kind == "b"


def model_matrix(
    formula: Formula | Block,
    variables: dict[Node, Variable],
    index: pd.Index,
    absorbed: list[FormulaTerm],
    intercept: bool = True,
) -> tuple[np.ndarray, list[str], tuple[CodedTerm, ...]]:
    """Treatment coding beside an intercept, which is then left to the baseline.

    With no `intercept`, the first factor keeps all its levels, as in R.
    """
    width = sum(math.prod(len(variables[node].names) for node in term) for term in formula.terms)
    limits.check(limits.COEFFICIENTS, width, "The formula")
    limits.check(limits.DESIGN_CELLS, width * len(index), "The model matrix")
    if any(len(term) > 1 for term in formula.terms):
        x, grouped = with_interactions(formula, variables, len(index), absorbed, intercept)
    else:
        x, grouped = main_effects(list(variables.values()), len(index), intercept)
    names: list[str] = []
    terms = []
    for term, group in zip(formula.terms, grouped, strict=True):
        factors = tuple(node.label for node in term if variables[node].is_factor)
        coefs = tuple(range(len(names), len(names) + len(group)))
        if coefs:
            terms.append(CodedTerm(tuple(node.label for node in term), factors, coefs))
        names += group
    for name, column in zip(names, x.T, strict=True):
        if not np.isfinite(column).all():
            where = columns.name_rows(index, ~np.isfinite(column))
            raise DataError(f"{name!r} overflows in {where}. Rescale its columns.")
    if len(set(names)) < len(names):
        twin = next(name for name in names if names.count(name) > 1)
        raise FormulaError(f"Two terms give the coefficient {twin!r}. Remove one of them.")
    return x, names, tuple(terms)


def main_effects(
    variables: list[Variable], rows: int, intercept: bool = True
) -> tuple[np.ndarray, list[list[str]]]:
    """The common case, which does without formulaic and the 0.4 s that importing it takes."""
    blocks, names = [np.empty((rows, 0))], []
    for variable in variables:
        values, labels = variable
        first = int(variable.is_factor and intercept)
        blocks.append(
            values[:, None] == np.arange(first, len(labels)) if variable.is_factor else values
        )
        names.append(labels[first:])
        intercept |= variable.is_factor
    return np.hstack(blocks), names


def with_interactions(
    formula: Formula | Block,
    variables: dict[Node, Variable],
    rows: int,
    absorbed: list[FormulaTerm],
    intercept: bool = True,
) -> tuple[np.ndarray, list[list[str]]]:
    """formulaic finds a coding of full rank. It sees only the names v0, v1, ... and arrays."""
    import formulaic

    keys = {node: f"v{i}" for i, node in enumerate(variables)}
    labels = {keys[node]: variable.names for node, variable in variables.items()}
    context = {
        keys[node]: pd.Series(pd.Categorical(variable.values, range(len(variable.names))))
        if variable.is_factor
        else variable.values
        for node, variable in variables.items()
    }
    # Lower orders are coded first, so that a:b + a means what a + a:b does.
    # What the strata absorb is coded like the intercept, and left to the baselines with it.
    terms = [
        *sorted(absorbed, key=len),
        *sorted((x for x in formula.terms if x not in absorbed), key=len),
    ]
    spelled = ["1"] * intercept + [":".join(keys[node] for node in term) for term in terms]
    with np.errstate(all="ignore"):
        matrix = formulaic.Formula(spelled, _ordering="none").get_model_matrix(
            pd.DataFrame(index=range(rows)), context=context, output="numpy", na_action="ignore"
        )
    spec = matrix.model_spec
    places = dict(zip(terms, list(spec.term_indices.values())[intercept:], strict=True))
    places |= {term: [] for term in absorbed}
    order = [place for term in formula.terms for place in places[term]]
    names = [
        re.sub(r"(v\d+)\[(?:T\.)?(\d+)\]", lambda m: labels[m[1]][int(m[2])], name)
        for name in spec.column_names
    ]
    grouped = [[names[place] for place in places[term]] for term in formula.terms]
    return np.ascontiguousarray(np.asarray(matrix, float)[:, order]), grouped


def read_offset(formula: Formula, data: Evaluator) -> np.ndarray:
    return sum(map(data.finite, formula.offsets), np.zeros(len(data.table)))


def read_strata(
    formula: Formula, data: Evaluator, known: pd.Index | None = None
) -> tuple[np.ndarray, pd.Index | None]:
    """Codes and sorted labels. Strata of several columns are labelled "a, b"."""
    if not formula.strata:
        return np.zeros(len(data.table), np.int64), None
    name = f"strata({', '.join(node.label for node in formula.strata)})"
    parts = [levels.take(codes) for codes, levels in map(data.levels, formula.strata)]
    if len(parts) == 1:
        labels = parts[0]
    else:
        labels = parts[0].astype(str).str.cat([part.astype(str) for part in parts[1:]], sep=", ")
    if known is None:
        known = labels.unique().sort_values()
        limits.check(limits.FACTOR_LEVELS, len(known), name)
    codes = known.get_indexer(labels)
    if (codes < 0).any():
        values = pd.Series(labels, index=data.table.index, name=name)
        remedy = choices(labels[codes < 0][0], known)
        columns.refuse(values, codes < 0, "is a stratum that the fitted data lack", remedy)
    return codes, known
