"""What is drawn is what the tables say."""

import io
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from plots.drawn import (
    awkward_fit,
    band_ends,
    box_cox_fit,
    coal_fit,
    kidney_fit,
    legend_texts,
    made_fit,
    marks,
    points,
    segments,
    tick_texts,
)
from scipy import stats

import jfrail as jf
from jfrail.model import view
from jfrail.plots import base
from jfrail.plots.canvas import interval_text, literal

pytestmark = pytest.mark.filterwarnings("ignore::jfrail.JfrailWarning")
NEW = pd.DataFrame({"age": [40, 40], "female": [0, 1]})
kidney = pytest.fixture(scope="module", name="kidney")(lambda: kidney_fit())
coal = pytest.fixture(scope="module", name="coal")(lambda: coal_fit())


def test_forest_shows_hazard_ratios(kidney):
    figure, rows = kidney.plot.forest(), kidney.summary().loc[["coef[age]", "coef[female]"]]
    assert_allclose(segments(figure, "interval")[..., 0], np.exp(rows[["low", "high"]]))
    medians = np.median(kidney.draws["coef"], axis=(0, 1))
    assert_allclose(points(figure, "estimate")[:, 0], np.exp(medians))
    assert tick_texts(figure.axes[0].yaxis) == ["age", "female"]
    assert tick_texts(kidney.plot.forest("female").axes[0].yaxis) == ["female"]


def test_forest_shows_coefficients_under_box_cox():
    fit = box_cox_fit()
    figure, row = fit.plot.forest(), fit.summary().iloc[0]
    assert_allclose(points(figure, "estimate")[:, 0], row["mean"])
    assert_allclose(segments(figure, "interval")[0, :, 0], row[["low", "high"]])
    assert "not a hazard ratio" in figure.axes[0].get_xlabel()


def test_survival_against_the_data(kidney):
    figure, table = kidney.plot.survival(by="female"), kidney.fitted_curves("female")
    for place, (_, own) in enumerate(table.groupby("group")):
        assert_allclose(marks(figure, "estimate")[place].get_xydata(), own[["time", "mean"]])
        assert_allclose(marks(figure, "observed")[place].get_xydata(), own[["time", "observed"]])
        assert marks(figure, "observed")[place].get_drawstyle() == "steps-post"
    men = table[table["group"] == 0]
    assert_allclose(band_ends(figure.axes[0], men["time"]), men[["low", "high"]])
    drawn = [line.get_ydata() for line in marks(figure, "limit")[:2]]
    assert_allclose(drawn, men[["observed_low", "observed_high"]].T)
    assert legend_texts(figure.axes[0])[:3] == ["female = 0", "female = 1", "Data (Kaplan-Meier)"]


@pytest.mark.parametrize("kind", ["survival", "hazard"])
def test_curves_for_new_data(kidney, kind):
    figure = getattr(kidney.plot, kind)(NEW)
    for place, line in enumerate(marks(figure, "estimate")):
        table = kidney.predict(NEW.iloc[[place]], line.get_xdata(), kind)
        assert_allclose(line.get_ydata(), table["mean"])
    assert legend_texts(figure.axes[0]) == ["female = 0", "female = 1"]
    assert "averaged over frailty" in figure.axes[0].get_ylabel()


def test_the_default_hazard_is_at_mean_covariates_and_frailty_one(kidney):
    t, drawn = points(kidney.plot.hazard(), "estimate").T
    draws, x = kidney.draws, jf.datasets.load("kidney")[["age", "female"]].mean().to_numpy()
    rate = (draws["baseline.rate"] * np.exp(draws["coef"] @ x)).reshape(-1, 1)
    shape = draws["baseline.shape"].reshape(-1, 1)
    assert_allclose(drawn, np.mean(rate * shape * t ** (shape - 1), axis=0))


def test_hazard_with_change_points(coal):
    figure = coal.plot.hazard()
    t, drawn = points(figure, "estimate").T
    table = coal.change_points(t)
    assert_allclose(drawn, table["hazard"])
    assert_allclose(band_ends(figure.axes[0], t), table[["low", "high"]])
    tops = segments(figure, "change")[:4, 1]
    assert_allclose(tops, [[20, 0], [36.5, 2 / 3], [40, 1 / 3], [97, 2 / 3]])


