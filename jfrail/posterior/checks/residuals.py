"""Each row's events against what the posterior expects of it."""

import numpy as np
import pandas as pd

from jfrail.assembly.posterior import Posterior
from jfrail.design import Covariates
from jfrail.posterior.checks.histories import at_entry, history_of
from jfrail.posterior.prediction.predictor import Draws, Predictor, chunks, distinct, take
from jfrail.posterior.prediction.questions import Question


def residuals(posterior: Posterior) -> pd.DataFrame:
    design = posterior.setup.design
    outcome, covariates, bracketed = design.outcome, design.covariates, design.outcome.bracketed
    start, stop, upper = outcome.start, outcome.stop, outcome.upper[bracketed]
    expected = _mean(Predictor(posterior, "cluster"), "count", covariates, start, stop)
    if bracketed.any():
        drawn, own = Predictor(posterior, "drawn"), take(covariates, bracketed)
        expected[bracketed] += _mean(drawn, "count", own, stop[bracketed], upper, until_event=True)
    table = pd.DataFrame(
        {
            "row": design.table.index.to_flat_index(),
            "cluster": design.clusters[covariates.cluster],
            "time": stop,
            "events": outcome.total_events,
            "expected": expected,
            "martingale": outcome.total_events - expected,
        }
    )
    if history_of(design) != "single":
        return table.assign(cox_snell=expected, frailty="cluster")
    predictor, covariates = at_entry(posterior)
    table["cox_snell"] = _mean(predictor, "survival", covariates, start, stop)
    if bracketed.any():
        table["cox_snell_upper"] = np.where(outcome.events > 0, table["cox_snell"], np.inf)
        own = take(covariates, bracketed)
        table.loc[bracketed, "cox_snell_upper"] = _mean(
            predictor, "survival", own, start[bracketed], upper
        )
    return table.assign(frailty="marginal")


def _mean(
    predictor: Predictor,
    question: Question,
    subjects: Covariates,
    start: np.ndarray,
    stop: np.ndarray,
    until_event: bool = False,
) -> np.ndarray:
    """Each row's posterior mean cumulative hazard, as a count or as minus a log survival."""
    first, kind = distinct(subjects, start, stop)
    means = np.empty(len(first))
    for chunk in chunks(len(first), predictor.chunk):
        rows = first[chunk]
        logs = predictor.ask(question, take(subjects, rows), start[rows], stop[rows])
        hazard = np.exp(logs.log_mean) if question == "count" else -logs.log_survival
        means[chunk] = (_until_event(hazard) if until_event else hazard).mean(axis=1)
    return np.where(stop > start, np.maximum(means[kind], 0.0), 0.0)


def _until_event(hazard: Draws) -> Draws:
    """The mean of a unit exponential that is known to be below `hazard`."""
    hazard = hazard.clip(1e-300, 700.0)
    return 1 - hazard / np.expm1(hazard)
