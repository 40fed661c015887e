"""Each row's events against what the posterior expects of it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jfrail.data.design import Covariates, Outcome
from jfrail.data.design.subjects import history_of
from jfrail.density.bound import BoundModel
from jfrail.posterior.checks import empirical
from jfrail.posterior.checks.compensator import hazards
from jfrail.posterior.checks.histories import at_entry, has_population_curve, may_be_marginal
from jfrail.posterior.checks.outcomes import Checked, Checks
from jfrail.posterior.prediction.predictor import Draws, Predictor, chunks, distinct
from jfrail.posterior.prediction.questions import Question

_DRAWS = 25
_TURNBULL_STEP = 0.01
_Residual = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""Of some rows, from their starts to the given ends."""


def residuals(checks: Checks, outcome: Any) -> pd.DataFrame:
    return checks.for_each(outcome, _residuals)


def _residuals(checked: Checked) -> pd.DataFrame:
    design = checked.design
    outcome, covariates, bracketed = design.outcome, design.covariates, design.outcome.bracketed
    start, stop, upper = outcome.start, outcome.stop, outcome.upper[bracketed]
    expected = _mean(checked.predictor("cluster"), "count", covariates, start, stop)
    if bracketed.any():
        drawn, own = checked.predictor("drawn"), covariates.take(bracketed)
        expected[bracketed] += _mean(drawn, "count", own, stop[bracketed], upper, until_event=True)
    table = pd.DataFrame(
        {
            "row": design.table.index.to_flat_index(),
            "cluster": design.clusters[covariates.cluster],
            "time": outcome.on_calendar().stop,
            "events": outcome.total_events,
            "expected": expected,
            "martingale": outcome.total_events - expected,
        }
    )
    is_single = history_of(design) == "single"
    is_marginal = is_single and may_be_marginal(checked) and has_population_curve(checked.bound)
    residual = _marginal(checked) if is_marginal else _at_one_draw(checked)
    table["cox_snell"] = residual(np.arange(len(stop)), stop)
    if bracketed.any():
        table["cox_snell_upper"] = np.where(outcome.events > 0, table["cox_snell"], np.inf)
        table.loc[bracketed, "cox_snell_upper"] = residual(np.flatnonzero(bracketed), upper)
    return table.assign(frailty="marginal" if is_marginal else "cluster")


def _marginal(checked: Checked) -> _Residual:
    (predictor, covariates), start = at_entry(checked), checked.design.outcome.start
    return lambda rows, end: _mean(predictor, "survival", covariates.take(rows), start[rows], end)


def _at_one_draw(checked: Checked) -> _Residual:
    """One draw for each cluster: a mean over draws would vary less than an exponential does."""
    design, drawn = checked.design, checked.predictor("drawn", _DRAWS)

    def residual(rows: np.ndarray, end: np.ndarray) -> np.ndarray:
        own = design.covariates.take(rows)
        values = hazards(drawn, own, design.outcome.start[rows], end)
        return values[np.arange(len(rows)), own.cluster % drawn.draw_count]

    return residual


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
        logs = predictor.ask(question, subjects.take(rows), start[rows], stop[rows])
        hazard = np.exp(logs.log_mean) if question == "count" else -logs.log_survival
        means[chunk] = (_until_event(hazard) if until_event else hazard).mean(axis=1)
    return np.where(stop > start, np.maximum(means[kind], 0.0), 0.0)


def _until_event(hazard: Draws) -> Draws:
    """The mean of a unit exponential that is known to be below `hazard`."""
    hazard = hazard.clip(1e-300, 700.0)
    return 1 - hazard / np.expm1(hazard)


def cox_snell_curve(bound: BoundModel, table: pd.DataFrame) -> pd.DataFrame:
    """The residuals' cumulative hazard: censored as the times were, they are unit exponentials."""
    outcome, is_marginal = bound.design.outcome, table["frailty"].iloc[0] == "marginal"
    is_shared = not bound.frailty.is_constant and table["cluster"].duplicated().any()
    exposed = (outcome.stop > outcome.start) | outcome.bracketed
    table, events = table[exposed], outcome.events[exposed]
    stop, upper = table["cox_snell"].to_numpy(), np.full(len(table), np.inf)
    if "cox_snell_upper" in table:
        # Turnbull's estimate is slow on thousands of distinct ends, so they are rounded up.
        ends = np.where(outcome.bracketed[exposed], table["cox_snell_upper"], np.inf)
        lower, higher = np.ceil(stop / _TURNBULL_STEP), np.ceil(ends / _TURNBULL_STEP)
        # Where both ends round alike, the interval is the step that holds them.
        stop, upper = np.minimum(lower, higher - 1).clip(0), higher.clip(1)
        stop, upper = stop * _TURNBULL_STEP, upper * _TURNBULL_STEP
    blank = Outcome.blank("interval", np.zeros(len(table)))
    sample = replace(blank, stop=stop, events=events, upper=upper)
    x = np.unique(np.append(0.0, sample.last_time[sample.total_events > 0]))
    survival = empirical.survival(sample, x)
    # Survival that ends at 0 has no logarithm.
    x, survival = x[survival > 0.5 / len(table)], survival[survival > 0.5 / len(table)]
    curve = pd.DataFrame({"time": x, "observed": -np.log(survival)})
    if "cox_snell_upper" in table or (is_marginal and is_shared):
        return curve
    ends = np.unique(np.append(0.0, stop))
    gains = np.diff(ends) / empirical.at_risk(sample, ends[1:])
    low, high = empirical.hazard_limits(x, np.interp(x, ends, np.append(0.0, gains.cumsum())), 0.95)
    return curve.assign(observed_low=low, observed_high=high)
