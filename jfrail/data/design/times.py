"""Warnings about the times: rounding that could move the fit, and events with no time at risk."""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from jfrail.data.design.arrays import Outcome
from jfrail.data.design.formula import Formula
from jfrail.data.design.subjects import continues_histories, overlaps

# Rounding is reported if it moves a Weibull fit by this share, and by this many standard errors.
_NOTABLE_SHARE, _NOTABLE_ERRORS = 0.1, 1.0
# A time that is shared by this many events is no accident.
_HEAP = 5
_FINER = (
    "Use finer times if you have them. If not, move times that were rounded up or down to the "
    "middle of their steps, and do not read much into the baseline's shape."
)


def unexposed_events(formula: Formula, outcome: Outcome, groups: np.ndarray) -> np.ndarray:
    """Events on rows of no length, other than those on the day on which an earlier row ends."""
    lasts = outcome.stop > outcome.start
    sudden = (outcome.events > 0) & ~lasts
    if not sudden.any():
        return sudden
    # Where rows are different subjects', one that ends at the same time is a coincidence.
    if overlaps(outcome, groups) and not (formula.subject or continues_histories(outcome, groups)):
        return sudden
    # Times that were computed may miss each other by a rounding error.
    ends = pd.MultiIndex.from_arrays([groups, (outcome.stop / outcome.stop.max()).round(11)])
    return sudden & ~ends.isin(ends[lasts])


def rounding_notes(formula: Formula, outcome: Outcome, needs_exact: bool) -> Iterator[str]:
    """`needs_exact` says that the outcome cannot be given as an interval or a count instead."""
    if outcome.kind not in ("right", "start_stop"):
        return
    times, counts = np.unique(outcome.stop[outcome.events > 0], return_counts=True)
    if counts.sum() < 2 * _HEAP or not 1 < len(times) <= 0.8 * counts.sum():
        return
    unit = _unit(times, counts)
    if unit is None and np.median(counts) < _HEAP:
        return
    # Times such as 0.5, 1.5 and 2.5 can only be the middles of their steps.
    are_middles = unit is not None and abs(times[counts.argmax()] / unit % 1 - 0.5) < 0.1
    upper = times + unit / 2 if unit and are_middles else times
    lower = np.append(0, times[:-1]) if unit is None else np.maximum(upper - unit, 0)
    if (share := _movement(outcome, times, counts, lower, upper)) > 0:
        remedy = _FINER if needs_exact else _remedy(formula, times, unit, are_middles)
        coarse = "are few" if unit is None else f"go in steps of {unit:.6g}"
        yield (
            f"The event times in {formula.response[-2].label!r} {coarse} ({len(times)} values for "
            f"{counts.sum():,} events). If they were rounded, taking them as exact may put the "
            f"baseline's shape or level out by {share:.0%}. {remedy}"
        )


def _unit(times: np.ndarray, counts: np.ndarray) -> float | None:
    """The step of the even grid on which the times lie, if they do."""
    gaps = np.diff(times)
    crowded = np.minimum(counts[:-1], counts[1:]) >= _HEAP
    # A few stray times, such as half a day for an event at 0, do not spoil a grid.
    weights = np.minimum(counts[:-1], counts[1:]) ** 2.0
    order = np.argsort(gaps)
    typical = gaps[order][np.searchsorted(np.cumsum(weights[order]), weights.sum() / 2)]
    unit = float(np.mean(gaps[abs(gaps / typical - 1) < 0.15]))
    steps = gaps / unit
    on_grid = (abs(steps - steps.round()) < 0.15) & (steps > 0.5)
    is_even = weights[on_grid].sum() >= 0.7 * weights.sum() and not np.any(crowded & (steps > 1.5))
    return unit if is_even else None


