"""Fits whose draws are set by hand."""

import numpy as np

import jfrail as jf
from jfrail.density.evaluate import to_centred
from jfrail.posterior.draws import Posterior
from jfrail.sampling.options import Options


def fit_at(model, draws, repeat=1):
    """One chain that goes through the list of parameters `repeat` times."""
    centred = [to_centred(model._model, params) for params in draws]
    stacked = {key: np.stack([one[key] for one in centred] * repeat)[None] for key in centred[0]}
    count = len(draws) * repeat
    statistics = {"divergent": np.zeros((1, count), bool)}
    return jf.Fit(Posterior(model._model, Options(chains=1, draws=count), stacked, statistics, {}))


def conjugate_fit(data, formula="Surv(time, status) ~ cluster(id)", count=2000, shape=2.0):
    """Independent draws of an exponential rate, whose prior is Gamma(shape, 1)."""
    priors = {"baseline.rate": f"Gamma({shape}, 1)"}
    model = jf.Model(formula, data, frailty="none", baseline="exponential", priors=priors)
    seen = model._bound.design.outcome
    events, exposure = seen.events.sum(), (seen.stop - seen.start).sum()
    rates = np.random.default_rng(0).gamma(shape + events, 1 / (1 + exposure), count)
    return fit_at(model, [{"baseline.rate": rate} for rate in rates])
