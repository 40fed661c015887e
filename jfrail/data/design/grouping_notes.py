"""What makes normal effects easy to misread, or leaves them to their prior."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from jfrail.core.errors import some
from jfrail.data.design.arrays import Covariates
from jfrail.data.design.bars import Group
from jfrail.data.design.checks import cluster_notes
from jfrail.data.design.covariates import Variable, difference_notes, is_logical, read_variable
from jfrail.data.design.evaluate import Evaluator
from jfrail.data.design.formula import Formula
from jfrail.data.design.functions import BASES
from jfrail.data.design.groupings import INTERCEPT, Grouping
from jfrail.data.design.nesting import is_constant_within
from jfrail.data.design.syntax import Node

# A slope's column is far from 0 if its mean is this many of its standard deviations away.
_FAR = 3.0


def grouping_notes(
    formula: Formula,
    groupings: tuple[Grouping, ...],
    covariates: Covariates,
    variables: dict[Node, Variable],
    data: Evaluator,
) -> Iterator[str]:
    if covariates.level is None or covariates.z is None:
        return
    for node in formula.group_parts:
        yield from cluster_notes(node.label, data.memory["labels", node], "level")
    fixed = _fixed_partitions(formula, covariates.stratum, variables)
    ends = np.cumsum([len(grouping.terms) for grouping in groupings])
    columns = np.split(covariates.z, ends[:-1], axis=1)
    for group, grouping, codes, z in zip(
        formula.groups, groupings, covariates.level.T, columns, strict=True
    ):
        for name, partition in fixed.items():
            if INTERCEPT in grouping.terms and is_constant_within(partition, codes):
                yield (
                    f"Each level of {group.name!r} already has a hazard of its own through {name}, "
                    "so the sd of its intercepts is not identified, and rests on the prior. "
                    "Remove one of the two."
                    + (" For slopes alone, put 0 + before them." if group.variables else "")
                )
        yield from _slope_notes(grouping, codes, z)
        yield from _reading_notes(group, grouping, data)
        yield from _mean_notes(formula, group)


def _mean_notes(formula: Formula, group: Group) -> Iterator[str]:
    fixed = [*formula.variables, *formula.strata, *formula.offsets]
    columns = {name for node in fixed for name in node.columns}
    if lacking := [node.enclosed for node in group.variables if columns.isdisjoint(node.columns)]:
        yield (
            f"The effect of {some(lacking)} varies by {group.name!r} but has no fixed term, so its "
            f"mean over the levels is forced to be 0. Unless that is meant, add "
            f"{' + '.join(lacking)} to the formula outside the parentheses too."
        )


def _fixed_partitions(
    formula: Formula, stratum: np.ndarray, variables: dict[Node, Variable]
) -> dict[str, np.ndarray]:
    """Each row's cell, in the strata and in each term that is made of factors."""
    found = {f"strata({', '.join(x.text for x in formula.strata)})": stratum}
    for term in formula.terms:
        if all(variables[node].is_factor for node in term):
            shape = [len(variables[node].names) for node in term]
            cells = np.ravel_multi_index([variables[node].values for node in term], shape)
            found["the term " + ":".join(node.enclosed for node in term)] = np.asarray(cells)
    return found


def _slope_notes(grouping: Grouping, codes: np.ndarray, z: np.ndarray) -> Iterator[str]:
    slopes = {name: x for name, x in zip(grouping.terms, z.T, strict=True) if name != INTERCEPT}
    if flat := [repr(name) for name, x in slopes.items() if is_constant_within(codes, x)]:
        yield (
            f"No level of {grouping.name!r} has two values of {some(flat)}, so no level has a "
            "slope to show. Such a term only lets the variance between levels depend on the "
            "column. Unless that is meant, remove it from before the bar."
        )
    for name, column in slopes.items():
        x = column / np.abs(column).max()
        if abs(x.mean()) > _FAR * x.std(ddof=1) and len(pd.unique(x)) > 2:
            meaning = (
                f"the sd of the intercepts of {grouping.name!r} refers to {name} = 0"
                if INTERCEPT in grouping.terms
                else f"the levels of {grouping.name!r} are taken to be alike at {name} = 0"
            )
            yield (
                f"{name!r} lies {abs(x.mean()) / x.std(ddof=1):.1f} of its standard deviations "
                f"from 0, and {meaning}, far from the data. Centre it before the bar, with "
                "center() or by subtracting a typical value inside I()."
            )


def _reading_notes(group: Group, grouping: Grouping, data: Evaluator) -> Iterator[str]:
    """Where the term could be meant in another way than it is read."""
    for code, block in enumerate(group.blocks):
        bar = block.bar
        variables = {node: read_variable(node, data) for node in block.variables}
        yield from difference_notes(block.terms, variables, (), data)
        numbers = [x for x in variables if not variables[x].is_factor and not x.calls(*BASES)]
        flags = [x for x in numbers if (x,) in block.terms and is_logical(x, data)]
        has_factor = any(variable.is_factor for variable in variables.values())
        if flags and INTERCEPT not in grouping.terms and not has_factor:
            yield (
                f"In ({bar.text}) a logical is 0 or 1, so there is no effect where "
                f"{flags[0].enclosed} is FALSE, and lme4 would fit one. Write "
                f"as.numeric({flags[0].text}) to keep this, or factor({flags[0].text}) for lme4's."
            )
        left = bar.arguments[0]
        is_binary = left in numbers and np.isin(variables[left].values, (0, 1)).all()
        if is_binary and set(grouping.levels.tolist()) == {0, 1}:
            yield (
                f"({bar.text}) is read as a slope that varies by {group.name!r}. Write "
                f"(1 + {left.enclosed} {bar.sign} {group.text}) to keep this, or I({bar.text}) "
                "for a logical or."
            )
        if bar.sign == "||" and grouping.blocks.count(code) > 1:
            tied = [
                x for x, own in zip(grouping.terms, grouping.blocks, strict=True) if own == code
            ]
            yield (
                f"As in lme4, || separates terms and not the columns of one, so in ({bar.text}) "
                f"the effects of {some(tied)} are correlated. To keep this, give their term a "
                "single bar of its own; to separate them, write each column as a numeric term."
            )
