"""Fits to store, made without sampling, and the comparison of a fit with its copy."""

import warnings

import numpy as np
import pandas as pd

import jfrail as jf
from jfrail.density.evaluate import to_centred
from jfrail.model.fit import Fit
from jfrail.posterior.draws import Posterior
from jfrail.sampling.options import Options

KIDNEY = "Surv(time, status) ~ age + female + cluster(id)"
WEIBULL = {"coef": [0.005, -1.8], "baseline.rate": 0.01, "baseline.shape": 1.2}
GAMMA = WEIBULL | {"frailty.variance": 0.5}
REPORT = {
    "sampler": "hmc",
    "step_size": 0.7,
    "warmup": 150,
    "gradient_evaluations": 1234,
    "compile_seconds": 1.5,
    "sample_seconds": 0.1,
    "acceptance": {"gradient": 0.9},
}


def made_fit(params, formula=KIDNEY, data="kidney", fixed=(), **parts):
    """Two chains of 20 draws scattered about `params`, one of them divergent."""
    with warnings.catch_warnings(action="ignore"):
        bound = jf.Model(formula, data, **parts)._model
    rng, shape, centred = np.random.default_rng(0), (2, 20), {}
    for name, value in to_centred(bound, params).items():
        spread = 0.0 if name.endswith((*fixed, "baseline.count", "baseline.locations")) else 0.03
        noise = np.exp(spread * rng.normal(size=shape + value.shape))
        centred[name] = (value * noise).astype(value.dtype)
    statistics = {
        "logdensity": rng.normal(size=shape),
        "divergent": np.arange(40).reshape(shape) == 7,
    }
    return Fit(Posterior(bound, Options(*shape, seed=5), centred, statistics, REPORT))


def copy_of(fit, folder, **again):
    fit.save(folder / "fit.nc", overwrite=True)
    return jf.load(folder / "fit.nc", **again)


def assert_same_draws(copy, fit):
    assert list(copy.draws) == list(fit.draws)
    for name, values in fit.draws.items():
        np.testing.assert_array_equal(copy.draws[name], values, strict=True)
    pd.testing.assert_frame_equal(copy.summary(), fit.summary(), check_exact=True)
    pd.testing.assert_frame_equal(copy.diagnostics.geweke, fit.diagnostics.geweke)
