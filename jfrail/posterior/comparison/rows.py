"""The rows of all of a design's outcomes, numbered in one run with the first outcome's first."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from jfrail.data.design import Design
from jfrail.data.design.joint import JointDesign

AnyDesign = Design | JointDesign


def _stacked(design: AnyDesign, values: Callable[[Design], np.ndarray]) -> np.ndarray:
    return np.concatenate([values(own) for own in design.outcomes.values()])


def row_clusters(design: AnyDesign) -> np.ndarray:
    return _stacked(design, lambda own: own.covariates.cluster)


def row_outcomes(design: AnyDesign) -> np.ndarray:
    sizes = [len(own.table) for own in design.outcomes.values()]
    return np.repeat(np.arange(len(sizes)), sizes)


def row_levels(design: AnyDesign, group: str) -> np.ndarray:
    """-1 in the rows of an outcome whose formula does not name the group."""

    def levels(own: Design) -> np.ndarray:
        names = [grouping.name for grouping in own.groupings]
        if own.covariates.level is None or group not in names:
            return np.full(len(own.table), -1)
        return own.covariates.level[:, names.index(group)]

    return _stacked(design, levels)


def taken(design: AnyDesign, rows: np.ndarray) -> AnyDesign:
    """These rows alone. They are positions, which must run by outcome."""
    if isinstance(design, Design):
        return design.take(rows)
    outcome = row_outcomes(design)
    firsts, own = np.searchsorted(outcome, np.arange(len(design.outcomes))), outcome[rows]
    return design.take({name: rows[own == i] - firsts[i] for i, name in enumerate(design.outcomes)})


def regrouped(design: AnyDesign, codes: np.ndarray, labels: pd.Index) -> AnyDesign:
    """With other clusters."""
    ends = np.cumsum([len(own.table) for own in design.outcomes.values()])
    outcomes = {
        name: replace(own, covariates=replace(own.covariates, cluster=part), clusters=labels)
        for (name, own), part in zip(design.outcomes.items(), np.split(codes, ends), strict=False)
    }
    return outcomes[""] if isinstance(design, Design) else replace(design, outcomes=outcomes)
