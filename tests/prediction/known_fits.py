"""Fits whose draws are chosen by hand, so that predictions have known values."""

import numpy as np
import pandas as pd

import jfrail as jf
from jfrail.density.evaluate import to_centred
from jfrail.model.fit import Fit
from jfrail.posterior.draws import Posterior
from jfrail.sampling.options import Options

FORMULA = "Surv(time, status) ~ x + cluster(id)"
PAIRS = pd.DataFrame(
    {
        "id": list("aabbccdd"),
        "x": [0.0, 1, 1, 0, 2, 1, 0, 1],
        "time": [0.4, 1.1, 2.5, 3.0, 0.2, 0.7, 1.6, 2.2],
        "status": [1, 1, 0, 0, 1, 1, 1, 0],
    }
)
WEIBULL = {"coef": [0.5], "baseline.rate": 0.3, "baseline.shape": 1.4}


def known_fit(draws, data=PAIRS, formula=FORMULA, repeat=1, **parts):
    return fit_at(jf.Model(formula, data, **parts), draws, repeat)


def fit_at(model, draws, repeat=1):
    """`draws` is one dict of parameters or a list of them; each is a draw `repeat` times."""
    bound = model._model
    centred = [to_centred(bound, one) for one in (draws if isinstance(draws, list) else [draws])]
    stacked = {
        name: np.stack([one[name] for one in centred]).repeat(repeat, axis=0)[None]
        for name in centred[0]
    }
    options = Options(chains=1, draws=len(centred) * repeat)
    return Fit(Posterior(bound, options, stacked, {}, {}))


def weibull_exposure(x, t):
    return 0.3 * np.asarray(t) ** 1.4 * np.exp(0.5 * np.asarray(x))


def weibull_hazard(x, t):
    return 0.3 * 1.4 * np.asarray(t) ** 0.4 * np.exp(0.5 * np.asarray(x))
