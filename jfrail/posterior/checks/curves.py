"""The curve that the data trace, beside the one that the posterior expects of the same rows."""

import numpy as np
import pandas as pd

from jfrail.assembly.posterior import Posterior
from jfrail.design import Outcome
from jfrail.posterior.checks import empirical
from jfrail.posterior.checks.histories import at_entry, groups, history_of
from jfrail.posterior.prediction.intervals import COLUMNS, mean_and_interval
from jfrail.posterior.prediction.predictor import Draws, Predictor, chunks, distinct, take
from jfrail.posterior.prediction.request import checked_level

_MOST_TIMES = 100
_MOST_DRAWS = 1000
_PENDING_CELLS = 2**18


def thinned(times: np.ndarray, most: int) -> np.ndarray:
    """At most so many of some sorted times, the ends included: even in rank, and even in time."""
    if len(times) <= most:
        return times
    by_rank = np.linspace(0, len(times) - 1, most - most // 3).round().astype(int)
    by_time = np.searchsorted(times, np.linspace(times[0], times[-1], most // 3))
    return times[np.union1d(by_rank, by_time)]


class Expectation:
    """The hazard that the posterior expects of a risk set, accumulated over time.

    Kaplan-Meier and its kin estimate the mean hazard of those at risk, so this is what they
    follow whoever enters late or leaves early.
    """

    def __init__(self, posterior: Posterior) -> None:
        self.posterior, self.design = posterior, posterior.setup.design
        self.history = history_of(self.design)
        self.predictor, self.covariates = at_entry(posterior, _MOST_DRAWS)
        self.frailty = "marginal"
        # A split row's marginal hazard depends on the subject's earlier rows, which may be any.
        if self.history == "split" or (self.history == "recurrent" and self._mean_is_infinite()):
            self.predictor = Predictor(posterior, "cluster", most_draws=_MOST_DRAWS)
            self.covariates = self.design.covariates
            self.frailty = "marginal" if posterior.setup.frailty.is_constant else "cluster"

    def _mean_is_infinite(self) -> bool:
        outcome = self.design.outcome
        # The cluster that the least is known of at entry is the likeliest to have no mean.
        entered = np.bincount(self.design.covariates.cluster, outcome.entry)
        row = np.lexsort((outcome.start - outcome.stop, entered[self.design.covariates.cluster]))[
            :1
        ]
        subject = take(self.covariates, row)
        count = self.predictor.ask("count", subject, outcome.start[row], outcome.stop[row])
        return bool(np.isposinf(count.log_mean).any())

    def curve(self, rows: np.ndarray) -> tuple[Outcome, np.ndarray, Draws]:
        """These rows' outcomes, some of their times, and the survival or mean count at each."""
        outcome = self.design.take(rows).outcome
        times = thinned(empirical.recorded_times(outcome), _MOST_TIMES)
        # Who is at risk between the ends of an interval is unknown, so the model weighs them.
        weighed = bool(self.design.outcome.bracketed.any())
        kind = distinct(take(self.covariates, rows), outcome.start)[1]
        sums = np.zeros((2, len(times), self.predictor.draw_count))
        pending = []
        for cell in range(1, len(times)):
            middle = (times[cell - 1] + times[cell]) / 2
            present = np.flatnonzero((outcome.start < middle) & (weighed | (middle < outcome.stop)))
            _, first, count = np.unique(kind[present], return_index=True, return_counts=True)
            pending.append(
                np.column_stack([rows[present[first]], count, np.full_like(count, cell)])
            )
            if cell == len(times) - 1 or sum(map(len, pending)) > _PENDING_CELLS:
                self._add(sums, np.vstack(pending), times, weighed)
                pending = []
        with np.errstate(invalid="ignore", divide="ignore"):
            means = np.where(sums[1] > 0, sums[0] / sums[1], 0.0)
        if weighed:
            return outcome, times, np.cumprod(1 - means, axis=0)
        cumulative = np.cumsum(means, axis=0)
        return outcome, times, cumulative if self.history == "recurrent" else np.exp(-cumulative)

    def _add(self, sums: np.ndarray, cells: np.ndarray, times: np.ndarray, weighed: bool) -> None:
        """Adds to each cell its rows' weighted hazard (or risk, if `weighed`), and their weight."""
        cells = cells[np.argsort(self.covariates.cluster[cells[:, 0]], kind="stable")]
        for chunk in chunks(len(cells), self.predictor.chunk):
            row, count, cell = cells[chunk].T
            subjects, lower, upper = take(self.covariates, row), times[cell - 1], times[cell]
            weight = count[:, None] * np.ones(self.predictor.draw_count)
            if self.history == "single":
                origin = np.minimum(self.design.outcome.start[row], lower)
                before, after = (
                    self.predictor.ask("survival", subjects, origin, t).log_survival
                    for t in (lower, upper)
                )
                hazard = np.maximum(before - after, 0.0)
                if weighed:
                    hazard, weight = -np.expm1(-hazard), weight * np.exp(before)
            else:
                hazard = np.exp(self.predictor.ask("count", subjects, lower, upper).log_mean)
            for into, values in zip(sums, (weight * hazard, weight), strict=True):
                totals = pd.DataFrame(values).groupby(cell).sum()
                into[totals.index] += totals.to_numpy()


def fitted_curves(posterior: Posterior, by: str | None, level: float) -> pd.DataFrame:
    level, members = checked_level(level), groups(posterior.setup.design, by)
    expectation, tables = Expectation(posterior), []
    recurrent = expectation.history == "recurrent"
    estimate = empirical.mean_count if recurrent else empirical.survival
    for label, rows in members.items():
        outcome, times, draws = expectation.curve(rows)
        table = pd.DataFrame({"group": label, "time": times, "observed": estimate(outcome, times)})
        table[COLUMNS] = mean_and_interval(draws, level)
        just_after_first = np.maximum(times, np.nextafter(times[0], np.inf))
        tables.append(table.assign(at_risk=empirical.at_risk(outcome, just_after_first)))
    kind = "recurrences" if recurrent else "survival"
    return pd.concat(tables, ignore_index=True).assign(kind=kind, frailty=expectation.frailty)
