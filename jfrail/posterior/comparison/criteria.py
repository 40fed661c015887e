"""Totals that score a whole model, alone or beside others."""

import math
from collections.abc import Hashable, Mapping, Sequence

import jax
import numpy as np
import pandas as pd
from jax import Array

from jfrail.core.compiling import program
from jfrail.core.errors import warn
from jfrail.core.parts import Params
from jfrail.density.evaluate import cluster_log_likelihood
from jfrail.density.parameters.map import ParameterMap
from jfrail.posterior.draws import Posterior


@program
def mean_parameters(parameter_map: ParameterMap, draws: Params) -> dict[str, Array]:
    """The mean on the sampler's scale.

    Plain means would not do: the mean of a skewed Weibull rate, set beside the mean shape, can
    give a hazard far from any that the posterior holds.
    """
    return parameter_map.forward(jax.vmap(parameter_map.inverse)(draws).mean(axis=0))[0]


def criteria(posterior: Posterior, table: pd.DataFrame, maximum: float | None) -> pd.Series:
    """From the units' pointwise table, and the maximum log likelihood where there is one."""
    bound, total = posterior.model, table.sum(skipna=False)
    values = {
        "lpml": total["log_cpo"],
        "elpd_loo": total["elpd_loo"],
        "waic": -2 * (total["log_mean"] - total["variance_log"]),
    }
    facts = {
        "n": len(table),
        **table.attrs,
        "p_loo": float(total["log_mean"] - total["elpd_loo"]),
        "p_waic": float(total["variance_log"]),
        "unreliable": int((~table["reliable"]).sum()),
    }
    if not (bound.parameters.varying or bound.effects.terms):
        centre = mean_parameters(bound.parameter_map, posterior.pooled)
        plug_in = float(cluster_log_likelihood(bound, centre).sum())
        p_dic = 2 * (plug_in - float(total["mean_log"]))
        if p_dic > 0:
            values["dic"], facts["p_dic"] = 2 * (p_dic - plug_in), p_dic
        else:
            warn(
                "dic is left out: the posterior mean fits worse than the average draw, as it does "
                "when the posterior is curved or has several modes. Use elpd_loo."
            )
    if maximum is not None:
        p = bound.parameter_map.size
        values |= {"aic": 2 * (p - maximum), "bic": p * math.log(len(table)) - 2 * maximum}
        facts |= {"p": p, "max_log_likelihood": maximum}
    result = pd.Series(values, dtype=float)
    scales = {name: "log" if name in ("lpml", "elpd_loo") else "deviance" for name in values}
    result.attrs = {**facts, "scale": scales}
    return result


def taken_together(tables: Sequence[pd.DataFrame], places: Sequence[np.ndarray]) -> pd.DataFrame:
    """The pointwise table of independent fits taken together, from where each one's units lie."""
    count = max(place.max() for place in places) + 1
    columns = ["elpd_loo", "log_cpo", "log_mean"]
    sums, reliable = np.zeros((count, len(columns))), np.ones(count, bool)
    for table, place in zip(tables, places, strict=True):
        sums[place] += table[columns].to_numpy()
        reliable[place] &= table["reliable"].to_numpy()
    return pd.DataFrame(sums, columns=columns).assign(reliable=reliable)


def ranking(tables: Mapping[Hashable, pd.DataFrame]) -> pd.DataFrame:
    """From pointwise tables whose rows are the same units in the same order."""
    best = max(tables.values(), key=lambda table: table["elpd_loo"].sum())
    root_n = math.sqrt(len(best))

    def row(table: pd.DataFrame) -> dict[str, float]:
        total, elpd = table.sum(skipna=False), table["elpd_loo"]
        difference = elpd - best["elpd_loo"].to_numpy()
        return {
            "elpd_loo": total["elpd_loo"],
            "se": root_n * elpd.std(),
            "elpd_diff": difference.sum(skipna=False),
            "se_diff": root_n * difference.std(),
            "p_loo": total["log_mean"] - total["elpd_loo"],
            "lpml": total["log_cpo"],
            "log_pbf": (table["log_cpo"] - best["log_cpo"].to_numpy()).sum(skipna=False),
            "bad_k": (~table["reliable"]).sum(),
        }

    names = pd.Index(list(tables), name="model", tupleize_cols=False)
    return pd.DataFrame([row(table) for table in tables.values()], names)
