"""Data with several outcomes, simulated without jfrail, and the true model of each."""

import warnings
from functools import cache

import numpy as np
import pandas as pd

import jfrail as jf
from jfrail.density.evaluate import to_centred
from jfrail.posterior.draws import Posterior
from jfrail.sampling.options import Options

SHAPE, COEF, VARIANCE, LOADING = 1.3, 0.5, 1.0, 0.8
HUMP_FROM, HUMP_TO = 0.4, 0.8
_X = "x + cluster(id)"
_MOVES = {"relapse": ("well", "ill"), "death": ("well", "dead"), "after": ("ill", "dead")}
RATES = {"event": 0.8, "death": 0.2, "relapse": 0.3, "after": 0.5}
LAYOUTS = {
    "recurrences": (
        {name: f"Surv(start, stop, {name}) ~ {_X}" for name in ("event", "death")},
        {"terminal": "death"},
    ),
    "competing": (
        {name: f"Surv(start, stop, {name}) ~ x" for name in ("relapse", "death")},
        {"terminal": ["relapse", "death"], "frailty": "none"},
    ),
    "illness_death": (
        {
            name: f"{'Gaps' if name == 'after' else 'Surv'}(start, stop, {name}) ~ {_X}"
            for name in _MOVES
        },
        {"transitions": _MOVES},
    ),
}


def truth(layout):
    formulas, options = LAYOUTS[layout]
    params = {} if "frailty" in options else {"frailty.variance": VARIANCE}
    for name in formulas:
        own = {"coef": [COEF], "baseline.rate": RATES[name], "baseline.shape": SHAPE}
        params |= {f"{name}.{key}": value for key, value in own.items()}
    return params | ({"death.loading": LOADING} if layout == "recurrences" else {})


def _times(rng, rate, hump=1.0):
    """Weibull, but for a hazard that is `hump` times as high for a stretch."""
    ends = np.array([0, HUMP_FROM, HUMP_TO, 1e3]) ** SHAPE
    reached = np.append(0, np.cumsum(np.diff(ends) * [1, hump, 1]))
    return np.interp(rng.exponential(size=len(rate)) / rate, reached, ends) ** (1 / SHAPE)


def made(layout, seed, subjects, hump=1.0):
    """Those with x = 1 are censored sooner. `hump` acts on death."""
    rng, ids = np.random.default_rng(seed), np.arange(subjects)
    x, w = ids % 2, rng.gamma(1 / VARIANCE, VARIANCE, subjects)
    risk, end = np.exp(COEF * x), rng.uniform(1, 4 - x)
    power = {"recurrences": LOADING, "competing": 0, "illness_death": 1}[layout]
    death = _times(rng, RATES["death"] * risk * w**power, hump)
    table = pd.DataFrame({"id": ids, "x": x, "start": 0.0})
    if layout == "recurrences":
        last, rows = np.minimum(death, end), []
        counts = rng.poisson(RATES["event"] * risk * w * last**SHAPE)
        for i, count in enumerate(counts):
            ends = [0, *np.sort(rng.random(count)) ** (1 / SHAPE) * last[i], last[i]]
            for k in range(count + 1):
                flags = k < count, k == count and death[i] < end[i], k > 1
                rows.append((i, x[i], ends[k], ends[k + 1], *map(int, flags)))
        return pd.DataFrame(rows, columns=[*table, "stop", "event", "death", "had_two"])
    relapse = _times(rng, RATES["relapse"] * risk * w**power)
    stop = np.minimum.reduce([relapse, death, end])
    table = table.assign(stop=stop, relapse=1 * (relapse == stop), death=1 * (death == stop))
    if layout == "competing":
        table["start"] = rng.uniform(-1, 1, subjects).clip(0)
        return table[table["start"] < stop]
    later = relapse + _times(rng, RATES["after"] * risk * w)
    ill = table[["id", "x"]].assign(
        start=stop, stop=np.minimum(later, end), after=1 * (later < end)
    )
    return {"relapse": table, "death": table, "after": ill[relapse == stop]}


def fit_at(params, formulas, data, draws=200, **options):
    """A fit whose draws all equal `params`."""
    with warnings.catch_warnings(action="ignore", category=jf.JfrailWarning):
        model = jf.Model(formulas, data, **options)._model
    centred = {
        name: np.broadcast_to(value, (1, draws, *np.shape(value)))
        for name, value in to_centred(model, params).items()
    }
    statistics = {"divergent": np.zeros((1, draws), bool)}
    run = Options(chains=1, draws=draws)
    return jf.Fit(Posterior(model, run, centred, statistics, {"sampler": "hmc"}))


@cache
def at_truth(layout):
    formulas, options = LAYOUTS[layout]
    return fit_at(truth(layout), formulas, made(layout, 0, 400), **options)
