"""Proof that a formula, read again, gives the arrays that were fitted.

A hash would not do: `log` and `poly` may differ in the last digit between machines. So each
column is reduced to a sum in which every row has its own weight, and compared to rounding.
"""

from typing import Any

import numpy as np

from jfrail.data.design import Design

_GOLDEN = 0.6180339887498949
_ROUNDING = 1e-11


def _columns(design: Design) -> list[np.ndarray]:
    outcome, covariates = design.outcome, design.covariates
    upper = np.where(outcome.bracketed, outcome.upper, -1.0)
    subject = [] if design.subject is None else [design.subject]
    times = [outcome.start, outcome.stop, upper, outcome.entry]
    times += [] if outcome.origin is None else [outcome.origin]
    codes = [outcome.events, outcome.counts, covariates.stratum, covariates.cluster, *subject]
    effects = [x for own in (covariates.level, covariates.z) if own is not None for x in own.T]
    return [*times, *codes, covariates.offset, *covariates.x.T, *effects]


def checksum(design: Design) -> dict[str, Any]:
    weights = 0.5 + np.arange(len(design.table)) * _GOLDEN % 1
    groupings = [[own.name, list(own.terms), list(own.blocks)] for own in design.groupings]
    return {
        "kind": design.outcome.kind,
        "coefficients": list(design.coef_names),
        "sums": [float(np.sum(weights * column)) for column in _columns(design)],
    } | ({"groupings": groupings} if groupings else {})


def agrees(design: Design, stored: dict[str, Any]) -> bool:
    found = checksum(design)
    if any(found.get(key) != stored.get(key) for key in ("kind", "coefficients", "groupings")):
        return False
    sizes = np.array([np.abs(column).max() for column in _columns(design)], float)
    slack = _ROUNDING * np.sqrt(len(design.table)) * sizes
    return len(slack) == len(stored["sums"]) and bool(
        np.all(np.abs(np.subtract(found["sums"], stored["sums"])) <= slack)
    )
