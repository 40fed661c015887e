from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp
from study.studies import PARAMS, SCENARIO, STUDY

import jfrail as jf
from jfrail.core.compiling import compilations
from jfrail.study import fitting
from jfrail.study.scenario import Scenario
from jfrail.study.schema import read_study
from jfrail.study.sweeps import _SweepJob
from jfrail.study.workers import stream

MODELS = {"gamma": {}, "none": {"frailty": "none"}}


@pytest.fixture(scope="module")
def small():
    return jf.sweep(STUDY, workers=1)


@pytest.fixture(scope="module")
def contest():
    strong = SCENARIO | {"params": PARAMS | {"frailty.variance": 2.0}}
    return jf.sweep(STUDY | {"replicates": 20, "scenarios": {"strong": strong}, "models": MODELS})


def model_of(seed, name, index, scenario):
    table = Scenario(scenario | {"truth": {}}).table(stream(seed, "data", name, index))
    return jf.Model("Surv(time, status) ~ x + cluster(id)", table, baseline="exponential")


def test_a_replicate_agrees_with_an_ordinary_fit(small):
    table = model_of(1, "pairs", 3, SCENARIO).sample(sampler="hmc").summary()
    rows = small.replicates.query("replicate == 3").set_index("parameter")
    ess = small.fits.ess_bulk[3]
    assert (abs(rows["mean"] - table["mean"]) < 4 * table.sd * np.sqrt(1 / ess + 1 / 1000)).all()
    assert rows.truth.tolist() == pytest.approx([0.5, 0.5, 0.8])
    assert (small.fits.status == "converged").all() and (small.fits.ess_bulk >= 100).all()


def test_workers_and_length_change_nothing_and_compile_nothing(small):
    before = compilations()
    longer = jf.sweep(STUDY | {"replicates": 12}, workers=3)
    assert compilations() == before
    pd.testing.assert_frame_equal(longer.replicates.query("replicate < 6"), small.replicates)
    assert longer.replicates["mean"].is_unique


def test_vmap_changes_nothing_beyond_rounding(small):
    batched = jf.sweep(STUDY, batch=4)
    pd.testing.assert_frame_equal(batched.replicates, small.replicates, rtol=1e-5)


def test_the_right_model_wins_and_a_wrong_one_is_biased(contest):
    assert contest.wins.set_index("model").wins["gamma"] > 0.5
    assert contest.wins.wins.sum() == pytest.approx(1)
    table = contest.summary().set_index(["model", "parameter", "measure"])
    bias = table.loc["none", "baseline.rate", "bias"]
    assert bias.value < -4 * bias.mcse
    assert "wins" in repr(contest)


def test_lpml_is_the_sum_of_log_harmonic_means():
    model = model_of(1, "pairs", 0, SCENARIO)
    fit = fitting.fit_all([model._bound], [0], 100, 1)[0]
    draws = {key: value[0, :20] for key, value in fit.posterior.draws.items()}
    values = np.array(
        [model.log_likelihood({k: v[i] for k, v in draws.items()}) for i in range(20)]
    )
    centred = {key: value[0, :20] for key, value in fit.posterior.centred.items()}
    lpml, totals = fitting.log_scores(model._bound.likelihood, centred)
    assert lpml == pytest.approx(-logsumexp(-values, axis=0, b=1 / 20).sum())
    np.testing.assert_allclose(totals, values.sum(axis=1))


def test_plot(contest, tmp_path):
    import matplotlib

    matplotlib.use("Agg")
    figure = contest.plot(["bias"], ["coef[x]"])
    figure.savefig(tmp_path / "sweep.png")
    shown = [bars.lines[0].get_xdata()[0] for bars in figure.axes[0].containers]
    rows = contest.summary().query("parameter == 'coef[x]' and measure == 'bias'")
    assert shown == rows.value.tolist()
    pytest.importorskip("matplotlib.pyplot").close(figure)


def test_failures_are_recorded():
    rare = SCENARIO | {"params": PARAMS | {"baseline.rate": 0.003}}
    with pytest.warns(jf.ConvergenceWarning, match="failed"):
        result = jf.sweep(STUDY | {"replicates": 10, "scenarios": {"rare": rare}})
    failed = result.fits.query("status == 'failed'")
    assert len(result.fits) == 10 and 0 < len(failed) < 10
    assert failed.message.str.contains("no events").all()
    assert result.replicates.replicate.nunique() == 10


def test_a_fit_short_of_min_ess_is_marked(monkeypatch):
    monkeypatch.setattr(fitting, "bulk", lambda x: (np.full(len(x), 99.0), np.ones(len(x))))
    with pytest.warns(jf.ConvergenceWarning, match="1 did not converge"):
        result = jf.sweep(STUDY | {"replicates": 1})
    assert result.fits.draws[0] == 16_000 and result.replicates["mean"].notna().all()


def test_toml_is_the_same_schema(small, tmp_path):
    path = tmp_path / "study.toml"
    path.write_text(
        """
        replicates = 6
        seed = 1
        min_ess = 100
        [common]
        clusters = 32
        baseline = {name = "exponential"}
        params = {coef = [0.5], baseline.rate = 0.5, frailty.variance = 9}
        [scenarios.pairs]
        covariates.x = [0, 1]
        censoring = 3
        params.frailty.variance = 0.8
        """
    )
    pd.testing.assert_frame_equal(jf.sweep(path).replicates, small.replicates)


