import json
import subprocess
import sys
import warnings

import h5py
import numpy as np
import pandas as pd
import pytest
from storage.stored import GAMMA, KIDNEY, WEIBULL, assert_same_draws, copy_of, made_fit

import jfrail as jf
from jfrail.core.compiling.program import compilations
from jfrail.model.storage import designs, netcdf

pytestmark = pytest.mark.filterwarnings("ignore::jfrail.core.errors.JfrailWarning")

STEPS = {"coef": [0.005, -1.8], "frailty.variance": 0.5}
NAMES = {"frailty.variance": 0.5, "coef[age]": "Normal(0.1, 0.30000000000000004)"}
MODELS = {
    "priors": (GAMMA, {"priors": NAMES, "fixed": ["frailty.variance"]}),
    "no covariates": ({"baseline.rate": 0.01, "baseline.shape": 1}, {"frailty": "none"}),
    "piecewise": (STEPS | {"baseline.hazard": [0.01] * 6}, {"baseline": "piecewise"}),
    "one piece": (STEPS | {"baseline.hazard": [0.01]}, {"baseline": jf.baseline.Piecewise(0)}),
    "spline": (STEPS | {"baseline.weights": [1.0] * 8}, {"baseline": "spline"}),
    "box-cox": (GAMMA | {"coef": [0.0001, 0.01]}, {"link": jf.BoxCox(0.5, "truncate")}),
    "continuous change points": (
        STEPS | {"baseline.hazard": [0.01, 0.02], "baseline.locations": [50.5]},
        {"baseline": jf.baseline.ChangePoint(3, None, "even")},
    ),
}


@pytest.fixture(scope="module")
def plain():
    return made_fit(GAMMA)


@pytest.mark.parametrize("name", MODELS)
def test_the_model_comes_back_whole(name, tmp_path):
    params, settings = MODELS[name]
    fit = made_fit(params, KIDNEY if "coef" in params else "Surv(time, status) ~ 1", **settings)
    copy = copy_of(fit, tmp_path)
    assert_same_draws(copy, fit)
    assert repr(copy) == repr(fit)
    old, new = fit._posterior, copy._posterior
    assert new.options == old.options
    np.testing.assert_equal(new.centred, old.centred)
    np.testing.assert_equal(new.statistics, old.statistics)
    for part in ("frailty", "baseline", "link"):
        np.testing.assert_equal(vars(getattr(new.bound, part)), vars(getattr(old.bound, part)))
    for field in ("scales", "centre", "spread"):
        np.testing.assert_equal(getattr(new.bound, field), getattr(old.bound, field))
    assert new.bound.given == old.bound.given


@pytest.mark.optimised
def test_a_new_process_gives_the_same_answers(plain, tmp_path):
    plain.save(tmp_path / "fit.nc")
    asked = "[fit, fit.predict({'age': 40, 'female': 1}, [30, 90]).to_csv(), fit.loo().to_csv()]"
    script = f"import jfrail as jf; fit = jf.load('{tmp_path / 'fit.nc'}'); print({asked})"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout.strip() == str(eval(asked, {"fit": plain})), done.stderr


def test_loading_repeats_the_warnings_and_compiles_nothing(plain, tmp_path):
    plain.save(tmp_path / "fit.nc")
    before = compilations()
    with pytest.warns(jf.ConvergenceWarning) as caught:
        copy = jf.load(tmp_path / "fit.nc")
    assert [str(item.message) for item in caught] == list(plain.diagnostics.warnings)
    assert "1 of 40 transitions diverged" in copy.diagnostics.warnings[0]
    assert copy.diagnostics.gradient_evaluations == 1234
    assert compilations() == before


def test_dropped_rows_are_still_reported_and_knots_not_warned_of_again(tmp_path):
    data = jf.datasets.load("kidney").astype({"age": float})
    data.loc[3, "age"] = np.nan
    params, baseline = STEPS | {"baseline.hazard": [0.01] * 2}, jf.baseline.Piecewise([9000])
    made_fit(params, data=data, missing="drop", baseline=baseline).save(tmp_path / "fit.nc")
    with warnings.catch_warnings(record=True, action="always") as caught:
        copy = jf.load(tmp_path / "fit.nc")
    assert {item.category for item in caught} == {jf.ConvergenceWarning}
    assert "Dropped 1 of 76 rows" in repr(copy)


