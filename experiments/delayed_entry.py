"""Shows that entry() recovers the truth where start-stop rows alone are biased.

    python experiments/delayed_entry.py [--replicates 100] [--pairs 500]

Pairs are drawn in NumPy, with no use of jfrail's simulator, and kept only if both members outlive
their times of entry. Start-stop rows get the time at risk right, but take the pairs that were
kept to have the frailties of the whole population. Both models are fitted by maximum likelihood.
"""

import argparse

import numpy as np
import pandas as pd

import jfrail as jf

TRUTH = pd.Series(
    {"coef[x]": 0.7, "baseline.rate": 0.5, "baseline.shape": 1.5, "frailty.variance": 1.0},
    name="truth",
)
FORMULAS = {
    "entry()": "Surv(time, status) ~ x + cluster(id) + entry(entry)",
    "start-stop": "Surv(entry, time, status) ~ x + cluster(id)",
}
END = 5.0


def truncated_pairs(pairs: int, rng: np.random.Generator) -> pd.DataFrame:
    coef, rate, shape, variance = TRUTH
    size = (20 * pairs + 100, 2)  # About 4 in 10 survive to entry.
    x, entry = rng.integers(2, size=size), rng.uniform(0, 2, size)
    risk = rate * rng.gamma(1 / variance, variance, (len(x), 1)) * np.exp(coef * x)
    time = (rng.exponential(size=size) / risk) ** (1 / shape)
    kept = np.flatnonzero((time > entry).all(axis=1))[:pairs]
    columns = {"x": x, "entry": entry, "time": np.minimum(time, END), "status": time < END}
    data = pd.DataFrame({name: values[kept].ravel() for name, values in columns.items()})
    return data.assign(id=data.index // 2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--pairs", type=int, default=500)
    options = parser.parse_args()

    tables = {}
    for index in range(options.replicates):
        data = truncated_pairs(options.pairs, np.random.default_rng(index))
        for name, formula in FORMULAS.items():
            table = jf.Model(formula, data).mle().summary().join(TRUTH)
            covered = table["truth"].between(table["low"], table["high"])
            tables[name, index] = table.assign(error=table["estimate"] - TRUTH, covered=covered)
    summary = (
        pd.concat(tables, names=["model", "replicate", "parameter"])
        .groupby(["model", "parameter"])
        .agg(
            truth=("truth", "first"),
            bias=("error", "mean"),
            bias_mcse=("error", "sem"),
            coverage=("covered", "mean"),
            coverage_mcse=("covered", "sem"),
        )
    )
    print(summary.to_string(float_format="{:.3f}".format))


if __name__ == "__main__":
    main()
