"""Each cluster's cumulative count of events, observed and fitted."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import poisson

from jfrail.core.errors import ModelError
from jfrail.data.design import Design
from jfrail.posterior.checks.compensator import cut, hazards
from jfrail.posterior.checks.curves import thinned
from jfrail.posterior.checks.histories import by_history
from jfrail.posterior.checks.outcomes import Checked, Checks
from jfrail.posterior.prediction.intervals import COLUMNS, mean_and_interval
from jfrail.posterior.prediction.predictor import Draws, Predictor, chunks
from jfrail.posterior.prediction.request import checked_level

_MOST_TIMES = 60


def fitted_counts(checks: Checks, outcome: Any, level: float) -> pd.DataFrame:
    level = checked_level(level)
    return checks.for_each(outcome, lambda checked: _counts(checked, level))


def _counts(checked: Checked, level: float) -> pd.DataFrame:
    design = by_history(checked.design)
    if design.outcome.bracketed.any():
        raise ModelError(
            "With interval censoring nobody knows when a row stopped being at risk, so there is "
            "no count to follow over time. Use goodness_of_fit() or residuals()."
        )
    table, pieces = _cells(design)
    exact, drawn = checked.predictor("cluster"), checked.predictor("drawn")
    cluster, values = table["cluster"].to_numpy(), np.empty((len(table), 3))
    # Whole clusters go together, since their sums run over all their cells.
    batch = np.searchsorted(cluster, cluster) // exact.chunk
    for cells in np.split(np.arange(len(table)), np.flatnonzero(np.diff(batch)) + 1):
        first, past = np.searchsorted(pieces["cell"], [cells[0], cells[-1] + 1])
        means, draws = (
            _accumulated(predictor, pieces.iloc[first:past], cluster[cells], cells[0])
            for predictor in (exact, drawn)
        )
        values[cells] = mean_and_interval(draws, level)
        values[cells, 0] = means.mean(axis=1)
    table[COLUMNS] = values
    for name, tail in (("observed_low", 1 - level), ("observed_high", 1 + level)):
        table[name] = poisson.ppf(tail / 2, table["mean"])
    return table.assign(cluster=design.clusters[cluster])


def _cells(design: Design) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Each cluster's times with the count by then, and the rows cut into pieces at those times."""
    outcome, cluster = design.outcome.on_calendar(), design.covariates.cluster
    order, cells, pieces, done = np.argsort(cluster, kind="stable"), [], [], 0
    for rows in np.split(order, np.flatnonzero(np.diff(cluster[order])) + 1):
        start, stop = outcome.start[rows], outcome.stop[rows]
        times = thinned(np.unique([start.min(), *stop]), _MOST_TIMES)
        # A count belongs to its row's stop, so its hazard must not be taken in any earlier.
        counted = np.searchsorted(times, stop)
        if outcome.kind == "counts":
            pieces.append(np.column_stack([done + counted, rows, start, stop]))
        else:
            member, interval, *ends = cut(start, stop, times)
            pieces.append(np.column_stack([done + interval + 1, rows[member], *ends]))
        observed = np.cumsum(np.bincount(counted, outcome.total_events[rows], len(times)))
        cells.append(np.column_stack([np.full(len(times), cluster[rows[0]]), times, observed]))
        done += len(times)
    table = pd.DataFrame(np.vstack(cells), columns=["cluster", "time", "observed"])
    parts = pd.DataFrame(np.vstack(pieces), columns=["cell", "row", "start", "stop"])
    if (origin := design.outcome.origin) is not None:
        for end in ("start", "stop"):
            parts[end] = np.maximum(parts[end] - origin[parts["row"].astype(int)], 0.0)
    return (
        table.astype({"cluster": int, "observed": int}),
        parts.astype({"cell": int, "row": int}).sort_values("cell", kind="stable"),
    )


def _accumulated(
    predictor: Predictor, pieces: pd.DataFrame, cluster: np.ndarray, first_cell: int
) -> Draws:
    """The cumulative hazard of each cell's cluster, up to the cell's time."""
    gains = np.zeros((len(cluster), predictor.draw_count))
    for chunk in chunks(len(pieces), predictor.chunk):
        cell, row, start, stop = (values.to_numpy()[chunk] for _, values in pieces.items())
        subjects = predictor.bound.design.covariates.take(row)
        np.add.at(gains, cell - first_cell, hazards(predictor, subjects, start, stop))
    return np.vstack(
        [part.cumsum(0) for part in np.split(gains, np.flatnonzero(np.diff(cluster)) + 1)]
    )
