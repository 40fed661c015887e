"""Studies under normal effects: their truths, estimands and folders."""

import io
import pickle

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import norm

import jfrail as jf
from jfrail.study import processes
from jfrail.study.estimands import Estimands
from jfrail.study.scenario import Scenario
from jfrail.study.schema import read_study
from jfrail.study.sweeps import _SweepJob

NAN = np.nan
FIXED = {"coef": [-0.5], "baseline.rate": 0.4}
PAIRS = {
    "clusters": 48,
    "covariates": {"x": [0, 1]},
    "cluster_covariates": {"centre": range(1, 7)},
    "baseline": "exponential",
    "censoring": 3,
}
NESTED = PAIRS | {
    "formula": "x + (1 | centre) + (1 | id)",
    "params": FIXED | {"effects": {"centre": {"sd": 0.6}, "id": {"sd": 0.3}}},
}
SLOPES = PAIRS | {
    "formula": "x + (x | centre)",
    "frailty": "gamma",
    "params": FIXED
    | {"frailty.variance": 0.8, "effects.centre": {"sd": [0.6, 1.5], "correlation": 0.4}},
}
CENTRE, ID = "effects.centre.sd[intercept]", "effects.id.sd[intercept]"
RATE, VARIANCE = "baseline.rate", "frailty.variance"
LINE = jf.effects.Spatial([(k, k + 1) for k in range(1, 6)], kind="icar")


@pytest.mark.parametrize(
    ("given", "terms", "options", "expected"),
    [
        (NESTED, "(1 | centre) + (1 | id)", {}, {CENTRE: 0.6, ID: 0.3, RATE: 0.4}),
        (NESTED, "(1 | centre)", {}, {CENTRE: 0.6, RATE: NAN}),
        (NESTED, "(1 | id)", {}, {ID: NAN, RATE: NAN}),
        (NESTED, "(1 | id)", {"frailty": "gamma"}, {VARIANCE: NAN, RATE: NAN}),
        (NESTED, "(1 | centre) + cluster(id)", {}, {CENTRE: 0.6, VARIANCE: NAN}),
        (NESTED, "(x | centre) + (1 | id)", {}, {"effects.centre.sd[x]": 0, CENTRE: 0.6}),
        (NESTED, "(1 | centre) + (1 | id)", {"effects": {"centre": LINE}}, {CENTRE: NAN, ID: NAN}),
        (SLOPES, "(x | centre) + cluster(id)", {}, {VARIANCE: 0.8, "effects.centre.sd[x]": 1.5}),
        (SLOPES, "(1 | centre) + cluster(id)", {}, {CENTRE: NAN, RATE: NAN}),
        (SLOPES, "cluster(id)", {}, {VARIANCE: NAN, RATE: NAN}),
        (SLOPES, "(x | centre) + (1 | id)", {}, {CENTRE: 0.6, ID: NAN, RATE: NAN}),
    ],
)
def test_a_truth_is_given_only_where_it_means_the_same(given, terms, options, expected):
    model = {"formula": f"Surv(time, status) ~ x + {terms}"} | options
    study = read_study({"scenarios": {"s": given}, "models": {"m": model}})
    scenario = Scenario(study.scenarios["s"])
    fitted = scenario.bound_model(study.models["m"], scenario.table(np.random.default_rng(0)))
    assert {label.partition("[")[0] for label in expected} <= fitted.parameters.shown.keys()
    truths = scenario.truths_at(fitted, {"coef": np.zeros((1, 1))}, ["coef[x]", *expected])
    np.testing.assert_allclose([*truths.values()], [-0.5, *expected.values()])


def test_estimands_are_marginal_over_the_effects():
    at = {"times": [2], "newdata": {"x": 1}}
    asked = {"survival": at, "hazard": at, "own": at | {"kind": "hazard", "frailty": 1}}
    study = read_study({"scenarios": {"s": SLOPES}, "estimands": asked})
    truths = Scenario(study.scenarios["s"], estimands=Estimands(study.estimands)).derived(1.0)
    rate, sd = 0.4 * np.exp(-0.5), np.sqrt(0.6**2 + 1.5**2 + 2 * 0.4 * 0.6 * 1.5)

    def mean(order):
        def integrand(u):
            own = rate * np.exp(u)
            return norm.pdf(u, 0, sd) * own**order * (1 + 0.8 * 2 * own) ** (-1 / 0.8 - order)

        return quad(integrand, -25, 25)[0]

    np.testing.assert_allclose([*truths.values()], [mean(0), mean(1) / mean(0), rate], rtol=1e-6)


def test_what_a_study_refuses():
    with pytest.raises(jf.ModelError, match="tau is Kendall's tau"):
        jf.sweep({"scenarios": {"s": NESTED}, "estimands": {"tau": {"kind": "kendall_tau"}}})
    frozen = NESTED["params"] | {"effects.centre.values": np.zeros(6)}
    with pytest.raises(jf.ModelError, match=r"params holds effects\.centre\.values"):
        jf.sweep({"scenarios": {"s": NESTED | {"params": frozen}}})


def test_a_study_reads_a_map_beside_its_file_and_its_folder_knows_it(tmp_path):
    edges, path = tmp_path / "edges.csv", tmp_path / "study.toml"
    edges.write_text("from,to\n1,2\n2,3\n3,4\n4,5\n5,6\n")
    path.write_text("""
        replicates = 2
        min_ess = 100
        [scenarios.map]
        clusters = 6
        size = 16
        covariates = { x = [0, 1] }
        formula = "x + (1 | id)"
        effects.id = "spatial(edges.csv, kind=icar)"
        baseline = "exponential"
        censoring = 3
        params = { coef = [-0.5], baseline.rate = 0.4, effects.id.sd = 0.6 }
    """)
    result = jf.sweep(path, out=tmp_path / "out", workers=1)
    rows = result.replicates.query("replicate == 1").set_index("parameter")
    assert rows["truth"].to_dict() == pytest.approx({"coef[x]": -0.5, RATE: 0.4, ID: 0.6})
    assert (result.fits["status"] == "converged").all()
    fit = result.fit(1)
    assert fit.draws["effects.id.sd"].mean() == pytest.approx(rows.loc[ID, "mean"])
    np.testing.assert_allclose(fit.draws["effects.id.values"].sum(axis=2), 0, atol=1e-9)
    assert jf.sweep(path, out=tmp_path / "out").replicates.equals(result.replicates)

    job = _SweepJob(read_study(path))
    processes._Pickler(packed := io.BytesIO()).dump(job)
    assert pickle.loads(packed.getvalue()).table("map", 1).equals(result.data(1))

    edges.write_text(edges.read_text() + "1,6\n")
    with pytest.raises(jf.JfrailError, match="holds a different study"):
        jf.sweep(path, out=tmp_path / "out")
