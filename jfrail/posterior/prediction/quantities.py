"""Draws of each kind of prediction, for single subjects or for a whole population."""

from collections.abc import Callable

import numpy as np

from jfrail.data.design import Covariates
from jfrail.posterior.prediction.predictor import Answer, Draws, Predictor, chunks, distinct
from jfrail.posterior.prediction.questions import Question

# Shares of a typical time from which a limit at time 0 is extrapolated.
NEAR_ZERO = (1e-12, 1e-24, 1e-36)
_SETTLED = 1e-4
# Steps in log time that bracket a quantile, the last to the end of a float's range.
_STRIDES = (2.0, 2.0, 4.0, 24.0, 96.0, 1400.0)
_LOG_LONGEST = 690.0


class EachRow:
    """Each row on its own, known to be free of events up to `given`."""

    def __init__(self, predictor: Predictor, covariates: Covariates, given: float) -> None:
        self.predictor, self.covariates, self.given = predictor, covariates, given
        self.typical_time = float(predictor.bound.scales.time)
        self.draw_count = predictor.draw_count

    def ask(self, question: Question, rows: np.ndarray, start: float, stop: np.ndarray) -> Answer:
        return self.predictor.ask(question, self.covariates.take(rows), start, stop)

    def log_survival(self, rows: np.ndarray, stop: np.ndarray) -> Draws:
        if not self.given:
            return self.ask("survival", rows, 0.0, stop).log_survival
        return self.ask("further", rows, self.given, stop).log_mean


class Pooled(EachRow):
    """A subject picked at random from the rows, whichever row is asked for."""

    def ask(self, question: Question, rows: np.ndarray, start: float, stop: np.ndarray) -> Answer:
        from scipy.special import logsumexp

        first, kind = distinct(self.covariates)
        log_share = np.log(np.bincount(kind) / len(kind))
        shape = (len(rows), self.predictor.draw_count)
        # Sums are kept relative to the likeliest survivor so far, as survival may underflow.
        peak, weight, total = np.full(shape, -np.inf), np.zeros(shape), np.full(shape, -np.inf)
        for chunk in chunks(len(first), max(1, self.predictor.chunk // len(rows))):
            stops = np.concatenate([stop] * len(chunk))
            own = super().ask(question, np.repeat(first[chunk], len(rows)), start, stops)
            log_survival, log_mean = (values.reshape(-1, *shape) for values in own)
            higher = np.maximum(peak, log_survival.max(axis=0))
            log_weight = log_survival - higher + log_share[chunk, None, None]
            weight = weight * np.exp(peak - higher) + np.exp(log_weight).sum(axis=0)
            if question != "survival":
                gained = logsumexp(log_weight + log_mean, axis=0)
                total = np.logaddexp(total + (peak - higher), gained)
            peak = higher
        return Answer(peak + np.log(weight), total - np.log(weight))


def cumulative_hazard(subjects: EachRow, rows: np.ndarray, times: np.ndarray) -> Draws:
    return 0.0 - _log_survival(subjects, rows, times)


def survival(subjects: EachRow, rows: np.ndarray, times: np.ndarray) -> Draws:
    logs = _log_survival(subjects, rows, times)
    return np.exp(logs, out=logs)


def _log_survival(subjects: EachRow, rows: np.ndarray, times: np.ndarray) -> Draws:
    logs = subjects.log_survival(rows, times)
    logs[times <= subjects.given] = 0.0
    return np.minimum(logs, 0.0, out=logs)


def hazard(subjects: EachRow, rows: np.ndarray, times: np.ndarray) -> Draws:
    def at(rows: np.ndarray, times: np.ndarray) -> Draws:
        return np.exp(subjects.ask("hazard", rows, 0.0, times).log_mean)

    return with_limit_at_zero(at, rows, times, subjects.typical_time)


def recurrences(subjects: EachRow, rows: np.ndarray, times: np.ndarray) -> Draws:
    return np.exp(subjects.ask("survivor_count", rows, subjects.given, times).log_mean)


def restricted_mean(subjects: EachRow, rows: np.ndarray, times: np.ndarray) -> Draws:
    return np.exp(subjects.ask("lifetime", rows, subjects.given, times).log_mean)


def quantile(subjects: EachRow, rows: np.ndarray, probabilities: np.ndarray) -> Draws:
    """Solves in the logs of time and of cumulative hazard, in which most curves are near lines."""
    from scipy.optimize.elementwise import find_root

    target = np.log(-np.log1p(-probabilities))[:, None]
    inner = np.full((len(rows), subjects.draw_count), np.log(subjects.typical_time))

    def excess(log_wait: Draws) -> Draws:
        lost = -subjects.log_survival(rows, subjects.given + np.exp(log_wait))
        return np.log(np.maximum(lost, 1e-300)) - target

    def excess_of_some(log_wait: np.ndarray, places: np.ndarray) -> np.ndarray:
        trial = inner.copy()
        trial.flat[places] = log_wait
        return excess(trial).flat[places]

    late = excess(inner) < 0
    outer, unbracketed = inner.copy(), np.ones(inner.shape, bool)
    for stride in _STRIDES:
        if unbracketed.any():
            inner = np.where(unbracketed, outer, inner)
            outer += unbracketed * np.where(late, stride, -stride)
            outer = outer.clip(-_LOG_LONGEST, _LOG_LONGEST)
            unbracketed &= (excess(outer) < 0) == late
    log_wait = np.where(late, np.inf, -np.inf)
    if len(places := np.flatnonzero(~unbracketed)):
        bracket = np.sort([inner.flat[places], outer.flat[places]], axis=0)
        found = find_root(excess_of_some, bracket, args=(places,), tolerances={"xatol": 1e-9})
        log_wait.flat[places] = found.x
    return subjects.given + np.exp(log_wait)


def with_limit_at_zero(
    at: Callable[[np.ndarray, np.ndarray], Draws],
    rows: np.ndarray,
    times: np.ndarray,
    typical_time: float,
) -> Draws:
    """A positive function of time, and at time 0 its limit, which may be 0 or infinite.

    Near 0 it is taken to be a + b t^c, for which Aitken's extrapolation is exact.
    """
    zero = times == 0
    values = at(rows, np.where(zero, NEAR_ZERO[0] * typical_time, times))
    if zero.any():
        nearer, nearest = (
            at(rows[zero], np.full(zero.sum(), share * typical_time)) for share in NEAR_ZERO[1:]
        )
        step, last_step = nearer - values[zero], nearest - nearer
        limit = nearest - last_step * (last_step / (last_step - step))
        limit = np.where(limit <= _SETTLED * nearest, 0.0, limit)
        limit = np.where((last_step > 0) & (last_step >= step), np.inf, limit)
        settled = (np.abs(last_step) <= _SETTLED * nearest) | np.isinf(nearest)
        values[zero] = np.where(settled, nearest, limit)
    return values


KINDS = {
    function.__name__: function
    for function in (survival, hazard, cumulative_hazard, recurrences, restricted_mean, quantile)
}
