"""What the report holds for a fit, in order. Each block is computed apart, and may fail alone."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

from jfrail.core.errors import DataError, JfrailWarning
from jfrail.data.design.columns import find_column
from jfrail.data.design.groupings import INTERCEPT
from jfrail.plots import Plots
from jfrail.plots.base import View
from jfrail.plots.report import page, tables, words
from jfrail.plots.report.page import Html

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_GROUPS = 3
_SIGNIFICANT = 0.05
_BUNCHED = (
    " Steps that start above it and end below suggest that events come in bursts, which a model "
    "of the gap times between them may describe better."
)


class Block(NamedTuple):
    name: str
    """What to call it if it fails."""
    make: Callable[[], Html]


def _text(text: str) -> Block:
    return Block("a paragraph", lambda: page.paragraph(text))


def _table(name: str, cells: Callable[[], pd.DataFrame], caption: str) -> Block:
    return Block(f"the table of {name}", lambda: page.table(cells(), caption))


def _picture(subject: str, draw: Callable[[], Figure], caption: str) -> Block:
    alt = f"Plot of {subject}."
    return Block(f"the plot of {subject}", lambda: page.picture(draw(), alt, caption))


def _model(view: View, plot: Plots) -> Iterator[Block]:
    facts = view.facts
    yield _text(words.data_words(facts))
    yield _text(words.baseline_words(facts))
    yield from map(_text, words.level_words(facts))
    yield _text(words.frailty_words(facts))
    yield _text(words.INTERVALS)
    yield _table(
        "priors",
        partial(words.priors_table, view),
        "The priors: what was assumed of each parameter before the data were seen. The defaults "
        "are broad, and do not depend on the units of measurement.",
    )


def _effects(view: View, plot: Plots) -> Iterator[Block]:
    if "forest" not in plot.names:
        return
    yield from map(_text, words.effect_words(view.facts))
    yield _table(
        "effects",
        partial(tables.effects_table, view),
        "The effect of each covariate, and the probability that it raises the hazard.",
    )
    yield _picture(
        "each covariate's effect with its 95% interval",
        plot.forest,
        "The same effects. An interval that crosses the vertical line leaves the direction of "
        "the effect in doubt.",
    )


def _levels(view: View, plot: Plots, dependence: Callable[[], pd.DataFrame]) -> Iterator[Block]:
    if "effects" not in plot.names:
        return
    yield _text(
        "The variance says how much of the log hazard's variation lies between a group's levels, "
        "beyond what the covariates explain. The median hazard ratio compares two like subjects "
        "in two unrelated levels picked at random, the higher hazard to the lower: 1 would mean "
        "no differences. No interval here can reach below a variance of 0 or a ratio of 1, so one "
        "that starts just above them does not prove that the levels differ."
    )
    sloped = any(grouping.terms != (INTERCEPT,) for grouping in view.facts.design.groupings)
    yield _table(
        "variances",
        lambda: tables.levels_table(dependence()),
        "How much the levels differ, as means with 95% intervals. A group's intervals for the "
        "variance and the ratio both follow from the shortest interval of its standard deviation."
        + " With slopes, a variance is averaged over the fitted rows."
        * sloped,
    )
    yield _picture(
        "each level's estimated effects, in order",
        plot.effects,
        "Each level's effect, with its 95% interval. Above 0 is more risk than in a typical "
        "level. Where the intervals overlap, the order of the levels is uncertain.",
    )


def _heterogeneity(
    view: View, plot: Plots, dependence: Callable[[], pd.DataFrame]
) -> Iterator[Block]:
    if "frailties" not in plot.names:
        return
    yield _text(
        "The more the frailty varies, the more the clusters differ in ways that the covariates do "
        "not explain, and the more alike are the outcomes within one. A variance of 0 would mean "
        "no such differences. No interval here can reach below 0, so one that starts just above "
        "it does not prove that they exist."
    )
    yield _table(
        "heterogeneity",
        lambda: tables.dependence_table(dependence()),
        "Measures of heterogeneity. Kendall's tau and correlations run from 0, for no "
        "resemblance, to 1.",
    )
    yield _picture(
        "the distribution of the frailty across clusters",
        plot.frailty_density,
        "The frailty to expect of a new cluster. The wider the curve, the more clusters differ.",
    )
    is_dynamic = len(view.facts.knots) > 0
    yield _picture(
        "each cluster's estimated frailty" + " over time" * is_dynamic,
        plot.frailties,
        (
            "Each line is one cluster's mean frailty over time; shading is a 95% interval. "
            if is_dynamic
            else "Each cluster's frailty, with its 95% interval. "
        )
        + "Where the intervals overlap, the order of the clusters is uncertain.",
    )


def _over_time(view: View, plot: Plots) -> Iterator[Block]:
    changes = " The bars beneath are the probability that the baseline hazard changed there."
    typical = " in a typical level" * bool(view.facts.design.groupings)
    yield _picture(
        "the estimated hazard against time",
        plot.hazard,
        f"The hazard{typical}, in events per unit of time. Any shading is a 95% interval."
        + changes * view.facts.has_change_points,
    )
    if "count" in plot.names:
        yield _picture(
            "the probability of each number of change points",
            plot.count,
            "How many times the baseline hazard changed. Bars are the probabilities given the "
            "data, and dots those assumed beforehand.",
        )
    yield _picture(
        "the follow-up and the events of each cluster",
        plot.events,
        "The data themselves. A line that ends without a mark is follow-up that ended without "
        "an event.",
    )


def _grouping(view: View) -> str | None:
    """The first of the model's columns that splits the rows into a few groups."""
    design = view.facts.design
    columns = design.parsed.predictor_columns
    few = (c for c in columns if 1 < find_column(design.table, c).nunique() <= _MOST_GROUPS)
    return next(few, None)


