"""A test of fit over time, whose p-value allows for what the fit has absorbed."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from jfrail.core.errors import DataError, ModelError, warn
from jfrail.data.design import Outcome
from jfrail.density.bound import BoundModel
from jfrail.posterior.checks import empirical
from jfrail.posterior.checks.curves import Expectation
from jfrail.posterior.checks.discrepancies import Discrepancy, martingale, placed, turnbull_weiss
from jfrail.posterior.checks.outcomes import Checked, Checks
from jfrail.posterior.prediction.request import checked_times

_MOST_INTERVALS = 5
_LEAST_EVENTS = 5
_ROUGH, _ROUGH_WITH_INTERVALS = 2.5, 10
# With fewer degrees of freedom left, Monte Carlo error would decide the p-value.
_LEAST_DF = 0.5


def goodness_of_fit(checks: Checks, breaks: Any, by: str | None, outcome: Any) -> pd.DataFrame:
    return checks.for_each(outcome, lambda checked: _tests(checked, breaks, by))


def _tests(checked: Checked, breaks: Any, by: str | None) -> pd.DataFrame:
    bound, design = checked.bound, checked.design
    members, rows_of_table = design.groups(by), []
    design.warn_if_outcome(by)
    edges = {
        label: _edges(design.outcome.take(rows), breaks, label, by)
        for label, rows in members.items()
    }
    expectation, cluster = Expectation(checked), design.covariates.cluster
    # Kaplan-Meier is nobody's chance where other outcomes intervene.
    has_curve = expectation.history != "recurrent" and not (expectation.bracketed or checked.name)
    shared = any(len(np.unique(cluster[rows])) < len(rows) for rows in members.values())
    independent = expectation.frailty == "marginal" and (bound.frailty.is_constant or not shared)
    for label, rows in members.items():
        own, distance, bounds = design.take(rows), np.nan, [np.nan, np.nan]
        if has_curve:
            times, survival = expectation.curve(rows)
            distance = _largest_gap(own.outcome, times, survival.mean(axis=1))
        if has_curve and independent:
            test = "turnbull_weiss"
            found = turnbull_weiss(own.outcome, edges[label], times, survival)
            dfs = len(found.scores) - np.array([_free_parameters(bound, rows), 0])
            bounds = [chdtrc(df, found.statistic) if df > 0 else np.nan for df in dfs]
        else:
            ends = edges[label] if breaks is not None else np.append(edges[label], np.inf)
            test, found = "martingale", martingale(expectation.drawn, own, ends)
        rough = _ROUGH_WITH_INTERVALS if expectation.bracketed else _ROUGH
        group = f"{label!r}" + f" of {checked.name!r}" * bool(checked.name)
        p_value, df_left = _p_value(found, group, rough)
        rows_of_table.append(
            {
                "group": label,
                "events": int(own.outcome.total_events.sum()),
                "statistic": found.statistic,
                "df": len(found.scores),
                "p_value": p_value,
                "p_value_low": bounds[0],
                "ks_distance": distance,
                "p_value_high": bounds[1],
                "df_left": df_left,
                "test": test,
            }
        )
    return pd.DataFrame(rows_of_table)


def _p_value(found: Discrepancy, group: str, rough: float) -> tuple[float, float]:
    """Also the statistic's mean under the model. Its law is matched by mean and variance."""
    if not len(found.scores):
        raise DataError(f"Nobody in group {group} is at risk between the breaks. Give others.")
    left = np.eye(len(found.scores)) - np.cov(found.scores, bias=True)
    mean = max(float(np.trace(left)), 0.0)
    if mean < _LEAST_DF:
        warn(
            f"In group {group} the model is free to match the events of every interval, so they "
            "test nothing and the p-value is blank. Give goodness_of_fit more breaks (--breaks in "
            "the command), or rank this baseline against others with jf.compare (jfrail compare)."
        )
        return np.nan, mean
    if found.least < rough:
        warn(
            f"In group {group} an interval expects only {found.least:.1f} events or survivors, "
            "so the p-value is rough. Give goodness_of_fit fewer breaks (--breaks in the command)."
        )
    scale = np.sum(left**2) / mean
    return float(chdtrc(mean / scale, found.statistic / scale)), mean


def _edges(outcome: Outcome, breaks: Any, label: Any, by: str | None) -> np.ndarray:
    """The first time at risk, then the breaks."""
    first, last = outcome.start.min(), outcome.last_time.max()
    if breaks is not None:
        times = checked_times(breaks, name="breaks")
        if np.any(np.diff(times) <= 0):
            raise ModelError(f"breaks must increase; got {times.tolist()}.")
        times = times[(times > first) & (times <= last)]
        if not len(times):
            raise ModelError(
                f"No break lies within the follow-up of group {label!r}, from {first:g} to "
                f"{last:g}. Check their unit."
            )
        return np.append(first, times)
    events = np.repeat(placed(outcome), outcome.total_events)
    count = min(_MOST_INTERVALS, len(events) // _LEAST_EVENTS)
    if count < 2:
        merge = (
            "Merge groups in a new column, fit the data with it, and pass it as by. To cap a "
            f"count, use data[{by!r}].clip(upper=2). Or use"
        )
        raise DataError(
            f"Group {label!r} has {len(events)} events, and the test needs {2 * _LEAST_EVENTS}. "
            f"{'Use' if by is None else merge} fitted_curves()."
        )
    return np.unique([first, *np.quantile(events, np.arange(1, count) / count)])


def _free_parameters(bound: BoundModel, rows: np.ndarray) -> float:
    """How many free parameters could bend these rows' curve toward their data."""
    if bound.parameters.varying:
        return np.inf
    strata = np.unique(bound.design.covariates.stratum[rows])
    count = 0
    for name, shown in bound.parameters.shown.items():
        stratified = name.startswith("baseline.") and bound.design.strata is not None
        count += int(np.sum(shown.free[strata] if stratified else shown.free))
    return count


def _largest_gap(outcome: Outcome, times: np.ndarray, survival: np.ndarray) -> float:
    every = empirical.recorded_times(outcome)
    after = empirical.survival(outcome, every)
    curve = np.exp(np.interp(every, times, np.log(survival.clip(1e-300))))
    return float(np.max(np.abs([after - curve, np.append(1.0, after[:-1]) - curve])))
