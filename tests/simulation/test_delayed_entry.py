"""Pairs that are truncated by rejection, with no use of jfrail's simulator."""

import numpy as np
import pandas as pd

import jfrail as jf

TRUTH = {"coef[x]": 0.7, "baseline.rate": 0.5, "baseline.shape": 1.5, "frailty.variance": 1.0}


def test_entry_recovers_the_truth_where_start_stop_rows_are_biased():
    rng, shape = np.random.default_rng(0), (15_000, 2)
    x, entry = rng.integers(2, size=shape), rng.uniform(0, 2, shape)
    risk = 0.5 * rng.exponential(size=(len(x), 1)) * np.exp(0.7 * x)
    time = (rng.exponential(size=shape) / risk) ** (1 / 1.5)
    seen = (time > entry).all(axis=1)
    columns = {"x": x, "entry": entry, "time": np.minimum(time, 5), "status": time < 5}
    data = pd.DataFrame({name: values[seen].ravel() for name, values in columns.items()})
    data["id"] = data.index // 2

    def errors(formula):
        table = jf.Model(formula, data).mle().summary()
        return ((table.iloc[:, 0] - pd.Series(TRUTH)) / table.iloc[:, 1]).abs()

    assert errors("Surv(time, status) ~ x + cluster(id) + entry(entry)").max() < 4
    assert errors("Surv(entry, time, status) ~ x + cluster(id)").max() > 8
