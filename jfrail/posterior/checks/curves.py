"""The curve that the data trace, beside the one that the posterior expects of the same rows."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jfrail.data.design import Covariates, Design
from jfrail.data.design.subjects import history_of
from jfrail.posterior.checks import empirical
from jfrail.posterior.checks.compensator import (
    drawn_frailties,
    hazards,
    mean_hazard,
    summed,
)
from jfrail.posterior.checks.histories import (
    at_entry,
    has_population_curve,
    may_be_marginal,
    warn_if_rows_follow_events,
)
from jfrail.posterior.checks.outcomes import Checked
from jfrail.posterior.checks.predictor_grid import PredictorGrid
from jfrail.posterior.prediction.intervals import COLUMNS, mean_and_interval
from jfrail.posterior.prediction.predictor import Draws, distinct
from jfrail.posterior.prediction.request import checked_level
from jfrail.posterior.prediction.threads import in_threads

MOST_TIMES = 100
_PENDING_CELLS = 2**18
_PIECES_AT_ONCE = 8
_FEWEST_FOR_GRID, _ROWS_A_NODE = 128, 2
# What the fit leaves of the variance is a difference, which the draws cannot resolve below this.
LEAST_SHARE = 0.15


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

    def __init__(self, checked: Checked) -> None:
        bound, self.design, most = checked.bound, checked.design, checked.checks.most_draws
        # On their own clock, gaps are times to one event, whose rows may be split.
        is_gaps = self.design.outcome.origin is not None
        self.history = "split" if is_gaps else history_of(self.design)
        self.bracketed = bool(self.design.outcome.bracketed.any())
        self.drawn, self.baseline = drawn_frailties(checked), checked.predictor(1.0, most)
        is_marginal = may_be_marginal(checked) and (self.bracketed or has_population_curve(bound))
        if is_marginal:
            self.predictor, self.covariates = at_entry(checked, most)
            self.frailty = "marginal"
        if not is_marginal or (self.history == "recurrent" and self._mean_is_infinite()):
            # Only a hazard is linear in the frailty, and intervals need survival itself.
            exact = checked.predictor("cluster", most)
            self.predictor = self.drawn if self.bracketed else exact
            self.covariates, self.frailty = self.design.covariates, "cluster"

    def _mean_is_infinite(self) -> bool:
        outcome, cluster = self.design.outcome, self.design.covariates.cluster
        # The cluster that the least is known of at entry is the likeliest to have no mean.
        entered = np.bincount(cluster, outcome.entry)[cluster]
        row = np.lexsort((outcome.start - outcome.stop, entered))[:1]
        subject = self.covariates.take(row)
        count = hazards(self.predictor, subject, outcome.start[row], outcome.stop[row])
        return bool(np.isposinf(count).any())

    def curve(self, rows: np.ndarray) -> tuple[np.ndarray, Draws]:
        """Some of these rows' times, and the survival or mean count at each."""
        own = replace(self.design, covariates=self.covariates).take(rows)
        times = thinned(empirical.recorded_times(own.outcome), MOST_TIMES)
        if self.bracketed or (self.history == "single" and self.frailty == "marginal"):
            return times, self._marginal_survival(own, times)
        return times, self._shown(mean_hazard(self.predictor, self.baseline, own, times)[0])

    def table(self, rows: np.ndarray, level: float) -> pd.DataFrame:
        own, (times, draws) = self.design.take(rows), self.curve(rows)
        estimate = empirical.mean_count if self.history == "recurrent" else empirical.survival
        table = pd.DataFrame({"time": times, "observed": estimate(own.outcome, times)})
        table[COLUMNS] = mean_and_interval(draws, level)
        just_after_first = np.maximum(times, np.nextafter(times[0], np.inf))
        at_risk = empirical.at_risk(own.outcome, just_after_first)
        limits = np.full((2, len(times)), np.nan)
        if not self.bracketed:
            cumulative, variance = mean_hazard(self.drawn, self.baseline, own, times)
            limits = self._limits(cumulative, variance, at_risk, level)
            if self.frailty == "cluster":
                table[["low", "high"]] = mean_and_interval(self._shown(cumulative), level)[:, 1:]
        kind = "recurrences" if self.history == "recurrent" else "survival"
        table = table.assign(at_risk=at_risk, kind=kind, frailty=self.frailty)
        return table.assign(observed_low=limits[0], observed_high=limits[1])

    def _shown(self, cumulative: np.ndarray) -> np.ndarray:
        return cumulative if self.history == "recurrent" else np.exp(-cumulative)

    def _limits(
        self, cumulative: Draws, variance: np.ndarray, at_risk: np.ndarray, level: float
    ) -> np.ndarray:
        """Where the observed curve should lie at each time."""
        left = np.maximum(variance - cumulative.var(axis=1), LEAST_SHARE * variance)
        least, most = empirical.hazard_limits(cumulative.mean(axis=1), left, level)
        # The times are those of the data, at which the curve may just have taken a step.
        step = (most > 0) / at_risk.clip(min=1)
        if self.history == "recurrent":
            return np.array([least, most + step])
        return np.array([np.exp(-most) * (1 - step), np.exp(-least)])

    def _marginal_survival(self, own: Design, times: np.ndarray) -> Draws:
        outcome, covariates, middles = own.outcome, own.covariates, (times[:-1] + times[1:]) / 2
        # Who is at risk between the ends of an interval is unknown, so the model weighs them.
        stop = np.full(len(outcome.stop), np.inf) if self.bracketed else outcome.stop
        first = np.searchsorted(middles, outcome.start, "right") + 1
        past = np.searchsorted(middles, stop) + 1
        sums, left = np.zeros((2, len(times), self.predictor.draw_count)), first < past
        bound = self.predictor.bound
        is_alike = bound.frailty.is_constant or self.predictor.source == "marginal"
        if is_alike and bound.link.is_proportional:
            from_origin = left & (outcome.start == times[0])
            for stratum in np.unique(covariates.stratum[from_origin]):
                rows = np.flatnonzero(from_origin & (covariates.stratum == stratum))
                left[rows] = not self._add_by_grid(sums, covariates.take(rows), past[rows], times)
        if left.any():
            self._add_by_kind(sums, own.take(left), first[left], past[left], times)
        with np.errstate(invalid="ignore", divide="ignore"):
            means = np.where(sums[1] > 0, sums[0] / sums[1], 0.0)
        return np.cumprod(1 - means if self.bracketed else np.exp(-means), axis=0)

    def _add_by_grid(
        self, sums: np.ndarray, subjects: Covariates, past: np.ndarray, times: np.ndarray
    ) -> bool:
        """For rows at risk from the first time, if they far outnumber the nodes of a grid."""
        if (kinds := len(distinct(subjects)[0])) < _FEWEST_FOR_GRID:
            return False
        # The rows' places on the grid hold their normal effects, so its nodes must have none.
        grid = PredictorGrid(self.baseline if self.design.groupings else self.predictor, subjects)
        if kinds < _ROWS_A_NODE * grid.size:
            return False
        logs, weights = grid.log_survivals(times[0], times[past.max() - 1 :: -1]), 0.0
        after = next(logs)
        for cell, before in zip(range(past.max() - 1, 0, -1), logs, strict=True):
            weights = weights + grid.weights(np.flatnonzero(past == cell + 1))
            lost, weight = (np.sum(weights * v, axis=0) for v in self._terms(before, after))
            sums[:, cell] += lost.clip(0, weight if self.bracketed else None), weight
            after = before
        return True

    def _add_by_kind(
        self, sums: np.ndarray, own: Design, first: np.ndarray, past: np.ndarray, times: np.ndarray
    ) -> None:
        kind, pending = distinct(own.covariates, own.outcome.start)[1], []
        for cell in range(1, len(times)):
            present = np.flatnonzero((first <= cell) & (cell < past))
            _, one, count = np.unique(kind[present], return_index=True, return_counts=True)
            pending.append(np.column_stack([present[one], count, np.full_like(count, cell)]))
            if cell == len(times) - 1 or sum(map(len, pending)) > _PENDING_CELLS:
                self._add(sums, own, np.vstack(pending), times)
                pending = []

    def _add(self, sums: np.ndarray, own: Design, cells: np.ndarray, times: np.ndarray) -> None:
        def gain(piece: np.ndarray) -> np.ndarray:
            row, count, cell = cells[piece].T
            subjects, lower, upper = own.covariates.take(row), times[cell - 1], times[cell]
            origin = np.minimum(own.outcome.start[row], lower)
            before, after = (
                self.predictor.ask("survival", subjects, origin, t).log_survival
                for t in (lower, upper)
            )
            terms = self._terms(before, after)
            return np.array([summed(count[:, None] * v, cell, len(times)) for v in terms])

        pieces = list(self.predictor.pieces(own.covariates.cluster[cells[:, 0]]))
        for at in range(0, len(pieces), _PIECES_AT_ONCE):
            sums += sum(in_threads(gain, pieces[at : at + _PIECES_AT_ONCE], self.predictor.threads))

    def _terms(self, before: Draws, after: Draws) -> tuple[Draws, Draws]:
        """From log survival at a cell's ends: the weighted hazard (or risk), and the weight."""
        hazard = np.maximum(before - after, 0.0)
        if self.bracketed:
            return -np.expm1(-hazard) * np.exp(before), np.exp(before)
        return hazard, np.ones_like(hazard)


def fitted_curves(checked: Checked, by: str | None, level: float) -> pd.DataFrame:
    level, members = checked_level(level), checked.design.groups(by)
    checked.design.warn_if_outcome(by)
    expectation = Expectation(checked)
    if expectation.bracketed:
        warn_if_rows_follow_events(checked.bound, "Turnbull's estimate")
    tables = [expectation.table(rows, level).assign(group=label) for label, rows in members.items()]
    table = pd.concat(tables, ignore_index=True)
    return table[["group", *table.columns[:-1]]]
