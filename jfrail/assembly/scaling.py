"""What the data say about their own scale. Splitting a row changes none of it."""

import numpy as np

from jfrail.baseline.base import Timeline
from jfrail.design.arrays import Covariates, Outcome
from jfrail.parts import Scales


def event_times(outcome: Outcome) -> np.ndarray:
    """For each row, the time of its events: exact, or the middle of the interval that has them."""
    middle = np.where(outcome.counts > 0, (outcome.start + outcome.stop) / 2, outcome.stop)
    return np.where(outcome.bracketed, (outcome.stop + outcome.upper) / 2, middle)


def time_at_risk(outcome: Outcome) -> np.ndarray:
    return np.where(outcome.bracketed, event_times(outcome), outcome.stop) - outcome.start


def timeline_of(outcome: Outcome) -> Timeline:
    recorded = np.concatenate([outcome.start, outcome.stop, outcome.upper])
    is_interval = outcome.bracketed | (outcome.kind == "counts")
    lower = outcome.start if outcome.kind == "counts" else outcome.stop
    upper = outcome.last_time
    ends = np.unique([lower[is_interval], upper[is_interval]])
    return Timeline(
        events=np.sort(np.repeat(event_times(outcome), outcome.total_events)),
        observed=np.unique(recorded[(recorded > 0) & np.isfinite(recorded)]),
        first=float(outcome.start.min()),
        recorded=np.sort(np.concatenate([outcome.stop[outcome.events > 0], ends, ends])),
    )


def scales_of(outcome: Outcome, timeline: Timeline, log_weight: np.ndarray | float) -> Scales:
    exposure = np.sum(time_at_risk(outcome) * np.exp(log_weight))
    return Scales(
        time=np.asarray(np.exp(np.mean(np.log(timeline.events)))),
        rate=np.asarray(len(timeline.events) / exposure),
        horizon=np.asarray(timeline.observed[-1]),
    )


def centre_and_spread(outcome: Outcome, covariates: Covariates) -> tuple[np.ndarray, np.ndarray]:
    """Each covariate's mean and standard deviation, weighted half by events and half by time."""
    exposure, events = time_at_risk(outcome), outcome.total_events
    weights = (exposure / exposure.sum() + events / events.sum()) / 2
    centre, spread = np.zeros((2, covariates.x.shape[1]))
    for index, column in enumerate(covariates.x.T):
        low, high = column.min(), column.max()
        centre[index] = low + weights @ (column - low)
        deviation = np.sqrt(weights @ (column - centre[index]) ** 2)
        # A rare indicator has a tiny deviation, which would give it an absurdly wide prior.
        two_valued = np.all((column == low) | (column == high))
        spread[index] = (high - low) / 2 if two_valued or deviation == 0 else deviation
    return centre, np.where(spread > 0, spread, 1.0)
