"""Whether the checks pass a true model that has normal effects.

python experiments/level_checks.py [replicates]
"""

import itertools
import sys
import warnings
from collections import defaultdict

import jax
import numpy as np
import pandas as pd
from model_checks import inside
from scipy import stats
from workloads import show

import jfrail as jf
from jfrail.model.view import FitView


def weibull(rng, eta):
    return (rng.exponential(size=np.shape(eta)) / (0.5 * np.exp(eta))) ** (1 / 1.3)


def censored(rng, eta, **columns):
    time, end = weibull(rng, eta), rng.uniform(1.5, 3, len(eta))
    return pd.DataFrame(columns).assign(time=np.minimum(time, end), event=time < end)


def slopes(rng):
    g, x = np.repeat(np.arange(5), 70), rng.integers(0, 2, 350)
    eta = 0.5 * x + rng.normal(0, 0.8, 5)[g] + rng.normal(0, 0.4, 5)[g] * x
    return censored(rng, eta, g=g, x=x)


def gap_times(rng):
    g, x = np.arange(100) // 10, rng.integers(0, 2, 100)
    eta = 0.5 * x + rng.normal(0, 0.5, 10)[g] + rng.normal(0, 0.8, 100)
    end, gaps = rng.uniform(1.5, 3, (100, 1)), weibull(rng, np.tile(eta[:, None], 60))
    left = end - (gaps.cumsum(axis=1) - gaps)
    who, gap, left = np.nonzero(left > 0)[0], gaps[left > 0], left[left > 0]
    columns = {"g": g[who], "id": who, "x": x[who], "time": np.minimum(gap, left)}
    return pd.DataFrame(columns).assign(event=gap < left)


def frailties(rng):
    who, x = np.repeat(np.arange(100), 4), rng.integers(0, 2, 400)
    eta = 0.5 * x + rng.normal(0, 0.7, 10)[who // 10] + np.log(rng.gamma(2, 0.5, 100))[who]
    return censored(rng, eta, g=who // 10, id=who, x=x)


TERMS = {"(1 + x | g)": slopes, "(1 | g/id)": gap_times, "(1 | g) + cluster(id)": frailties}


def models(terms, count):
    """Of data sets with 240 events, and arrays of one size, so that they share compilations."""
    by_size = defaultdict(list)
    for seed in itertools.count():
        if (table := TERMS[terms](np.random.default_rng(seed)))["event"].sum() != 240:
            continue
        model = jf.Model(f"Surv(time, event) ~ x + {terms}", table)
        leaves, tree = jax.tree.flatten((model._bound.likelihood, model._bound.effects))
        (alike := by_size[tree, *map(np.shape, leaves)]).append((seed, model))
        if len(alike) == count:
            break
    return alike


def replicate(seed, model):
    fit = model.sample(chains=1, draws=400, seed=seed)
    return {
        "p": fit.goodness_of_fit()["p_value"].item(),
        "curve": inside(fit.fitted_curves()),
        "Cox-Snell": inside(FitView(fit).cox_snell_curve(fit.residuals())),
    }


def study(terms, count):
    found = pd.DataFrame([replicate(*each) for each in models(terms, count)])
    p = found.pop("p")
    tests = {"p < 0.05": np.mean(p < 0.05), "p < 0.5": np.mean(p < 0.5)}
    return tests | {"uniform": stats.kstest(p, "uniform").pvalue, **found.mean()}


if __name__ == "__main__":
    warnings.simplefilter("ignore", jf.JfrailWarning)
    show({terms: study(terms, int(sys.argv[1]) if sys.argv[1:] else 100) for terms in TERMS})
