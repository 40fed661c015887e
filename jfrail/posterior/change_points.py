"""What the draws say of the number and places of the change points."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from jfrail.core.errors import ModelError
from jfrail.density.bound import BoundModel
from jfrail.density.moves.change_points import ChangePoints
from jfrail.density.moves.locations import COUNT, LOCATIONS
from jfrail.posterior.draws import Posterior
from jfrail.posterior.summary import hpd
from jfrail.sampling.mixing import mean_error

_BINS = 200


def change_points_of(bound: BoundModel) -> ChangePoints | None:
    return next((own for own in bound.parameters.unknowns if isinstance(own, ChangePoints)), None)


def _required(posterior: Posterior) -> ChangePoints:
    if (found := change_points_of(posterior.bound)) is None:
        raise ModelError("This fit has no change points. Fit it with baseline='changepoint'.")
    return found


def _by_stratum(posterior: Posterior, tables: list[pd.DataFrame]) -> pd.DataFrame:
    if (strata := posterior.bound.design.strata) is None:
        return tables[0]
    table = pd.concat(tables, keys=list(strata), names=["stratum"])
    return table.reset_index("stratum").reset_index(drop=True)


def by_outcome(posterior: Posterior, table_of: Callable[[Posterior], pd.DataFrame]) -> pd.DataFrame:
    """With several outcomes, the tables of those that have change points, under their names."""
    outcomes = posterior.model.outcomes
    names = [name for name, own in outcomes.items() if change_points_of(own)] or list(outcomes)
    tables = {name: table_of(posterior.of_outcome(name)) for name in names}
    if "" in tables:
        return tables[""]
    return pd.concat(tables, names=["outcome"]).reset_index("outcome").reset_index(drop=True)


def places_table(posterior: Posterior, times: Sequence[float] | None) -> pd.DataFrame:
    change_points = _required(posterior)
    grid, (first, last) = change_points.placing.grid, change_points.placing.span
    if times is not None:
        ends = np.unique(np.asarray(times, float))
        if not len(ends) or not np.all(np.isfinite(ends) & (ends > 0)):
            raise ModelError(f"times must be positive and finite; got {times!r}.")
    elif grid is not None:
        ends = np.append(grid[np.isfinite(grid)], last)
    else:
        ends = np.linspace(first, last, _BINS + 1)[1:]
    tables = []
    for stratum in range(posterior.centred[COUNT].shape[2]):
        bins = np.searchsorted(ends, posterior.pooled[LOCATIONS][:, stratum])
        first_in_bin = np.diff(bins, axis=1, prepend=-1) > 0
        draws_with_change = np.bincount(bins[first_in_bin], minlength=len(ends) + 1)[:-1]
        hazards = (change_points.hazard_at(posterior.draws, stratum, time).ravel() for time in ends)
        columns = np.array([(values.mean(), *hpd(values)) for values in hazards])
        table = pd.DataFrame({"time": ends, "probability": draws_with_change / len(bins)})
        tables.append(table.assign(hazard=columns[:, 0], low=columns[:, 1], high=columns[:, 2]))
    return _by_stratum(posterior, tables)


def counts_table(posterior: Posterior) -> pd.DataFrame:
    prior = np.exp(_required(posterior).prior.log_count)
    counts, tables = np.flatnonzero(prior > 0), []
    for draws in np.moveaxis(posterior.centred[COUNT], 2, 0):
        visits = (draws == counts[:, None, None]).astype(float)
        share = visits.mean(axis=(1, 2))
        best = np.argmax(share)
        odds = share / share[best]
        columns = {
            "count": counts,
            "prior": prior[counts],
            "probability": share,
            "mcse": mean_error(visits),
            "odds": odds,
            "bayes_factor": np.where(share > 0, odds * prior[counts[best]] / prior[counts], np.nan),
        }
        tables.append(pd.DataFrame(columns))
    return _by_stratum(posterior, tables)
