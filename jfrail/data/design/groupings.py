"""The levels and columns of the normal effects, for the fitted table and for new data."""

import json
import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from jfrail.core import limits
from jfrail.core.errors import DataError, FormulaError, some
from jfrail.data.design.bars import Group
from jfrail.data.design.columns import as_labels, locate
from jfrail.data.design.covariates import model_matrix, read_variable
from jfrail.data.design.evaluate import Evaluator
from jfrail.data.design.factors import spell
from jfrail.data.design.formula import Formula
from jfrail.data.design.new_data import labelled_rows

INTERCEPT = "intercept"
# A column is redundant when the others leave less than this share of it unexplained.
_RANK_TOLERANCE = 1e-7


class Grouping(NamedTuple):
    """Groups of rows, each of which has a normal effect for each of the columns."""

    name: str
    """Such as "a", or "a:b" with the outer one first."""
    levels: pd.Index
    """Sorted labels. Levels that have no rows may be appended to them."""
    terms: tuple[str, ...]
    """The columns' names, with "intercept" first if there is one."""
    blocks: tuple[int, ...]
    """A code for each column, rising from 0. Columns with the same code are correlated."""


def read_groupings(
    formula: Formula, data: Evaluator
) -> tuple[tuple[Grouping, ...], np.ndarray | None, np.ndarray | None]:
    """The groupings of the fitted table, with `Covariates.level` and `Covariates.z`."""
    if not formula.groups:
        return (), None, None
    groupings, level, z = [], [], []
    for group in formula.groups:
        codes, levels = _read_levels(group, data)
        if len(levels) == 1:
            raise DataError(
                f"The group {group.name!r} has one level, {levels.tolist()[0]!r}, so its effects "
                "cannot be told from the baseline and the coefficients. Remove it from the formula."
            )
        matrix, names, blocks = _read_columns(group, data)
        _check_rank(group, matrix, names, data)
        groupings.append(Grouping(group.name, levels, names, blocks))
        level.append(codes)
        z.append(matrix)
    limits.check(limits.EFFECTS, sum(len(x.levels) * len(x.terms) for x in groupings), "The model")
    return tuple(groupings), np.column_stack(level), np.hstack(z)