def test_a_fine_grid_of_change_points_is_pooled_in_bins():
    params = {"baseline.count": 2, "baseline.locations": [36.5, 37.5], "baseline.hazard": [3, 2, 1]}
    parts = {"frailty": "none", "baseline": jf.baseline.ChangePoint(max_count=4, grid=None)}
    fit = made_fit("Surv(start, stop, event) ~ 1", "coal", params, draws=30, **parts)
    (bars,) = marks(fit.plot.hazard(), "change")
    heights, edges, _ = bars.get_data()
    (only,) = np.flatnonzero(heights)
    assert (edges[only], edges[only + 1], heights[only]) == (36, 38, 1)


def test_count(coal):
    figure = coal.plot.count()
    assert_allclose(
        [bar.get_height() for bar in marks(figure, "posterior")], [0, 1 / 3, 2 / 3, 0, 0]
    )
    assert_allclose(points(figure, "prior"), coal.change_point_counts()[["count", "prior"]])


def test_frailties_are_ranked_under_their_labels(kidney):
    figure, table = kidney.plot.frailties(), kidney.frailties().sort_values("mean")
    assert_allclose(points(figure, "estimate")[:, 1], table["mean"])
    assert_allclose(segments(figure, "interval")[..., 1], table[["low", "high"]])
    assert tick_texts(figure.axes[0].xaxis) == list(table["cluster"].astype(str))


def test_dynamic_frailties_are_paths_and_counts_are_discs():
    data = pd.DataFrame({"id": list("aabb"), "start": [0, 2] * 2, "stop": [2, 4] * 2})
    fit = made_fit(
        "Counts(start, stop, n) ~ cluster(id)",
        data.assign(n=[0, 1, 2, 6]),
        {"baseline.rate": 1.0, "frailty.variance": 0.5},
        draws=10,
        frailty=jf.frailty.Dynamic([2]),
        baseline="exponential",
    )
    figure, means = fit.plot.frailties(), fit.frailties().set_index("cluster")["mean"]
    assert legend_texts(figure.axes[0]) == ["Cluster b", "Cluster a"]
    for label, line in zip("ba", marks(figure, "path"), strict=True):
        assert_allclose(line.get_xydata().T, [[0, 2, 2, 4], means[label].repeat(2)])
    (discs,) = marks(fit.plot.events(), "count")
    assert_allclose(discs.get_offsets(), [[3, 0], [1, 1], [3, 1]])
    assert_allclose(discs.get_sizes() / discs.get_sizes()[0], [1, 2, 6])


def test_frailty_densities_with_and_without_a_formula(kidney):
    compound = kidney_fit("compound_poisson", {"frailty.rho": 1.5, "frailty.shape": 3.0})
    figure = kidney.plot.frailty_density({"_cured": compound})
    (w, density), (middles, heights) = (line.get_xydata().T for line in marks(figure, "estimate"))
    variance = kidney.draws["frailty.variance"].reshape(-1, 1)
    assert_allclose(density, stats.gamma.pdf(w, 1 / variance, scale=variance).mean(axis=0))

    rho, shape = (compound.draws[f"frailty.{name}"].reshape(-1, 1, 1) for name in ("rho", "shape"))
    assert_allclose(points(figure, "atom"), [[0, np.exp(-rho).mean()]])
    summands, width = np.arange(1, 30)[:, None], 2 * middles[0]
    below = stats.gamma.cdf([0, *(middles + width / 2)], summands * shape, scale=1 / (rho * shape))
    shares = np.diff(np.sum(stats.poisson.pmf(summands, rho) * below, axis=1).mean(axis=0))
    # Each bin's count of 200,000 samples is nearly Poisson.
    assert np.all(np.abs(heights * width - shares) < 4.5 * np.sqrt(shares / 200_000))
    assert legend_texts(figure.axes[0])[:2] == ["gamma", "_cured"]


def test_cpo_differences_pair_clusters_whatever_their_labels(kidney):
    data = jf.datasets.load("kidney")
    other = kidney_fit(own={"frailty.variance": 0.1}, data=data.assign(id=-data["id"]))
    own, theirs = kidney.loo(), other.loo().iloc[::-1]
    assert_allclose(points(kidney.plot.cpo(), "each")[:, 1], own["log_cpo"])
    figure = kidney.plot.cpo(other)
    assert_allclose(points(figure, "each")[:, 1], own["log_cpo"] - theirs["log_cpo"].to_numpy())
    flagged = [x for line in marks(figure, "bad") for x in line.get_xdata()]
    assert flagged == list(1 + np.flatnonzero(~(own["reliable"] & theirs["reliable"].to_numpy())))


