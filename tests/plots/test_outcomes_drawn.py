"""The plots and the report of several outcomes show what the tables say."""

import numpy as np
import pandas as pd
import pytest
from checks.joint_layouts import COEF, LAYOUTS, at_truth, fit_at, made, truth
from numpy.testing import assert_allclose
from plots.drawn import marks, points, tick_texts

import jfrail as jf
from jfrail.model.view import FitView
from jfrail.plots.report import outcomes
from jfrail.plots.report.checks import checks

pytestmark = pytest.mark.filterwarnings("ignore::jfrail.JfrailWarning")


def test_the_forest_has_a_heading_for_each_outcome():
    figure = at_truth("recurrences").plot.forest()
    assert tick_texts(figure.axes[0].yaxis) == ["event", "x", "death", "x"]
    drawn = np.vstack([line.get_xydata() for line in marks(figure, "estimate")])
    assert_allclose(drawn, [[np.exp(COEF), 1], [np.exp(COEF), 3]])


def test_incidences_against_the_data():
    fit = at_truth("recurrences")
    figure, table = fit.plot.incidence(by="x"), fit.fitted_curves("x")
    parts = [own for _, own in table.groupby(["outcome", "group"], sort=False)]
    for gid, column in (("estimate", "mean"), ("observed", "observed")):
        for line, own in zip(marks(figure, gid), parts, strict=True):
            assert_allclose(line.get_xydata(), own[["time", column]])
    lines = [*marks(figure, "observed"), *marks(fit.plot.states(), "observed")]
    assert {line.get_drawstyle() for line in lines} == {"steps-post"}
    with pytest.raises(jf.ModelError, match="no survival plot, because it has several"):
        fit.plot.survival()


def test_the_states_are_stacked_from_the_last():
    fit, row = at_truth("competing"), pd.DataFrame({"x": [1]})
    area = marks(fit.plot.states(row), "state")[1].get_paths()[0].vertices
    edges = pd.Series(area[:, 1]).groupby(area[:, 0]).agg(["min", "max"])
    # With one shape for both causes, death takes 0.2 of the total rate of 0.5.
    either = -np.expm1(-0.5 * np.exp(COEF) * edges.index.to_numpy() ** 1.3)
    assert_allclose(edges, np.column_stack([0.4 * either, either]), atol=1e-3)


def test_a_prognosis_marks_the_past_and_starts_from_its_end():
    rows = {"x": 1, "start": [0, 0.3, 0.5], "stop": [0.3, 0.5, 1], "event": [1, 1, 0], "death": 0}
    fit, history = at_truth("recurrences"), pd.DataFrame(rows)
    figure = fit.plot.prognosis(history)
    time, risk = points(figure, "estimate").T
    assert time[0] == 1
    assert_allclose(risk, 1 - fit.predict(None, time, history=history)["mean"], atol=1e-6)
    assert_allclose(points(figure, "event")[:, 0], [0.3, 0.5])


def test_histories_mark_deaths_with_a_cross():
    data = made("recurrences", 0, 400).query("id < 30")
    figure = at_truth("recurrences").plot.events(range(30))
    for line, name, marker in zip(marks(figure, "event"), ("event", "death"), "ox", strict=True):
        assert line.get_marker() == marker
        assert_allclose(line.get_xydata(), data.loc[data[name] == 1, ["stop", "id"]])


def test_the_loading_in_words():
    words = outcomes.loading_words(FitView(at_truth("recurrences")).outcomes())
    assert "“death” is estimated at 0.800" in words
    assert "by about 1.74" in words


def test_the_report_shows_deaths_by_earlier_recurrences():
    view = FitView(at_truth("recurrences"))
    (block,) = (x for x in checks(view, view.fit.plot, False) if "earlier recurrences" in x.name)
    assert "“death”" in block.make()


def test_the_report_is_whole_and_keeps_names_as_text(tmp_path):
    (formulas, _), name = LAYOUTS["competing"], r"<b>$\bad{$"
    params = {key.replace("death", name): value for key, value in truth("competing").items()}
    named = {"relapse": formulas["relapse"], name: formulas["death"]}
    fit = fit_at(params, named, made("competing", 0, 400), terminal=list(named), frailty="none")
    fit.report(tmp_path / "page.html", refit=False)
    page = (tmp_path / "page.html").read_text()
    assert "could not include" not in page
    assert "<b>" not in page
    assert r"<title>Survival analysis: relapse, &lt;b&gt;$\bad{$</title>" in page
    assert "The outcomes compete" in page
    assert page.count("A test of the events") == 2