def test_a_scenario_on_a_file_beside_the_study(tmp_path):
    options = {key: value for key, value in SCENARIO.items() if key != "params"}
    table = jf.simulate(PARAMS, **options)
    table.assign(pair=np.roll(table.id, 1)).to_csv(tmp_path / "pairs.csv", index=False)
    (tmp_path / "study.toml").write_text(
        """
        replicates = 2
        min_ess = 100
        [scenarios.mine]
        data = "pairs.csv"
        formula = "Surv(time, status) ~ x + cluster(id)"
        frailty = "none"
        baseline = "exponential"
        params = {coef = [0.5], baseline.rate = 0.5}
        truth = {"coef[x]" = 7}
        [models.gamma]
        frailty = "gamma"
        [models.rows]
        formula = "Surv(time, status) ~ I(2 * x) + cluster(pair)"
        """
    )
    with pytest.warns(jf.JfrailWarning, match="LPMLs cannot be compared"):
        result = jf.sweep(tmp_path / "study.toml")
    truth = result.replicates.groupby("parameter").truth.first()
    assert truth.dropna().to_dict() == pytest.approx(
        {"coef[x]": 7, "baseline.rate": 0.5, "frailty.variance": 0}
    )
    assert result.wins.empty


def test_the_study_in_the_manual_is_accepted(tmp_path):
    page = (Path(__file__).parents[2] / "docs" / "sweeps.md").read_text(encoding="utf-8")
    (tmp_path / "study.toml").write_text(page.split("```toml")[1].split("```")[0])
    job = _SweepJob(read_study(tmp_path / "study.toml"))
    assert job.contested == {name: ["gamma", "steps"] for name in ("gamma", "stable")}


def test_models_that_differ_in_entry_do_not_compete():
    models = {"entry": {}, "plain": {"formula": "Surv(time, status) ~ x + cluster(id)"}}
    with pytest.warns(jf.JfrailWarning, match="LPMLs cannot be compared"):
        job = _SweepJob(read_study(changed(entry="Uniform(0, 1)") | {"models": models}))
    assert job.contested == {"pairs": []}


def test_a_model_has_the_frailty_that_its_formula_names():
    models = {"named": {"formula": "Surv(time, status) ~ x + frailty.gaussian(id)"}}
    (bound,) = _SweepJob(read_study(STUDY | {"models": models}))._trial("pairs").bounds.values()
    assert bound.frailty.name == "lognormal"


def test_a_truncated_model_competes_with_a_warning():
    models = {"log": {}, "cut": {"link": jf.BoxCox(1, "truncate")}}
    with pytest.warns(jf.JfrailWarning, match="'cut'.*not normalised"):
        _SweepJob(read_study(STUDY | {"models": models}))


def test_the_cautions_of_a_fit_are_kept(monkeypatch):
    monkeypatch.setattr("jfrail.study.sweeps.cautions", lambda *fit: ["Raise max_count."])
    with pytest.warns(jf.JfrailWarning, match="1 came with a caution.*max_count"):
        result = jf.sweep(STUDY | {"replicates": 1})
    assert result.fits.message.tolist() == ["Raise max_count."]


def test_a_fault_in_one_fit_spares_its_batch(monkeypatch):
    bounds = [model_of(1, "pairs", 0, SCENARIO)._bound for _ in range(3)]
    alone, judged = fitting.fit_all(bounds[2:], [2], 100, 1)[0], fitting._judged

    def fail_the_second(posteriors, min_ess):
        if any(posterior.bound is bounds[1] for posterior in posteriors):
            raise FloatingPointError
        return judged(posteriors, min_ess)

    monkeypatch.setattr(fitting, "_judged", fail_the_second)
    fits = fitting.fit_all(bounds, [0, 1, 2], 100, 4)
    assert fits[0].converged and isinstance(fits[1], FloatingPointError)
    np.testing.assert_equal(fits[2].columns, alone.columns)


def changed(**scenario):
    return {"scenarios": {"pairs": SCENARIO | scenario}}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"replicate": 3}, "Did you mean 'replicates'"),
        ({"replicates": 10**12}, "limit"),
        ({"scheduler": "tcp://127.0.0.1:1"}, "unknown key"),
        ({"scenarios": {}}, "no scenarios"),
        ({"scenarios": {"a": {}}}, "needs either clusters"),
        (changed(censor=3), "Did you mean 'censoring'"),
        (changed(params={"coef": [1]}), "In scenario 'pairs': params lacks"),
        (changed(params=PARAMS | {"coef": "big"}), "coef"),
        (changed(truth={"coef[z]": 1}), "truth"),
        (changed(baseline={"name": "piecewise", "knot": 3}), "It has: knots"),
        (changed(strata=["x"]), "must name a covariate"),
        ({"models": {"m": {"formula": "Surv(time, status) ~ z"}}}, "'z'"),
        ({"models": {"m": {"priors": {"coeff": 1}}}}, "no parameter 'coeff'"),
    ],
)
def test_slips_are_refused_before_any_fit(change, message, tmp_path):
    with pytest.raises(jf.JfrailError, match=message):
        jf.sweep(STUDY | change, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_study_is_never_a_program(tmp_path):
    code = f"open({str(tmp_path / 'ran')!r}, 'w')"
    for change in (
        changed(censoring=code),
        changed(covariates={"x": code}),
        changed(covariates={code: [0, 1]}),
        changed(frailty=code),
        changed(frailty={"name": "builtins.open", "file": str(tmp_path / "ran"), "mode": "w"}),
        {"models": {"m": {"formula": f"Surv(time, status) ~ I({code})"}}},
        {"models": {"m": {"priors": {"coef": f"Normal({code}, 1)"}}}},
    ):
        with pytest.raises(jf.JfrailError):
            jf.sweep(STUDY | change)
    assert not list(tmp_path.iterdir())