def test_events_gives_each_member_a_lane(kidney):
    figure, data = kidney.plot.events([21, 4]), jf.datasets.load("kidney")
    data = data[data["id"].isin([21, 4])]
    lines = segments(figure, "at_risk")
    assert_allclose(lines[:, 1, 0], data["time"])
    assert len(set(lines[:, 0, 1])) == 4
    assert list(lines[:, 0, 1].round()) == list(data["id"].map({21: 0, 4: 1}))
    assert_allclose(points(figure, "event")[:, 0], data["time"][data["status"] == 1])
    assert tick_texts(figure.axes[0].yaxis) == ["21", "4"]


@pytest.mark.parametrize("whole_rows", [1000, 0])
def test_counts_whether_or_not_other_clusters_are_computed(kidney, monkeypatch, whole_rows):
    monkeypatch.setattr(view, "_MOST_WHOLE_ROWS", whole_rows)
    figure, table = kidney.plot.counts([30, 7]), kidney.fitted_counts()
    for place, label in enumerate([30, 7]):
        own = table[table["cluster"] == label]
        assert figure.axes[place].get_title() == f"id {label}"
        assert_allclose(marks(figure, "estimate")[place].get_xydata(), own[["time", "mean"]])
        assert_allclose(marks(figure, "observed")[place].get_ydata(), own["observed"])


def test_residuals(kidney):
    table, data = kidney.residuals(), jf.datasets.load("kidney")
    figure = kidney.plot.residuals(against="female")
    assert_allclose(points(figure, "each").T, [data["female"], table["martingale"]])
    assert_allclose(
        points(figure, "mean")[:, 1], table["martingale"].groupby(data["female"]).mean()
    )
    x, drawn = points(kidney.plot.residuals("cox_snell"), "estimate").T
    sample = stats.CensoredData.right_censored(table["cox_snell"], table["events"] == 0)
    assert len(x) > 50
    assert_allclose(drawn, -np.log(stats.ecdf(sample).sf.evaluate(x)), atol=1e-12)


def test_trace_and_autocorrelation(kidney):
    draws = kidney.draws["frailty.variance"]
    lines = marks(kidney.plot.trace("frailty.variance"), "chain")
    assert_allclose([line.get_ydata() for line in lines], draws)
    assert len(kidney.plot.trace().axes) == len(kidney.summary())
    drawn = segments(kidney.plot.autocorrelation("frailty.variance"), "estimate")[:, 1, 1]
    sums = sum(np.correlate(c - c.mean(), c - c.mean(), "full")[len(c) - 1 :] for c in draws)
    assert_allclose(drawn, sums[:21] / sums[0])


def test_a_stuck_chain_shows_among_hundreds():
    fit = kidney_fit(chains=256, draws=10)
    fit._posterior.centred["frailty.variance"][77] = 9.0
    figure = fit.plot.trace("frailty.variance")
    lines = marks(figure, "chain")
    assert len(lines) == 4
    assert set(lines[-1].get_ydata()) == {9.0}
    assert "4 of 256 chains" in figure.axes[0].get_xlabel()


def test_thinning_is_declared(monkeypatch):
    monkeypatch.setattr(view, "_MOST_CELLS", 0)
    figure = kidney_fit(draws=150).plot.frailties()
    assert "From 200 of the 300 draws." in figure.axes[0].get_xlabel()


def test_intervals_are_drawn_as_intervals_and_refuse_counts():
    data = pd.DataFrame({"left": [0, 1, 2, 3.0], "right": [2, 1, np.inf, 5]})
    parts = {"frailty": "none", "baseline": "exponential"}
    fit = made_fit("Interval(left, right) ~ 1", data, {"baseline.rate": 0.3}, **parts)
    assert_allclose(segments(fit.plot.events(), "interval")[..., 0], [[0, 2], [3, 5]])
    # Two of the four have failed by time 1, and none more can have by time 3.
    x, drawn = points(fit.plot.residuals("cox_snell"), "estimate").T
    assert_allclose(drawn[x > 0][0], np.log(2), atol=1e-6)
    assert "counts" not in fit.plot.names


def test_a_curve_emptied_before_others_enter_is_flagged(kidney):
    data = pd.DataFrame({"entered": [0, 2, 2.0], "time": [1, 3, 4.0], "status": [1, 1, 0]})
    parts = {"frailty": "none", "baseline": "exponential"}
    fit = made_fit("Surv(time, status) ~ entry(entered)", data, {"baseline.rate": 0.3}, **parts)
    assert "fell to 0" in fit.plot.survival().axes[0].get_xlabel()
    assert kidney.plot.survival(by="female").axes[0].get_xlabel() == "Time"


