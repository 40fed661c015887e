"""Draws reduced to a mean and an interval, a chunk at a time."""

from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd

from jfrail.core.errors import warn
from jfrail.posterior.prediction.predictor import Draws, Predictor, chunks
from jfrail.posterior.prediction.threads import in_threads
from jfrail.posterior.summary import hpd

COLUMNS = ["mean", "low", "high"]

_VALUES_IN_CACHE = 2**17
# A mean rests on a few draws if the largest thousandth of them give this share of it.
_MOST_SHARE, _FEWEST_DRAWS = 0.2, 100


def mean_and_interval(draws: Draws, level: float) -> np.ndarray:
    """Shaped (query, 3); all NaN for a query that is undefined at some draw."""
    count, table = draws.shape[1], np.empty((len(draws), 3))
    ends = count - int(level * count)
    with np.errstate(all="ignore"):
        for rows in chunks(len(draws), max(1, _VALUES_IN_CACHE // count)):
            own, mass = draws[rows], level
            table[rows, 0] = own.mean(axis=1)
            if 2 * ends < count:
                # The interval can end only among the extreme draws, so the rest need no order.
                own.partition(ends, axis=1)
                own[:, ends:].partition(-ends, axis=1)
                own, mass = np.hstack([own[:, :ends], own[:, -ends:]]), 0.5
            table[rows, 1], table[rows, 2] = hpd(own, mass)
    return np.where(np.isnan(table[:, :1]), np.nan, table)


def _is_unsteady(draws: Draws, table: np.ndarray, level: float) -> np.ndarray:
    """Whether each mean lies outside its interval, or rests on a few draws."""
    # An ordinary mean may well lie outside a narrow interval.
    mean, low, high = (table if level >= 0.95 else mean_and_interval(draws, 0.95)).T
    unsteady = ~np.isclose(mean, mean.clip(low, high), rtol=1e-9, atol=0) & ~np.isnan(mean)
    if (count := draws.shape[1]) >= _FEWEST_DRAWS:
        sizes, few = np.abs(draws), max(1, count // 1000)
        sizes.partition(-few, axis=1)
        unsteady |= sizes[:, -few:].sum(axis=1) > _MOST_SHARE * sizes.sum(axis=1)
    return unsteady


def _warn_of_means(table: np.ndarray, medians: dict[int, float]) -> None:
    first = min(medians)
    mean, low, high = table[first]
    which = "One mean" if len(medians) == 1 else "Each of several means"
    warn(
        f"{which} lies outside its interval or rests on a few draws, so do not report it. "
        f"{'It' if len(medians) == 1 else 'The first'} is {mean:.3g}, where the median is "
        f"{medians[first]:.3g} and the interval {low:.3g} to {high:.3g}. With few levels the sd of "
        "normal effects can be very large, and an average over new levels, which grows as "
        "exp(sd²/2), may then have no posterior mean. Report the interval, predict for known "
        "levels with frailty='cluster', or give the sd a prior with a lighter tail, such as "
        "HalfNormal(0.5). Its scale must be small enough: well below 1 for an intercept."
    )


def tabulate(
    draws_of: Callable[[np.ndarray], Draws],
    pieces: Iterable[np.ndarray],
    level: float,
    threads: int | None,
    has_effects: bool,
) -> np.ndarray:
    """`mean_and_interval` of all the queries, of which `draws_of` gets one piece at a time."""

    def summarise(queries: np.ndarray) -> None:
        with np.errstate(all="ignore"):
            draws = draws_of(queries)
            table[queries] = mean_and_interval(draws, level)
            if has_effects:
                odd = _is_unsteady(draws, table[queries], level)
                medians.update(zip(queries[odd], np.median(draws[odd], axis=1), strict=True))

    medians: dict[int, float] = {}
    pieces = list(pieces)
    table = np.empty((sum(map(len, pieces)), 3))
    in_threads(summarise, pieces, threads)
    if medians:
        _warn_of_means(table, medians)
    if np.isnan(table).any():
        warn(
            "Some results are undefined and left blank (NaN): at some draws they come to 0 / 0, "
            "or set one infinity against another."
        )
    return table


def on_grid(
    draws_of: Callable[[np.ndarray, np.ndarray], Draws],
    rows: tuple[np.ndarray, np.ndarray],
    points: np.ndarray,
    predictor: Predictor,
    level: float,
    cluster: np.ndarray | None = None,
    chunk: int | None = None,
) -> pd.DataFrame:
    """Every row at every point. `rows` is what `distinct` gives, and each kind is done once."""
    (first, kind), width = rows, len(points)
    clusters = np.full(len(first), -1) if cluster is None else cluster[first]
    table = tabulate(
        lambda cells: draws_of(first[cells // width], points[cells % width]),
        predictor.pieces(np.repeat(clusters, width), chunk),
        level,
        predictor.threads,
        bool(predictor.model.effects.terms),
    )
    return pd.DataFrame(table.reshape(-1, width, 3)[kind].reshape(-1, 3), columns=COLUMNS)
