"""Models of the same clusters, side by side."""

import math
from collections.abc import Hashable, Mapping

import pandas as pd


def ranking(tables: Mapping[Hashable, pd.DataFrame]) -> pd.DataFrame:
    """From pointwise tables whose rows are the same clusters in the same order."""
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
