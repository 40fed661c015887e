"""Plots and the report of fits with normal effects."""

import html

import numpy as np
import pandas as pd
import pytest
from plots.drawn import AWKWARD, made_fit, marks, points, segments, tick_texts

import jfrail as jf
from jfrail.plots.canvas import interval_text, literal

MANY = 400


@pytest.fixture(scope="module")
def fit():
    rng, size = np.random.default_rng(0), 2 * MANY
    data = pd.DataFrame({"time": rng.exponential(size=size), "x": rng.normal(size=size)})
    data = data.assign(event=1, site=rng.choice(AWKWARD, size))
    data["id"] = [f"person{row // 2}" for row in range(size)]
    params = {
        "coef": [0.1],
        "baseline.rate": 1.0,
        "effects.site.sd": [0.3, 0.1],
        "effects.site.correlation": [0.2],
        "effects.site.values": rng.normal(0, 0.2, (4, 2)),
        "effects.id.sd": [0.2],
        "effects.id.values": rng.normal(0, 0.2, (MANY, 1)),
    }
    formula = "Surv(time, event) ~ x + (1 + x | site) + (1 | id)"
    return made_fit(formula, data, params, baseline="exponential")


def test_the_caterpillar_shows_the_draws_in_order(fit):
    titles = [ax.get_title("left") for ax in fit.plot.effects().axes]
    assert titles == ["Intercept, by site", "Slope of x, by site", "Intercept, by id"]
    figure, draws = fit.plot.effects(terms="x"), fit.draws["effects.site.values"][..., 1]
    order = np.argsort(draws.mean(axis=(0, 1)))
    np.testing.assert_allclose(points(figure, "estimate")[:, 1], draws.mean(axis=(0, 1))[order])
    assert tick_texts(figure.axes[0].xaxis) == [literal(sorted(AWKWARD)[k], 16) for k in order]
    ends = fit.effects().query("term == 'x'")[["low", "high"]].to_numpy()[order]
    np.testing.assert_allclose(segments(figure, "interval")[..., 1], ends)
    figure = fit.plot.effects("id")
    assert len(points(figure, "estimate")) == MANY > len(segments(figure, "interval"))
    assert "have a bar" in figure.axes[0].get_xlabel()
    with pytest.raises(jf.ModelError, match="no term 'x'"):
        fit.plot.effects("id", "x")


def test_the_other_plots(fit):
    assert not {"frailties", "frailty_density"} & set(fit.plot.names)
    with pytest.raises(jf.ModelError, match="The effects plot"):
        fit.plot.frailties()
    assert len(fit.plot.trace().axes) == 6
    assert len(marks(fit.plot.counts(["person3", "person7"]), "observed")) == 2
    figure, draws = fit.plot.hazard(), fit.draws
    x = fit.plot._facts.design.table["x"].mean()
    typical = np.mean(draws["baseline.rate"] * np.exp(draws["coef"][..., 0] * x))
    np.testing.assert_allclose(points(figure, "estimate")[:, 1], typical)
    assert "normal effects 0" in figure.axes[0].get_ylabel()


@pytest.mark.filterwarnings("ignore::jfrail.JfrailWarning")
def test_the_report_describes_the_levels_and_does_not_list_them(fit, tmp_path, monkeypatch):
    monkeypatch.setattr("jfrail.plots.figure.png_of", lambda figure, dpi: b"")
    fit.report(tmp_path / "fit.html", refit=False)
    text = html.unescape((tmp_path / "fit.html").read_text()).replace("\N{NO-BREAK SPACE}", " ")
    assert "could not include" not in text
    assert "site has 4 levels, each with its own level of risk and its own effect of x" in text
    assert f"Each row is left out in turn, and predicted from {fit.loo().attrs['given']}" in text
    assert text.count("person") < 20
    rows = fit.dependence().filter(like="[id]", axis=0)[["mean", "low", "high"]].to_numpy()
    assert ">id</th>" + "".join(f"<td>{interval_text(*row)}</td>" for row in rows) in text