def encode_groupings(
    formula: Formula, groupings: tuple[Grouping, ...], data: Evaluator
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """`Covariates.level` and `Covariates.z` for new data."""
    if not groupings:
        return None, None
    pairs = zip(formula.groups, groupings, strict=True)
    level = [_known_levels(group, grouping.levels, data) for group, grouping in pairs]
    return np.column_stack(level), np.hstack([_read_columns(x, data)[0] for x in formula.groups])


def _read_levels(group: Group, data: Evaluator) -> tuple[np.ndarray, pd.Index]:
    # Groups are the same groups however R would number them.
    notes = list(data.notes)
    parts = [data.groups(node) for node in group.parts]
    data.notes[:] = notes
    for node, (_, labels) in zip(group.parts, parts, strict=True):
        data.memory["labels", node] = labels
    if len(parts) == 1:
        return parts[0]
    return _combined([(codes, _spelled(labels)) for codes, labels in parts])


def _known_levels(group: Group, levels: pd.Index, data: Evaluator) -> np.ndarray:
    found = np.full(len(data.table), -1)
    given, rows = labelled_rows(group.parts, data)
    if not given.any():
        return found
    if len(group.parts) == 1:
        found[given] = locate(levels, rows.series(group.parts[0]))
        return found
    parts = []
    for node in group.parts:
        # Each part takes the fitted spelling if there is one. Else the level may be an added one.
        fitted, values = data.memory["labels", node], rows.series(node)
        known = locate(fitted, values)
        own, labels = pd.factorize(as_labels(values), use_na_sentinel=False)
        codes = np.where(known < 0, len(fitted) + own, known)
        parts.append((codes, _spelled(fitted) + _spelled(labels)))
    codes, labels = _combined(parts)
    found[given] = levels.get_indexer(labels)[codes]
    return found


def _spelled(labels: pd.Index) -> list[str]:
    """Text that tells the labels apart, even when several are joined by colons."""
    texts = [
        repr(label) if isinstance(label, float) and float(text) != label else text
        for label, text in zip(labels.tolist(), spell(labels.tolist()), strict=True)
    ]
    return [json.dumps(x, ensure_ascii=False) if ":" in x or '"' in x else x for x in texts]


def _combined(parts: list[tuple[np.ndarray, list[str]]]) -> tuple[np.ndarray, pd.Index]:
    """Codes and sorted labels for the combinations that occur."""
    codes, labels = parts[0]
    for inner, names in parts[1:]:
        codes, cells = pd.factorize(codes * len(names) + inner)
        labels = [f"{labels[cell // len(names)]}:{names[cell % len(names)]}" for cell in cells]
    places, levels = pd.factorize(pd.Index(labels), sort=True)
    return places[codes], levels


def _read_columns(
    group: Group, data: Evaluator
) -> tuple[np.ndarray, tuple[str, ...], tuple[int, ...]]:
    """A grouping's columns, with their names and the codes of their blocks."""
    variables = {node: read_variable(node, data) for node in group.variables}
    subject, index = f"The group {group.name!r}", data.table.index
    fewest = group.blocks[0].intercept + sum(
        math.prod(len(variables[x].names) - variables[x].is_factor for x in term)
        for block in group.blocks
        for term in block.terms
    )
    limits.check(limits.GROUPING_COLUMNS, fewest, subject)
    limits.check(limits.DESIGN_CELLS, fewest * len(index), subject)
    matrices, names, blocks = [], [], []
    for code, block in enumerate(group.blocks):
        own = {node: variables[node] for node in block.variables}
        matrix, labels, _ = model_matrix(block, own, index, [], block.intercept)
        if INTERCEPT in labels:
            raise FormulaError(f"In ({block.bar.text}), write I({INTERCEPT}) for that column.")
        matrices += [np.ones((len(index), int(block.intercept))), matrix]
        names += [INTERCEPT] * block.intercept + labels
        blocks += [code] * (block.intercept + len(labels))
    limits.check(limits.GROUPING_COLUMNS, len(names), subject)
    return np.hstack(matrices), tuple(names), tuple(blocks)


def _check_rank(group: Group, matrix: np.ndarray, names: tuple[str, ...], data: Evaluator) -> None:
    """Refuse a column whose variance the other columns' effects could take over."""
    for name, column in zip(names, matrix.T, strict=True):
        if names.count(name) > 1:
            raise FormulaError(f"{name!r} is given twice for {group.name!r}. Keep one.")
        if name != INTERCEPT and np.ptp(column) <= 1e-14 * np.abs(column).max():
            raise DataError(
                f"{name!r} is constant, so it can have no slope by {group.name!r}. Remove it from "
                "before the bar or, if no row has that combination of levels, merge levels."
            )
    scaled = matrix / np.abs(matrix).max(axis=0)
    if names[0] == INTERCEPT:
        # A column that is merely far from 0 is not the intercept.
        scaled[:, 1:] -= scaled[:, 1:].mean(axis=0)
    triangle = np.asarray(np.linalg.qr(scaled / np.linalg.norm(scaled, axis=0), mode="r"))
    last = np.append(np.abs(triangle.diagonal()) < _RANK_TOLERANCE, True).argmax()
    if last == len(names):
        return
    weights = np.abs(np.linalg.solve(triangle[:last, :last], triangle[:last, last]))
    partners = [repr(names[i]) for i in np.flatnonzero(weights > 1e-5 * weights.max())]
    raise DataError(
        f"In the effects of {group.name!r}, {names[last]!r} is collinear with {some(partners, 8)}, "
        f"so their variances cannot be told apart. {_rank_remedy(group, data)}"
    )


def _rank_remedy(group: Group, data: Evaluator) -> str:
    later = [node for block in group.blocks[1:] for node in block.variables]
    factors = [node for node in later if read_variable(node, data).is_factor]
    if not factors:
        return "Remove one of them."
    second = spell(data.levels(factors[0])[1].tolist())[1]
    return (
        "As in lme4, a factor keeps all its levels with || or with no intercept. For correlated "
        "effects, put all the terms before one single bar. For independent ones, write each level "
        f"but the first as a number, such as as.numeric({factors[0].enclosed} == {second!r})."
    )