def test_an_underscore_does_not_hide_a_legend_entry():
    rows = NEW.set_axis(["_men", "_women"])
    assert legend_texts(kidney_fit().plot.survival(rows).axes[0]) == ["_men", "_women"]


def test_names_are_exactly_the_plots_that_do_not_refuse(kidney, coal):
    of_one = set(base.NAMES) - {"incidence", "states", "prognosis"}
    assert of_one ^ set(kidney.plot.names) == {"count", "effects"}
    refused = of_one - set(coal.plot.names)
    assert refused == {"forest", "effects", "frailties", "frailty_density"}
    for name in refused:
        with pytest.raises(jf.ModelError, match=f"has no {name} plot, because"):
            getattr(coal.plot, name)()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda plot: plot.forest("agee"), "Did you mean 'age'"),
        (lambda plot: plot.counts([1, 99]), "no cluster 99"),
        (lambda plot: plot.trace([]), "at least one"),
        (lambda plot: plot.trace(ax=Figure().subplots()), "5 panels"),
        (lambda plot: plot.forest(ax=Figure().subplots(2)), "one Matplotlib Axes"),
        (lambda plot: plot.survival(by="age"), "8 curves"),
        (lambda plot: plot.survival(NEW, by="female"), "either"),
        (lambda plot: plot.survival(frailty=2), "needs newdata"),
        (lambda plot: plot.hazard(frailty="cluster"), "needs newdata"),
        (lambda plot: plot.cpo("gamma"), "must be a fit"),
        (lambda plot: plot.frailty_density([plot]), "dict of fits"),
        (lambda plot: plot.residuals("cox_snell", against="age"), "martingale"),
    ],
)
def test_bad_arguments(kidney, call, message):
    with pytest.raises(jf.JfrailError, match=message):
        call(kidney.plot)


def test_given_axes_are_used(kidney, coal):
    figure = Figure()
    left, right = (part.subplots() for part in figure.subfigures(1, 2))
    assert kidney.plot.survival(ax=left) is figure
    assert coal.plot.hazard(ax=right) is figure
    assert len(left.lines) and len(right.lines) and marks(figure, "change")


def test_labels_are_drawn_as_they_are_written():
    import matplotlib

    plot = awkward_fit().plot
    wanted = [
        (plot.forest(), r"kind[$\frac{$]"),
        (plot.hazard(), "_first $x^$"),
        (plot.survival(by="kind"), r"kind = $\frac{$"),
        (plot.residuals(against="kind"), r"$\frac{$"),
        (plot.trace("baseline.rate[_first $x^$]"), "baseline.rate[_first $x^$]"),
        (plot.counts(r"_$\bad{21$<b>"), r"_$\bad{21$&lt;b&gt;"),
        *((draw(), r"_$\bad{21$&lt;b&gt;") for draw in (plot.frailties, plot.cpo, plot.events)),
    ]
    for figure, label in wanted:
        svg = io.StringIO()
        with matplotlib.rc_context({"svg.fonttype": "none"}):
            figure.savefig(svg, format="svg")
        assert any(label in line for line in svg.getvalue().splitlines() if "</text>" in line)


def test_text():
    assert literal("a\nb$") == r"a b\$"
    assert literal("abcdefghij", 5) == "ab…ij"
    assert interval_text(1.00072, 0.99981, 1.00163) == "1.0007 (0.99981 to 1.0016)"
    assert interval_text(0.1523, 0.0, 120.4) == "0.152 (0 to 120)"


def test_a_figure_shows_in_a_notebook_without_pyplot():
    code = (
        "import sys; from jfrail.plots import canvas; assert 'matplotlib' not in sys.modules\n"
        "assert canvas.panel(None).figure._repr_png_().startswith(b'\\x89PNG')\n"
        "assert 'matplotlib.pyplot' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_without_matplotlib_the_extra_is_named(kidney, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(jf.JfrailError, match="'plots' extra"):
        kidney.plot.forest()


def test_one_process_without_an_id_is_counted_and_not_given_a_survival_curve(coal):
    last = coal.fitted_curves().iloc[-1]
    dates = coal._posterior.bound.design.outcome
    assert last["observed"] == pytest.approx(dates.events[dates.stop <= last["time"]].sum())
    assert last["observed"] > 150
