"""Fits with normal effects in a file, in ArviZ, in a pickle and in a checkpoint."""

import io
import json
import pickle
import warnings

import h5py
import numpy as np
import pandas as pd
import pytest
from storage.stored import GAMMA, assert_same_draws, copy_of, made_fit

import jfrail as jf
from jfrail.density import scaling
from jfrail.density.identity import fingerprint
from jfrail.model.fit import posterior_of
from jfrail.sampling.options import Options

pytestmark = pytest.mark.filterwarnings("ignore::jfrail.JfrailWarning")

ODD = "a/b c.d"
SLOPES = f"Surv(time, status) ~ x + (1 + x | `{ODD}`) + (1 | `{ODD}`:ward) + (1 | region)"
LONE = "Surv(time, status) ~ x + (1 | region)"
# Region 1 has no rows, and so comes last among the levels.
EDGES = [(0, 1), (1, 2), (2, 3), (3, 4), (4, 0)]
MATRIX = pd.DataFrame(0.5 ** np.abs(np.subtract.outer(range(5), range(5))), *[list("01234")] * 2)
FAMILY = pd.DataFrame({"id": [0, 2, 3, 4], "father": [None, 1, 1, 2], "mother": [None, 0, 0, 0]})


def table():
    rng, size = np.random.default_rng(0), 60
    columns = {
        "time": rng.exponential(size=size),
        "status": 1,
        "x": 10 * rng.normal(size=size),
        ODD: rng.choice(["north", "south", "east: 1"], size),
        "ward": rng.choice(2, size),
        "region": rng.choice([0, 2, 3, 4], size),
    }
    return pd.DataFrame(columns)


def model_of(formula, structure, data=None):
    return jf.Model(formula, table() if data is None else data, effects={"region": structure})


def fit_of(formula, structure):
    bound, rng = model_of(formula, structure)._bound, np.random.default_rng(1)
    params = {key: np.full(own.shape, 0.3) for key, own in bound.parameters.shown.items()}
    params |= {term.key: rng.normal(size=term.outline) / 9 for term in bound.effects.terms}
    return made_fit(params, formula, table(), effects={"region": structure})


@pytest.fixture(scope="module")
def fit():
    with warnings.catch_warnings(action="ignore"):
        return fit_of(SLOPES, jf.effects.Spatial(EDGES))


def covariance(fit):
    (basis,) = (x.basis for x in posterior_of(fit).bound.effects.terms if x.group == "region")
    return [] if basis is None else [basis.variances, *basis.axes, *basis.members]


@pytest.mark.parametrize(
    "structure",
    [
        jf.effects.Normal(),
        jf.effects.Spatial(EDGES, kind="icar"),
        jf.effects.Pedigree(FAMILY),
        jf.effects.Correlated(MATRIX),
    ],
    ids=lambda structure: structure.name,
)
def test_a_lone_term_comes_back_with_its_structure(structure, tmp_path):
    fit = fit_of(LONE, structure)
    copy = copy_of(fit, tmp_path)
    assert_same_draws(copy, fit)
    assert repr(copy) == repr(fit)
    np.testing.assert_equal(covariance(copy), covariance(fit))


