"""Turnbull and Weiss's grouped likelihood-ratio test, and the Kolmogorov-Smirnov distance."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, rel_entr

from jfrail.assembly.posterior import Posterior
from jfrail.assembly.setup import Setup
from jfrail.assembly.user_params import shown_parameters
from jfrail.design import Outcome
from jfrail.errors import DataError, ModelError, warn
from jfrail.posterior.checks import empirical
from jfrail.posterior.checks.curves import Expectation
from jfrail.posterior.checks.histories import groups, history_of
from jfrail.posterior.prediction.request import checked_times

_MOST_INTERVALS = 5
_LEAST_EVENTS = 5


def goodness_of_fit(posterior: Posterior, breaks: Any, by: str | None) -> pd.DataFrame:
    setup, design = posterior.setup, posterior.setup.design
    _check_meaning(setup)
    members, rows_of_table = groups(design, by), []
    edges = {
        label: _edges(design.take(rows).outcome, breaks, label) for label, rows in members.items()
    }
    expectation = Expectation(posterior)
    for label, rows in members.items():
        outcome, times, draws = expectation.curve(rows)
        fitted = np.array([times, -np.log(draws.mean(axis=1).clip(1e-300))])
        statistic, df, least = _likelihood_ratio(outcome, edges[label], fitted, label)
        if least < _LEAST_EVENTS / 2:
            warn(
                f"In group {label!r} an interval expects only {least:.1f} events or survivors, so "
                "the p-value is rough. Give fewer breaks."
            )
        spare = df - _free_parameters(setup, rows)
        rows_of_table.append(
            {
                "group": label,
                "events": int(outcome.events.sum()),
                "statistic": statistic,
                "df": df,
                "p_value": chdtrc(df, statistic),
                "p_value_low": chdtrc(spare, statistic) if spare > 0 else np.nan,
                "ks_distance": _largest_gap(outcome, fitted),
            }
        )
    cluster = design.covariates.cluster
    shared = any(len(np.unique(cluster[rows])) < len(rows) for rows in members.values())
    if shared and not setup.frailty.is_constant:
        warn(
            "The p-values take rows to be independent, but some in one group share a frailty, "
            "which makes them too small. To avoid that, pass by= a column that tells the members "
            "of a cluster apart."
        )
    return pd.DataFrame(rows_of_table)


def _check_meaning(setup: Setup) -> None:
    history = history_of(setup.design)
    if setup.design.outcome.bracketed.any():
        reason = "interval-censored events cannot be sorted into its groups"
    elif history == "recurrent":
        reason = "events recur in these data"
    elif history == "split" and not setup.frailty.is_constant:
        reason = (
            "subjects here span several rows, whose marginal survival is not defined row by row"
        )
    else:
        return
    raise ModelError(
        f"The test is of one exact or right-censored time for each subject, and {reason}. Use "
        "fitted_curves() or residuals()."
    )


def _edges(outcome: Outcome, breaks: Any, label: Any) -> np.ndarray:
    """The first time at risk, then the breaks. The open interval after them tests nothing."""
    first, last = outcome.start.min(), outcome.stop.max()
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
    events = outcome.stop[outcome.events > 0]
    count = min(_MOST_INTERVALS, len(events) // _LEAST_EVENTS)
    if count < 2:
        raise DataError(
            f"Group {label!r} has {len(events)} events, and the test needs {2 * _LEAST_EVENTS}. "
            "Use larger groups, or fitted_curves()."
        )
    return np.unique([first, *np.quantile(events, np.arange(1, count) / count)])


def _likelihood_ratio(
    outcome: Outcome, edges: np.ndarray, fitted: np.ndarray, label: Any
) -> tuple[float, int, float]:
    """The statistic, the intervals that count toward it, and the smallest expected number.

    `fitted` holds times and the cumulative hazard at each. A row that enters or is censored
    inside an interval counts for the share of the interval's risk that it runs: about a half, as
    in a life table, but without that rule's bias.
    """
    lower, upper = edges[:-1, None], edges[1:, None]

    def risk_from(t: np.ndarray) -> np.ndarray:
        ahead = np.interp(upper, *fitted) - np.interp(np.clip(t, lower, upper), *fitted)
        return -np.expm1(-ahead)

    failed, risk = outcome.events > 0, risk_from(lower)[:, 0]
    lost = risk_from(outcome.stop) * (~failed | (outcome.stop <= lower))
    expected = np.sum(risk_from(outcome.start) - lost, axis=1)
    deaths = np.sum(failed & (lower < outcome.stop) & (outcome.stop <= upper), axis=1)
    used = (expected > 1e-12) & (risk < 1)
    if not used.any():
        raise DataError(f"Nobody in group {label!r} is at risk between the breaks. Give others.")
    expected, deaths, exposed = expected[used], deaths[used], expected[used] / risk[used]
    exposed = np.maximum(exposed, deaths)
    terms = rel_entr(deaths, expected) + rel_entr(exposed - deaths, exposed - expected)
    least = np.minimum(expected, exposed - expected).min()
    return max(2 * float(terms.sum()), 0.0), int(used.sum()), float(least)


def _free_parameters(setup: Setup, rows: np.ndarray) -> float:
    """How many free parameters could bend these rows' curve toward their data."""
    if setup.has_change_points:
        return np.inf
    strata = np.unique(setup.design.covariates.stratum[rows])
    count = 0
    for name, shown in shown_parameters(setup).items():
        stratified = name.startswith("baseline.") and setup.design.strata is not None
        count += int(np.sum(shown.free[strata] if stratified else shown.free))
    return count


def _largest_gap(outcome: Outcome, fitted: np.ndarray) -> float:
    times = empirical.recorded_times(outcome)
    after, curve = empirical.survival(outcome, times), np.exp(-np.interp(times, *fitted))
    return float(np.max(np.abs([after - curve, np.append(1.0, after[:-1]) - curve])))
