"""Stored fits, checkpoints and studies keep the default priors that they began with."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from released.released_models import models, posterior_density
from scipy import stats
from storage.stored import KIDNEY, copy_of, made_fit

import jfrail as jf
from jfrail.density.identity import fingerprint
from jfrail.model.model import bound_of
from jfrail.model.storage.priors import default_records
from jfrail.posterior.prior_terms import prior_terms
from jfrail.sampling.checkpoint import Checkpoint
from jfrail.sampling.options import Options
from jfrail.study import sweeps

pytestmark = pytest.mark.filterwarnings("ignore::jfrail.JfrailWarning")
RELEASED = Path(__file__).parents[1] / "released"
VALUES = json.loads((RELEASED / "values.json").read_text())


@pytest.mark.parametrize("path", sorted(RELEASED.glob("*.nc")), ids=lambda path: path.stem)
def test_a_released_fit_has_the_defaults_and_scales_that_it_recorded(path):
    from jfrail.model.storage import fits, netcdf

    stored = fits.load(path, {}, None).bound
    assert default_records(stored) == netcdf.read(path).records["model"]["default_priors"]
    parts = {"frailty": stored.frailty, "baseline": stored.baseline, "link": stored.link}
    again = bound_of(jf.Model(stored.design.formula, stored.design.table, **parts), 1)
    np.testing.assert_allclose(again.scales[:3], stored.scales[:3], rtol=1e-12)
    np.testing.assert_allclose([again.centre, again.spread], [stored.centre, stored.spread], 1e-12)


@pytest.mark.parametrize("name", ["plain", "strata", "recurrent"])
def test_the_first_edition_has_the_density_and_gradient_of_the_release(name):
    formula, table, parts = models()[name]
    model = jf.Model(formula, table, **parts)
    model._model = bound_of(model, 1)
    found = posterior_density(model, VALUES[name]["params"])
    np.testing.assert_allclose(found, VALUES[name]["default_density"], 1e-8, 1e-8)


def test_a_released_fit_keeps_them_when_saved_again(tmp_path):
    old = jf.load(RELEASED / "plain.nc")
    copy = copy_of(old, tmp_path)
    pd.testing.assert_frame_equal(copy.sensitivity(), old.sensitivity())
    bound, draws = copy._posterior.bound, copy._posterior.pooled
    terms = {term.name: term.stated for term in prior_terms(bound, draws, only_defaults=False)}
    np.testing.assert_allclose(
        terms["coef"], stats.norm(0, 2.5).logpdf(draws["coef"] * bound.spread)
    )
    np.testing.assert_allclose(terms["frailty.variance"][:, 0], -draws["frailty.variance"])


def test_a_new_fit_keeps_its_contrasts_and_its_strata(tmp_path):
    params = {"coef": [0.1] * 3, "baseline.rate": [0.01, 0.02], "frailty.variance": 0.5}
    formula = "Surv(time, status) ~ disease + strata(recurrence) + cluster(id)"
    fit = made_fit(params, formula, baseline="exponential")
    old, new = fit._posterior.bound, copy_of(fit, tmp_path)._posterior.bound
    assert new.edition == 2 and old.strata is not None
    np.testing.assert_equal([new.contrasts, new.strata], [old.contrasts, old.strata])


def test_the_fingerprint_is_the_first_releases():
    priors = {"coef": "Normal(0, 1)", "frailty.variance": 0.5}
    formula = "Surv(time, status) ~ age + cluster(id)"
    bound = jf.Model(formula, "kidney", baseline="piecewise", priors=priors)._bound
    expected = "6fd1d2dbeb83d671efe1b597394bada6e9b230e6a14fc6a5727d8e244a2af740"
    assert fingerprint(bound, Options()) == expected


def test_a_checkpoint_keeps_its_edition_however_often_it_is_written(tmp_path):
    old, new = shutil.copy(RELEASED / "plain.checkpoint", tmp_path), tmp_path / "new"
    for path, edition in ((old, 1), (new, 2)):
        fit = jf.fit(KIDNEY, "kidney", chains=2, draws=600, checkpoint=path)
        assert fit._posterior.bound.edition == Checkpoint(path).edition == edition


def test_a_sweep_goes_on_under_its_folders_edition(tmp_path, monkeypatch):
    study = VALUES["sweep"]["study"]
    seen = []

    def fit_all(bounds, *options):
        seen.extend(bound.edition for bound in bounds)
        return [ValueError("not fitted")] * len(bounds)

    monkeypatch.setattr(sweeps, "fit_all", fit_all)
    old, new = shutil.copytree(RELEASED / "sweep", tmp_path / "old"), tmp_path / "new"
    for folder, replicates, edition in ((old, 4, 1), (old, 5, 1), (new, 1, 2), (new, 2, 2)):
        seen.clear()
        jf.sweep(study | {"replicates": replicates}, out=folder, workers=1)
        assert set(seen) == {edition}