def _verdict(view: View) -> str:
    """The user did not ask for the test, so what limits it is no warning about the fit."""
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            p_value = view.fit.goodness_of_fit()["p_value"].item()
    except DataError:
        return "These data have too few events, or too few times, for a test of fit."
    if pd.isna(p_value):
        return (
            "This baseline can match the events of each stretch of time, so it is not tested. Rank "
            "it against other baselines with jf.compare (jfrail compare)."
        )
    opening = (
        "A test of the events against the numbers expected, in a few stretches of time, has "
        + ("p < 0.001" if p_value < 0.001 else f"p = {p_value:.2g}")
        + " (roughly, since events are few)" * any(w.category is JfrailWarning for w in caught)
    )
    if p_value >= _SIGNIFICANT:
        return f"{opening}, which is little or no evidence against the model."
    baseline = "baseline='spline' (--baseline spline)"
    if view.facts.baseline in ("spline", "piecewise"):
        baseline = "more knots in the baseline"
    frailty = " or with another frailty" * view.facts.has_frailty
    return (
        f"{opening}, so the model may misjudge how risk changes with time. Fit it again with "
        f"{baseline}{frailty}, and compare the results."
    )


def _checks(view: View, plot: Plots, refit: bool | None) -> Iterator[Block]:
    design = view.facts.design
    recurs = view.facts.history == "recurrent"
    curve = "the mean number of events" if recurs else "the share still free of the event"
    yield _picture(
        f"{curve} over time, in the data and under the model",
        lambda: plot.survival(by=_grouping(view)),
        f"Thin lines are {curve} in the data, and thick ones what the model expects of the same "
        "subjects. Shading is the uncertainty of the model's curve. Any dotted lines are where the "
        "data should lie at each single time, so that a right model may cross them for a stretch.",
    )
    yield Block("the test of fit", lambda: page.paragraph(_verdict(view)))
    if recurs and view.facts.followed.cluster_name and "counts" in plot.names:
        yield _picture(
            "observed and fitted cumulative counts, with a panel for each cluster",
            plot.counts,
            "Each cluster's events so far, and the number that the model fits to it. Shading is "
            "the uncertainty of that number. The data should keep between the dotted lines.",
        )
    yield _picture(
        "martingale residuals with their local means",
        plot.residuals,
        "Each row's events less the number expected. The local means should stay near 0.",
    )
    if design.outcome.kind != "counts":
        yield _picture(
            "the cumulative hazard of Cox-Snell residuals against the diagonal",
            partial(plot.residuals, "cox_snell"),
            "Under a good model the steps follow the diagonal. The far right rests on few rows."
            + _BUNCHED * recurs,
        )
    if "cpo" in plot.names:
        refits = view.refit_is_quick if refit is None else lambda: refit
        unit = "subject" if design.groupings and not design.cluster_name else "cluster"
        yield _picture(
            f"how well each {unit} is predicted from the others",
            lambda: plot.cpo(refit=refits()),
            f"How well each {unit} is predicted from all the others (the conditional predictive "
            "ordinate, CPO). A low point is a surprising one, or just one with many events.",
        )
        yield Block("the table of criteria", lambda: _criteria(view.fit.criteria(refits())))


def _criteria(criteria: pd.Series) -> Html:
    facts = criteria.attrs
    caption = (
        "Scores for comparing this model with another of the same data. They mean nothing alone. "
        f"Each {facts['unit']} is left out in turn, and predicted from {facts['given']}. "
        + "BIC compares only between models whose n counts the same units. " * ("bic" in criteria)
        + facts.get("left_out", "")
    )
    return page.table(tables.criteria_table(criteria), caption.strip())


def _computation(view: View, plot: Plots) -> Iterator[Block]:
    (sampler, seed), divergent = view.run(), view.divergent()
    chains, draws = divergent.shape
    yield _text(
        f"The estimates come from simulation by {sampler.upper()}, with seed "
        f"{seed}. Chains: {chains:,}. Draws in each: {draws:,}. "
        f"Divergent steps (there should be none): {divergent.sum():,}."
    )
    yield _table(
        "parameters",
        lambda: tables.summary_table(view.fit.summary()),
        "Every estimated parameter. R-hat should be at most 1.01, and the effective sample sizes "
        "(ESS) at least 400.",
    )
    yield _picture(
        "each parameter's draws in order, with a line for each chain",
        plot.trace,
        "The chains should overlap, and show no drift.",
    )
    yield _picture(
        "each parameter's autocorrelation against the lag",
        plot.autocorrelation,
        "The sooner the bars shrink to 0, the more each draw is worth.",
    )


def sections(view: View, plot: Plots, refit: bool | None) -> dict[str, Iterator[Block]]:
    dependence = cache(view.fit.dependence)
    return {
        "The data and the model": _model(view, plot),
        "Effects of the covariates": _effects(view, plot),
        "Differences between levels": _levels(view, plot, dependence),
        "Differences between clusters": _heterogeneity(view, plot, dependence),
        "Risk over time": _over_time(view, plot),
        "How well the model fits": _checks(view, plot, refit),
        "Details of the computation": _computation(view, plot),
    }
