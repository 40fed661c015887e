"""Whether the checks of several outcomes pass the true model, and find a wrong one.

python experiments/joint_checks.py [--replicates 100] [--wrong 20] [layout ...]
"""

import argparse
import itertools
import sys
import warnings
from collections import defaultdict
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jfrail as jf

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from checks.joint_layouts import LAYOUTS, made

SUBJECTS, HUMP = 300, 2.5


def fits(layout, count, hump=1.0, priors=None):
    """Of data sets whose padded arrays have one size, so that all share their compiled programs."""
    (formulas, options), by_size = LAYOUTS[layout], defaultdict(list)
    for seed in itertools.count():
        model = jf.Model(formulas, made(layout, seed, SUBJECTS, hump), priors=priors, **options)
        leaves, tree = jax.tree.flatten(model._model.likelihood)
        (alike := by_size[tree, *map(np.shape, leaves)]).append((seed, model))
        if len(alike) == count:
            break
    return (model.sample(chains=1, draws=400, seed=seed) for seed, model in alike)


def figures(fit, by=None, outcome=None):
    """The share of each curve that is inside its limits, and whether each test rejects."""
    table = fit.fitted_curves(by, outcome=outcome)
    table = table[table["observed_high"] > table["observed_low"]]
    inside = table["observed"].between(table["observed_low"], table["observed_high"])
    curve = table["outcome"].fillna("state " + table["state"].astype(str))
    tests = fit.goodness_of_fit(by=by, outcome=outcome).groupby("outcome")["p_value"]
    # With several groups, the least p-value is multiplied by their number.
    rejects = tests.min() * tests.size() < 0.05
    found = pd.concat({"inside": inside.groupby(curve).mean(), "p < 0.05": rejects.astype(float)})
    return found.rename(lambda name: f"{name} by {by}" if by else name, level=1)


def show(title, layout, fitted):
    def all_figures(fit):
        by_history = [figures(fit, "had_two", "death")] if layout == "recurrences" else []
        return pd.concat([figures(fit), *by_history])

    table = pd.DataFrame([all_figures(fit) for fit in fitted])
    print(f"\n{layout}, {title}, {len(table)} data sets")
    print(table.agg(["mean", "sem"]).T.sort_index().round(3), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("layouts", nargs="*", default=list(LAYOUTS))
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--wrong", type=int, default=20)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", jf.JfrailWarning)
    for layout in arguments.layouts:
        show("the true model", layout, fits(layout, arguments.replicates))
        show("a hump in the hazard of death", layout, fits(layout, arguments.wrong, HUMP))
        if layout == "recurrences":
            unlinked = fits(layout, arguments.wrong, priors={"death.loading": 0})
            show("the loading fixed at 0", layout, unlinked)