def test_a_file_is_replaced_only_on_request_and_never_by_half_of_one(plain, tmp_path, monkeypatch):
    path = tmp_path / "fit.nc"
    path.write_text("precious")
    with pytest.raises(jf.JfrailError, match="overwrite=True"):
        plain.save(path)

    def fail(*arguments):
        raise OSError("No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr("jfrail.model.storage.netcdf._write_group", fail)
        with pytest.raises(OSError, match="No space"):
            plain.save(path, overwrite=True)
    assert path.read_text() == "precious"
    assert list(tmp_path.iterdir()) == [path]
    assert_same_draws(copy_of(plain, tmp_path), plain)


def test_saving_again_keeps_the_versions_that_sampled(plain, tmp_path):
    plain.save(tmp_path / "old.nc")
    with h5py.File(tmp_path / "old.nc", "r+") as file:
        versions = json.loads(file.attrs["versions"])
        assert versions["numpy"] == np.__version__
        file.attrs["versions"] = json.dumps(versions | {"jax": "0.0.1"})
    jf.load(tmp_path / "old.nc").save(tmp_path / "new.nc")
    with h5py.File(tmp_path / "new.nc") as file:
        assert json.loads(file.attrs["versions"])["jax"] == "0.0.1"


@pytest.mark.parametrize("share", [0.001, 0.3, 0.7, 0.999])
def test_a_truncated_file(plain, tmp_path, share):
    plain.save(path := tmp_path / "fit.nc")
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(jf.DataError, match="cut short or damaged"):
        jf.load(path)


@pytest.mark.parametrize("source", ["draws", "centred"])
def test_one_flipped_bit_among_the_draws(plain, tmp_path, source):
    plain.save(path := tmp_path / "fit.nc")
    raw = bytearray(path.read_bytes())
    raw[raw.index(getattr(plain._posterior, source)["baseline.rate"].tobytes()[:16])] ^= 1
    path.write_bytes(raw)
    with pytest.raises(jf.DataError, match="damaged"):
        jf.load(path)


def test_files_that_are_not_fits(tmp_path):
    (tmp_path / "data.csv").write_text("a,b\n1,2\n")
    h5py.File(tmp_path / "other.nc", "w").close()
    for name in ("data.csv", "other.nc"):
        with pytest.raises(jf.DataError, match="is not a stored fit"):
            jf.load(tmp_path / name)
    with pytest.raises(jf.DataError, match="There is no file"):
        jf.load(tmp_path / "absent.nc")


def test_a_newer_format(plain, tmp_path):
    plain.save(tmp_path / "fit.nc")
    with h5py.File(tmp_path / "fit.nc", "r+") as file:
        file.attrs["jfrail_format"] = netcdf.FORMAT_VERSION + 1
    with pytest.raises(jf.DataError, match=rf"version {netcdf.FORMAT_VERSION + 1}.*Upgrade"):
        jf.load(tmp_path / "fit.nc")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("age + female", "open('made', 'w')", "open"),
        ('"priors": {}', '"priors": {"coef": "open(\'made\', \'w\')"}', "Cannot read the prior"),
        ('"name": "gamma"', '"name": "os.system"', "Unknown frailty"),
        # Each of these stands for a release that reads the formula differently.
        ("Surv(time, status)", "Surv(time + 0.001, status)", "no longer give the numbers"),
        ("cluster(id)", "cluster(-id)", "no longer give the numbers"),
    ],
)
def test_an_altered_model_is_neither_run_nor_believed(
    plain, tmp_path, monkeypatch, old, new, message
):
    monkeypatch.chdir(tmp_path)
    plain.save("fit.nc")
    with h5py.File("fit.nc", "r+") as file:
        file.attrs["model"] = file.attrs["model"].replace(old, new)
    with pytest.raises(jf.JfrailError, match=message):
        jf.load("fit.nc")
    assert not (tmp_path / "made").exists()


def test_a_default_prior_that_has_since_changed(plain, tmp_path):
    plain.save(tmp_path / "fit.nc")
    with h5py.File(tmp_path / "fit.nc", "r+") as file:
        file.attrs["model"] = file.attrs["model"].replace(
            "StudentT(3.0, 0.0, 3.0)", "Normal(0.0, 9.0)"
        )
    with pytest.warns(jf.JfrailWarning, match=r"default prior on coef was Normal\(0.0, 9.0\)"):
        jf.load(tmp_path / "fit.nc")


def test_rounding_in_the_design_is_forgiven(tmp_path, monkeypatch):
    fit = made_fit(GAMMA, "Surv(time, status) ~ log(age) + female + cluster(id)")
    fit.save(tmp_path / "fit.nc")
    read = designs.read_design

    def on_another_machine(request, table, effects):
        design = read(request, table)
        design.covariates.x[:, 0] = np.nextafter(design.covariates.x[:, 0], np.inf)
        return design

    monkeypatch.setattr(designs, "read_design", on_another_machine)
    assert_same_draws(jf.load(tmp_path / "fit.nc"), fit)


@pytest.mark.filterwarnings("ignore")
def test_arviz_reads_the_file_and_the_fit(tmp_path):
    import arviz

    data = jf.datasets.load("kidney").assign(
        id=lambda table: "é" + table["id"].astype(str),
        visit=lambda table: table["recurrence"].map({1: "première", 2: "second"}),
    )
    formula, params = KIDNEY + " + strata(visit)", {k: [v] * 2 for k, v in WEIBULL.items()}
    fit = made_fit(GAMMA | params | {"coef": GAMMA["coef"]}, formula, data)
    fit.save(tmp_path / "fit.nc")
    converted = fit.to_arviz()
    for opened in (arviz.from_netcdf(str(tmp_path / "fit.nc")), converted):
        rate = opened.posterior["baseline.rate"].sel(stratum="première")
        np.testing.assert_array_equal(rate, fit.draws["baseline.rate"][..., 0])
        diverging = opened.sample_stats["diverging"]
        assert (diverging.dtype, diverging.dims, diverging.sum()) == (bool, ("chain", "draw"), 1)
        means = arviz.summary(opened, round_to="none")["mean"].astype(float)
        pd.testing.assert_series_equal(means.sort_index(), fit.summary()["mean"].sort_index())

    model, pointwise = jf.Model(formula, data), converted.log_likelihood["outcome"]
    draw = {name: values[1, 4] for name, values in fit.draws.items()}
    np.testing.assert_allclose(pointwise[1, 4], model.log_likelihood(draw), rtol=1e-10)
    assert list(pointwise["cluster"].values) == list(model.clusters)
    assert not hasattr(fit.to_arviz(log_likelihood=False), "log_likelihood")
    converted.posterior["coef"].values[:] = 0
    assert fit.draws["coef"].all()


def test_a_huge_log_likelihood_must_be_asked_for(plain, monkeypatch):
    monkeypatch.setattr("jfrail.model.storage.groups._MOST_UNASKED_BYTES", 100)
    with pytest.warns(jf.JfrailWarning, match="left out"):
        assert not hasattr(plain.to_arviz(), "log_likelihood")
    assert hasattr(plain.to_arviz(log_likelihood=True), "log_likelihood")
