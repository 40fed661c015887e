"""How the rows of the data fit together, which decides what a check can mean."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from jfrail.assembly.posterior import Posterior
from jfrail.design import Covariates, Design
from jfrail.design.columns import find_column, refuse
from jfrail.design.subjects import subjects_of
from jfrail.errors import DataError
from jfrail.limits import FACTOR_LEVELS, check
from jfrail.posterior.prediction.predictor import Predictor

History = Literal["single", "split", "recurrent"]
"""A row is a subject's whole time to one event, or part of it, or events recur."""


def history_of(design: Design) -> History:
    subjects = subjects_of(design)
    if subjects.recurrent:
        return "recurrent"
    # With no ids every row has a frailty of its own, and so stands alone.
    has_ids = design.cluster_name is not None or design.subject is not None
    return "split" if has_ids and subjects.codes.max() + 1 < len(subjects.codes) else "single"


def at_entry(posterior: Posterior, most_draws: int | None = None) -> tuple[Predictor, Covariates]:
    """The fitted rows, with nothing known of their clusters but that they survived to entry."""
    outcome, covariates = posterior.setup.design.outcome, posterior.setup.design.covariates
    if not outcome.entry.any():
        unknown = replace(covariates, cluster=np.full(len(outcome.stop), -1))
        return Predictor(posterior, "marginal", most_draws=most_draws), unknown
    none, never = np.zeros_like(outcome.events), np.full_like(outcome.upper, np.inf)
    unfollowed = replace(outcome, stop=outcome.start, events=none, counts=none, upper=never)
    return Predictor(posterior, "cluster", unfollowed, most_draws), covariates


def groups(design: Design, by: str | None) -> dict[Any, np.ndarray]:
    """The rows of each value of a column, in order."""
    if by is None:
        return {"all": np.arange(len(design.table))}
    if not isinstance(by, str):
        raise DataError(f"by is the name of one column of the data; got {by!r}.")
    values = find_column(design.table, by)
    refuse(values, values.isna().to_numpy(), "is missing", "Group by a complete column.")
    codes, labels = pd.factorize(values, sort=True)
    check(FACTOR_LEVELS._replace(remedy="Cut it into a few groups."), len(labels), repr(by))
    return {label: np.flatnonzero(codes == code) for code, label in enumerate(labels)}