def test_the_effects_are_stored_once_and_their_units_as_fitted(fit, tmp_path, monkeypatch):
    fit.save(tmp_path / "fit.nc")
    with h5py.File(tmp_path / "fit.nc") as file:
        archive = np.load(io.BytesIO(file["jfrail/arrays"][...]))
    assert not [name for name in archive if name.endswith(".values")]
    monkeypatch.setattr(scaling, "row_weights", lambda _, rows: np.full(len(rows), 1 / len(rows)))
    for copy in (jf.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        assert_same_draws(copy, fit)
        ours, theirs = posterior_of(fit), posterior_of(copy)
        np.testing.assert_equal(theirs.centred, ours.centred)
        for one, other in zip(ours.bound.effects.terms, theirs.bound.effects.terms, strict=True):
            np.testing.assert_array_equal(one.unit, other.unit)


def test_only_effects_need_the_new_format(fit, tmp_path):
    for own, version in ((fit, 3), (made_fit(GAMMA), 2)):
        own.save(tmp_path / "fit.nc", overwrite=True)
        with h5py.File(tmp_path / "fit.nc") as file:
            assert file.attrs["jfrail_format"] == version


@pytest.mark.parametrize("change", ["slope", "added levels"])
def test_effects_that_are_read_differently_are_refused(fit, change, tmp_path):
    fit.save(tmp_path / "fit.nc")
    with h5py.File(tmp_path / "fit.nc", "r+") as file:
        model = json.loads(file.attrs["model"])
        if change == "slope":
            model["formula"] = SLOPES.replace("1 + x", "1 + I(2 * x)")
            model["checksum"]["groupings"][0][1][1] = "I(2 * x)"
        else:
            model["effects"]["region"]["without_rows"] = ["7"]
        file.attrs["model"] = json.dumps(model)
    with pytest.raises(jf.DataError, match="no longer give"):
        jf.load(tmp_path / "fit.nc")


def test_arviz_labels_the_effects_and_gives_them_back_in_any_order(fit, tmp_path):
    import arviz

    fit.save(tmp_path / "fit.nc")
    name, model = "effects.a%2Fb c.d", model_of(SLOPES, jf.effects.Spatial(EDGES))
    for data in (fit.to_arviz(log_likelihood=False), arviz.from_netcdf(str(tmp_path / "fit.nc"))):
        found = data.posterior
        one = found[f"{name}.values"].sel({f"{name}.level": "north", f"{name}.term": "x"})
        np.testing.assert_array_equal(one, fit.draws[f"effects.{ODD}.values"][:, :, 1, 1])
        assert found[f"{name}.sd"].dims[2:] == (f"{name}.term",)
        assert found[f"{name}.pair"].values.tolist() == ["intercept, x"]
        assert found["effects.region.level"].values.tolist() == [0, 2, 3, 4, 1]
    shuffled = {key: found[key] for key in found.data_vars}
    for key, values in shuffled.items():
        backwards = {dim: slice(None, None, -1) for dim in values.dims[2:]}
        shuffled[key] = values.isel(backwards).transpose(*values.dims[::-1])
    # Unlabelled, the levels are in the model's order, although they are a shuffle of 0 to 4.
    key = "effects.region.values"
    unlabelled = {key: arviz.convert_to_dataset({key: fit.draws[key]})[key]}
    for draws in (shuffled, shuffled | unlabelled):
        for label, values in model.from_draws(draws).draws.items():
            np.testing.assert_allclose(values, fit.draws[label], rtol=1e-8)
    foreign = {key: found[key].assign_coords({"effects.region.level": list("vwxyz")})}
    with pytest.raises(jf.ModelError, match="have the labels v, w"):
        model.from_draws(shuffled | foreign)


def test_a_checkpoint_tells_levels_slopes_and_structures_apart():
    def of(structure, formula=LONE, **columns):
        return fingerprint(model_of(formula, structure, table().assign(**columns))._bound, run)

    run, slope = Options(2, 20), "Surv(time, status) ~ (1 + x | region)"
    found = [
        of("normal"),
        of("normal", region=table()["region"][::-1].to_numpy()),
        of("normal", slope),
        of("normal", slope, x=table()["x"] + 1),
        of("normal", slope.replace("|", "||")),
        of(jf.effects.Spatial(EDGES)),
        of(jf.effects.Spatial(EDGES[1:])),
        of(jf.effects.Spatial(EDGES, kind="icar")),
        of(jf.effects.Correlated(MATRIX)),
        of(jf.effects.Correlated(MATRIX**2)),
        of(jf.effects.Pedigree(FAMILY)),
        of(jf.effects.Pedigree(FAMILY.assign(father=[None, 1, 1, 3]))),
    ]
    assert len(set(found)) == len(found)
    assert of(jf.effects.Spatial(EDGES[::-1])) == found[5]
    assert fingerprint(jf.Model(slope, table())._bound, run) == found[2]
