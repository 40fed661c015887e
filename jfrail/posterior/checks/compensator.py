"""The hazard that rows run while at risk, given their clusters' frailties and any normal effects.

At the true parameters and frailties, events less this compensator are a martingale, whatever
earlier events did to the number of rows, their covariates and their censoring. A draw from the
posterior is as good as the truth. So the posterior mean of the difference has mean 0, and its
variance is the martingale's less the posterior's: the part that the fit has absorbed.
"""

import numpy as np
from scipy import sparse

from jfrail.data.design import Covariates, Design, Outcome
from jfrail.density.bound import BoundModel
from jfrail.posterior.checks import empirical
from jfrail.posterior.checks.outcomes import Checked
from jfrail.posterior.prediction.predictor import Draws, Predictor, chunks

_BATCH = 2048
_ROWS_AT_ONCE = 256
_SPREAD_AT_ONCE = 2**18
_BOX_COX_PIECES = 12


def drawn_frailties(checked: Checked) -> Predictor:
    drawn = checked.predictor("drawn", checked.checks.most_draws)
    # Every batch of queries draws the frailties again, which costs more than the queries do.
    drawn.chunk = _BATCH
    return drawn


def cut(
    start: np.ndarray, stop: np.ndarray, edges: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The pieces of (start, stop] between edges: each one's row, interval, start and stop."""
    first = np.searchsorted(edges, start, "right").clip(min=1) - 1
    past = np.searchsorted(edges, stop).clip(max=len(edges) - 1)
    count = np.where(stop > start, past - first, 0).clip(min=0)
    row = np.repeat(np.arange(len(start)), count)
    cell = np.arange(len(row)) + (first + count - np.cumsum(count))[row]
    return row, cell, np.maximum(start[row], edges[cell]), np.minimum(stop[row], edges[cell + 1])


def summed(values: np.ndarray, place: np.ndarray, size: int) -> np.ndarray:
    """The rows of `values`, added up by their places."""
    count = len(place)
    return sparse.csr_array((np.ones(count), (place, np.arange(count))), (size, count)) @ values


def hazards(
    predictor: Predictor, subjects: Covariates, start: np.ndarray, stop: np.ndarray
) -> Draws:
    logs = predictor.ask("count", subjects, start, stop).log_mean
    return np.exp(logs, out=logs)


def mean_hazard(
    predictor: Predictor, baseline: Predictor, design: Design, times: np.ndarray
) -> tuple[Draws, np.ndarray]:
    """What Nelson and Aalen's estimate should be at each time, and its variance about that.

    Each piece of a row is asked about once, and its hazard is spread over its time as the
    `baseline`'s is. A count's is spread evenly, as the estimate spreads the count.
    """
    outcome, bound = design.outcome, predictor.bound
    is_even = outcome.kind == "counts"
    cuts = np.empty(0) if is_even else _changes_of_shape(bound, times)
    row, _, start, stop = cut(outcome.start, outcome.stop, np.unique([0, *cuts, np.inf]))
    edges, areas = _shares_of_risk_set(outcome)
    gains, variance = np.zeros((len(times), predictor.draw_count)), np.zeros(len(times))
    for stratum in np.unique(design.covariates.stratum[row]):
        own = design.covariates.stratum[row] == stratum
        grid = np.unique(np.concatenate([times, start[own], stop[own]]))
        width = np.diff(grid)
        shape = width[:, None] if is_even else _baseline_hazards(baseline, stratum, grid)
        totals = hazards(predictor, design.covariates.take(row[own]), start[own], stop[own])
        first, past = np.searchsorted(grid, [start[own], stop[own]])
        once, twice = ((np.diff(np.interp(grid, edges, a)) / width).clip(0, 1) for a in areas)
        cell = np.searchsorted(times, grid[1:])
        shape = np.broadcast_to(shape, (len(width), predictor.draw_count))
        for draws in chunks(predictor.draw_count, max(1, _SPREAD_AT_ONCE // len(grid))):
            spread = _spread(totals[:, draws], first, past, shape[:, draws])
            gains[:, draws] += summed(spread * once[:, None], cell, len(times))
            variance += np.bincount(cell, spread.sum(axis=1) * twice, len(times))
    return gains.cumsum(axis=0), variance.cumsum() / predictor.draw_count


def mean_hazard_in_calendar_time(
    predictor: Predictor, design: Design, times: np.ndarray
) -> tuple[Draws, np.ndarray]:
    """The same where each row has its own clock, so that no two hazards have one shape.

    The rows are cut at `times`, and a piece's hazard is spread evenly.
    """
    rows = design.outcome.on_calendar()
    (edges, areas), origin = _shares_of_risk_set(rows), rows.start - design.outcome.start
    gains, variance = np.zeros((len(times), predictor.draw_count)), np.zeros(len(times))
    by_cluster = np.argsort(design.covariates.cluster, kind="stable")
    for chunk in chunks(len(by_cluster), _ROWS_AT_ONCE):
        some = by_cluster[chunk]
        row, cell, start, stop = cut(rows.start[some], rows.stop[some], times)
        row, ends = some[row], np.array([start, stop])
        once, twice = (
            np.diff(np.interp(ends, edges, a), axis=0)[0] / (stop - start) for a in areas
        )
        pieces = hazards(predictor, design.covariates.take(row), *(ends - origin[row]).clip(min=0))
        gains += summed(pieces * once.clip(0, 1)[:, None], cell + 1, len(times))
        variance += np.bincount(cell + 1, pieces.mean(axis=1) * twice.clip(0, 1), len(times))
    return gains.cumsum(axis=0), variance.cumsum()


def _shares_of_risk_set(outcome: Outcome) -> tuple[np.ndarray, list[np.ndarray]]:
    """The recorded times, and the integrals up to them of one row's share and of its square."""
    edges = empirical.recorded_times(outcome)
    share = 1 / empirical.at_risk(outcome, edges[1:]).clip(min=1)
    return edges, [np.append(0.0, np.cumsum(np.diff(edges) * share**power)) for power in (1, 2)]


def _changes_of_shape(bound: BoundModel, times: np.ndarray) -> np.ndarray:
    """Times between which each row's hazard is a multiple of the baseline, or nearly so."""
    if not bound.link.is_proportional:
        return times[:: max(1, len(times) // _BOX_COX_PIECES)]
    return np.asarray(bound.frailty.knots, float)


def _baseline_hazards(baseline: Predictor, stratum: int, grid: np.ndarray) -> Draws:
    count = len(grid) - 1
    x = np.broadcast_to(baseline.bound.centre, (count, len(baseline.bound.centre)))
    typical = Covariates(x, np.zeros(count), np.full(count, stratum), np.full(count, -1))
    return hazards(baseline, typical, grid[:-1], grid[1:])


def _spread(totals: Draws, first: np.ndarray, past: np.ndarray, shape: Draws) -> Draws:
    """Each cell's sum, once every total is shared among its cells in proportion to `shape`."""
    reached = np.vstack([np.zeros_like(shape[:1]), shape.cumsum(axis=0)])
    span = reached[past] - reached[first]
    factor = np.divide(totals, span, out=np.zeros_like(totals), where=span > 0)
    change = summed(factor, past, len(reached)) - summed(factor, first, len(reached))
    # Summed from the end, since the huge factors of rows that fail early would swamp the rest.
    return np.cumsum(change[:0:-1], axis=0)[::-1].clip(min=0) * shape