def _movement(
    outcome: Outcome, times: np.ndarray, counts: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> float:
    """How far a Weibull fit moves if each event lay anywhere in (lower, upper], if notably."""
    width = upper - lower
    spread = np.sqrt(np.cov(times, fweights=counts))
    if np.average(np.maximum(width / times, 0.1 * width / spread), weights=counts) < 0.03:
        return 0.0
    typical = np.exp(np.average(np.log(times), weights=counts))
    ends, place = np.unique([outcome.start, outcome.stop], return_inverse=True)
    net = np.bincount(place.ravel(), np.repeat([-1.0, 1.0], len(outcome.stop)))
    goes_on = continues_histories(outcome, np.zeros(len(outcome.stop), int))

    def log_likelihood(point: np.ndarray, is_exact: bool) -> float:
        shape, level = np.exp(point)
        at_ends, at, low, high = (
            level * (t / typical) ** shape for t in (ends, times, lower, upper)
        )
        if is_exact:
            each = np.log(shape * at)
        elif goes_on:
            each = np.log(high - low)
        else:
            each = np.log(-np.expm1(low - high)) + at - low
        return counts @ each - net @ at_ends

    with np.errstate(all="ignore"):
        start = np.array([0.0, np.log(counts.sum() * typical / (net @ ends))])
        exact, errors = _maximum(lambda point: log_likelihood(point, True), start)
        coarse, _ = _maximum(lambda point: log_likelihood(point, False), exact)
        moved = abs(coarse - exact)
        # Under a steep hazard, a large change in level is only a small one in time.
        sizes = moved / [1, max(1, np.exp(exact[0]))]
        notable = (sizes > _NOTABLE_SHARE) & (moved > _NOTABLE_ERRORS * errors)
    return float(np.expm1(moved[notable].max())) if notable.any() else 0.0


def _maximum(function: Callable[[np.ndarray], float], point: np.ndarray) -> tuple[np.ndarray, ...]:
    """Newton's method in short steps: the place, and its standard errors. SciPy loads slowly."""
    nudges = 1e-3 * np.eye(len(point))

    def slope(at: np.ndarray) -> np.ndarray:
        return np.array([function(at + nudge) - function(at - nudge) for nudge in nudges]) / 2e-3

    covariance = np.full_like(nudges, np.nan)
    for _ in range(25):
        gradient = slope(point)
        curvature = np.array([gradient - slope(point + nudge) for nudge in nudges]) / 1e-3
        if not np.isfinite(curvature).all():
            break
        values, axes = np.linalg.eigh(curvature)
        covariance = axes / np.maximum(abs(values), 1e-9) @ axes.T
        step = covariance @ gradient
        point = point + step / max(1, 2 * abs(step).max())
        if abs(step).max() < 1e-3:
            break
    return point, np.sqrt(covariance.diagonal())


def _remedy(formula: Formula, times: np.ndarray, unit: float | None, are_middles: bool) -> str:
    if formula.kind == "start_stop":
        return (
            "Give each period between possible times its own row, with its number of events, and "
            "use Counts(start, stop, events). If a subject has one event at most, use one row and "
            "Interval(left, right), with an empty right end if censored, and entry(start)."
        )
    time, event = formula.response[0], formula.response[1].text
    t = time.enclosed

    def unless_censored(value: str, otherwise: str) -> str:
        is_needed = value != otherwise and formula.response[1].kind != "constant"
        return f"ifelse({event}, {value}, {otherwise})" if is_needed else value

    if unit is None:
        return (
            "Put the last time at which each subject was known to be free of the event in a "
            f"column `before`, and write Interval(before, {unless_censored(t, 'Inf')})."
        )

    def interval(below: float, above: float) -> str:
        left = f"{t} - {below:.6g}" if below else t
        right = f"{t} + {above:.6g}" if above else t
        if below and (formula.entry or times[0] < float(f"{below:.6g}")):
            left = f"pmax({left}, {formula.entry.text if formula.entry else 0})"
        return f"Interval({unless_censored(left, t)}, {unless_censored(right, 'Inf')})"

    nearest = interval(unit / 2, unit / 2)
    if are_middles:
        return f"In place of Surv(), write {nearest}."
    return (
        f"In place of Surv(), write {interval(unit, 0)} if they were rounded up, {nearest} if to "
        f"the nearest, or {interval(0, unit)} if down. Then move any censoring times that were "
        "rounded up or down to the middle of their steps."
    )
