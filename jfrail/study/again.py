"""A replicate's table and fits, made again from its random numbers."""

from dataclasses import replace
from typing import Any, Protocol

import numpy as np
import pandas as pd

from jfrail.core.errors import warn
from jfrail.model.fit import Fit
from jfrail.posterior.draws import Posterior
from jfrail.posterior.prior_terms import TRACED
from jfrail.study.folder import Record
from jfrail.study.models import Tables

# What a sweep's short chains may leave out of the report of a run.
_UNRECORDED = ("step_size", "warmup", "gradient_evaluations", "compile_seconds", "sample_seconds")


def as_fit(posterior: Posterior) -> Fit:
    report = dict.fromkeys(_UNRECORDED, np.nan) | posterior.report
    report.pop(TRACED, None)
    return Fit(replace(posterior, report=report))


class Repeatable(Protocol):
    def table(self, scenario: str, index: int) -> Tables: ...

    def fit(self, scenario: str, index: int, model: str) -> tuple[Any, Record]: ...


class Again:
    """`stored` is the sweep's table of estimates, to which each new fit is held."""

    stored: pd.DataFrame

    def __init__(self, job: Repeatable) -> None:
        self.job = job

    def data(self, scenario: str, replicate: int) -> Tables:
        return self.job.table(scenario, replicate)

    def fit(self, scenario: str, replicate: int, model: str) -> Any:
        """Raises the error that made a fit fail."""
        result, record = self.job.fit(scenario, replicate, model)
        rows = self.stored[self.stored["replicate"] == replicate]
        rows = rows[(rows["scenario"] == scenario) & (rows["model"] == model)]
        new = [record["parameters"].get(label, [None] * 2)[1] for label in rows["parameter"]]
        # Rounding differs between batches and machines, and a sampler magnifies it.
        room = np.maximum(0.01 * rows["sd"].fillna(np.inf), 1e-6 * rows["mean"].abs())
        if (abs(np.array(new, float) - rows["mean"]) > room).any():
            warn(
                f"The estimates of replicate {replicate} are not those that the study holds. It "
                "was run on another machine or with another version of jfrail, JAX or NumPy, so "
                "the draws differ, and perhaps the data too."
            )
        return result
