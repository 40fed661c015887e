"""The table of posterior means, intervals and convergence figures."""

import numpy as np
import pandas as pd

from jfrail.core.labels import prefix_of, short_name, split_outcome
from jfrail.density.bound import Bound
from jfrail.posterior.draws import Posterior
from jfrail.sampling import mixing

_PARTS = ("coef", "baseline", "loading", "frailty", "effects")


def reported(posterior: Posterior) -> dict[str, np.ndarray]:
    """The rows of the summary, each shaped (chain, draw)."""
    parameters, designs = posterior.model.parameters, posterior.model.design.outcomes
    columns, varying = parameters.free_columns(posterior.draws), parameters.varying
    columns = {label: values for label, values in columns.items() if not label.startswith(varying)}
    for own in parameters.unknowns:
        strata = designs[own.prefix[:-1]].strata if own.names else None
        columns |= own.summary_rows(posterior.draws, strata)
    prefixes = [*map(prefix_of, designs), ""]

    def place(label: str) -> tuple[int, int]:
        prefix, name = split_outcome(label)
        return prefixes.index(prefix), _PARTS.index(name.partition("[")[0].partition(".")[0])

    return {label: columns[label] for label in sorted(columns, key=place)}


def out_of_range(bound: Bound, columns: dict[str, np.ndarray]) -> list[str]:
    """Baseline parameters that overflow or underflow at covariates 0."""
    return [
        label
        for label, values in columns.items()
        if short_name(label).startswith("baseline.")
        and (declared := bound.parameter_map.declared(label.partition("[")[0]))
        and declared.multiplier
        and not np.all((values > 1e-300) & (values < 1e300))
    ]


def hpd(values: np.ndarray, mass: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
    """The shortest interval that holds `mass` of the values along the last axis."""
    ordered = np.sort(values, axis=-1)
    span = int(mass * values.shape[-1])
    lows, highs = ordered[..., : values.shape[-1] - span], ordered[..., span:]
    with np.errstate(invalid="ignore"):
        shortest = np.argmin(np.where(lows == highs, 0, highs - lows), axis=-1, keepdims=True)
    low, high = (np.take_along_axis(ends, shortest, -1)[..., 0] for ends in (lows, highs))
    return low, high


def summary(posterior: Posterior) -> pd.DataFrame:
    columns = reported(posterior)
    values = np.stack(list(columns.values())).astype(float)
    flat = values.reshape(len(values), -1)
    with np.errstate(all="ignore"):
        # Squares of a rate like 1e-200 would underflow.
        size = np.max(np.abs(flat), axis=1).clip(min=1e-300)
        scaled = values / size[:, None, None]
        bulk, tail, r_hat = mixing.mixing(values)
        low, high = hpd(flat)
        figures = {
            "mean": flat.mean(axis=1),
            "sd": scaled.std(axis=(1, 2), ddof=1) * size,
            "low": low,
            "high": high,
            "mcse": mixing.mean_error(scaled) * size,
            "ess_bulk": bulk,
            "ess_tail": tail,
            "r_hat": r_hat,
        }
    table = pd.DataFrame(figures, index=list(columns))
    table.loc[out_of_range(posterior.model, columns)] = np.nan
    return table


def hazard_ratios(posterior: Posterior) -> pd.DataFrame:
    """exp(coefficient): its median, and the ends of the coefficient's 95% HPD interval."""
    coef = posterior.pooled["coef"].T
    columns = dict(zip(("ratio", "low", "high"), (np.median(coef, 1), *hpd(coef)), strict=True))
    with np.errstate(over="ignore"):
        return np.exp(pd.DataFrame(columns, index=posterior.bound.design.coef_names))
