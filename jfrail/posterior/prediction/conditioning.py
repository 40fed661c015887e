"""Which of a row's levels a prediction is conditioned on, in a model with normal effects."""

import itertools
from collections.abc import Callable, Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from jfrail.core.errors import DataError
from jfrail.data.design import Covariates, Design
from jfrail.data.design.columns import name_rows
from jfrail.data.design.evaluate import Evaluator
from jfrail.data.design.nesting import is_constant_within
from jfrail.data.design.new_data import labelled_rows, like_fitted
from jfrail.data.design.syntax import Node
from jfrail.density.bound import BoundModel


def _groups(bound: BoundModel) -> list[tuple[str, tuple[Node, ...]]]:
    """The name and the parts of each grouping, and last of the cluster if it has a frailty."""
    design = bound.design
    groups = [(group.name, group.parts) for group in design.parsed.groups]
    if not bound.frailty.is_constant and design.parsed.cluster is not None:
        groups.append((str(design.cluster_name), (design.parsed.cluster,)))
    return groups


def _codes(covariates: Covariates, count: int) -> np.ndarray:
    assert covariates.level is not None
    return np.column_stack([covariates.level, covariates.cluster])[:, :count]


def _reader(design: Design, table: pd.DataFrame) -> Evaluator:
    return Evaluator(like_fitted(table, design.table, design.parsed.right_columns), design.memory)


def conditioned(
    bound: BoundModel,
    table: pd.DataFrame | None,
    named: Collection[str] | None,
    warn: Callable[[str], None],
) -> tuple[Covariates, np.ndarray]:
    """The rows with -1 for all that is integrated out, and in words what is not.

    A `table` of None is the fitted rows, and `named` of None is every group that a row gives.
    """
    design, groups = bound.design, _groups(bound)
    names = [name for name, _ in groups]
    is_asked = np.array([named is None or name in named for name in names])
    covariates = design.covariates
    if table is not None:
        needed = [name for name in names if name in (named or ())]
        covariates = design.encode(
            table,
            need_cluster=design.cluster_name in needed,
            need_groups=[own.name for own in design.groupings if own.name in needed],
        )
    codes = np.where(is_asked, _codes(covariates, len(groups)), -1)
    if table is not None and is_asked.any():
        data, labels = _reader(design, table), table.index.to_flat_index()
        is_given = np.column_stack([labelled_rows(parts, data)[0] for _, parts in groups])
        for name, unseen in zip(names, (is_given & is_asked & (codes < 0)).T, strict=True):
            if unseen.any():
                warn(
                    f"The fit has not seen the {name} of {name_rows(labels, unseen)}, so the "
                    f"prediction there is for a new {name}."
                )
        if named is None:
            _warn_of_absent(design, names, labels, codes >= 0, is_given, warn)

    patterns, pattern = np.unique(codes >= 0, axis=0, return_inverse=True)
    words = [
        "cluster"
        if known.all() and named is None
        else ", ".join(dict.fromkeys(itertools.compress(names, known))) or "marginal"
        for known in patterns
    ]
    count = len(design.groupings)
    cluster = codes[:, count] if len(groups) > count else np.full(len(codes), -1)
    covariates = replace(covariates, level=codes[:, :count], cluster=cluster)
    return covariates, np.array(words)[pattern.ravel()]


def _warn_of_absent(
    design: Design,
    names: list[str],
    labels: pd.Index,
    is_known: np.ndarray,
    is_given: np.ndarray,
    warn: Callable[[str], None],
) -> None:
    if not is_given.any():
        warn(
            f"The new data give no {' or '.join(dict.fromkeys(names))}, so the prediction is "
            "marginal. Add a column for each group to condition on, or use frailty='marginal'."
        )
    fitted = _codes(design.covariates, len(names))
    for inner, outer in itertools.permutations(range(len(names)), 2):
        if not (moved := is_known[:, inner] & ~is_given[:, outer]).any():
            continue
        if is_constant_within(fitted[:, inner], fitted[:, outer]):
            one, other = names[inner], names[outer]
            warn(
                f"Each fitted {one} lies in one {other}, but no {other} is given in "
                f"{name_rows(labels, moved)}, so the prediction there is for that {one} moved to "
                f"a new {other}. Give its {other} too or, if you mean that, use frailty=[{one!r}]."
            )


def as_pair(bound: BoundModel, table: pd.DataFrame, covariates: Covariates) -> Covariates:
    """Where two rows name different levels that are integrated out, the second's code is -2."""
    data, count = _reader(bound.design, table), len(bound.design.groupings)

    def differs(node: Node) -> bool:
        is_given, rows = labelled_rows([node], data)
        return bool(is_given.all() and rows.series(node).nunique() > 1)

    is_apart = np.array([any(map(differs, parts)) for _, parts in _groups(bound)])
    if is_apart[count:].any():
        name = bound.design.cluster_name
        raise DataError(
            f"The two rows differ in {name}, but a pair shares one frailty. Give both the same "
            f"{name}, or leave that column out."
        )
    level = _codes(covariates, count)
    level[-1, is_apart[:count] & (level[-1] < 0)] = -2
    return replace(covariates, level=level)
