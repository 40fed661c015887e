"""The report's section on how well the model fits."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING

import pandas as pd

from jfrail.core.errors import DataError, JfrailWarning
from jfrail.plots import Plots
from jfrail.plots.base import View, refusal
from jfrail.plots.report import page, tables
from jfrail.plots.report.blocks import Block, picture
from jfrail.plots.report.page import Html

if TYPE_CHECKING:
    pass

_MOST_GROUPS = 3
_SIGNIFICANT = 0.05
_EARLIER = "earlier recurrences"
_BUNCHED = (
    " Steps that start above it and end below suggest that events come in bursts, which a model "
    "of the gap times between them may describe better."
)


def _grouping(view: View) -> str | None:
    """The first of the model's columns that splits the rows into a few groups."""
    designs = view.facts.whole.outcomes.values()
    for column in view.facts.design.parsed.predictor_columns:
        with suppress(DataError):
            if all(1 < len(own.groups(column)) <= _MOST_GROUPS for own in designs):
                return column
    return None


def _test(view: View) -> Html:
    return page.paragraph(f"“{view.facts.outcome}”: " * bool(view.facts.outcome) + _verdict(view))


def _verdict(view: View) -> str:
    """The user did not ask for the test, so what limits it is no warning about the fit."""
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            p_value = view.fit.goodness_of_fit(outcome=view.facts.outcome)["p_value"].item()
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


def _by_earlier_events(view: View) -> Iterator[Block]:
    """The overall curves cannot show a wrong loading, since each baseline makes up for it."""
    if not (joint := view.facts.joint) or not joint.recurrent:
        return
    grouped = view.by_earlier_events(_EARLIER)
    for name in joint.terminal:
        if len(grouped.facts.whole.outcomes[name].groups(_EARLIER)) > 1:
            yield picture(
                f"the incidence of “{name}” by the number of earlier recurrences",
                partial(Plots(grouped).incidence, by=_EARLIER, outcome=name),
                f"The same curves for “{name}”, with each row grouped by the recurrences before "
                "it. If the data's curves lie further apart than the model's, the outcomes are "
                "more closely tied than the model allows. Subjects move between the groups, so "
                "these are checks and not predictions. The later groups start with few at risk.",
            )


def checks(view: View, plot: Plots, refit: bool | None) -> Iterator[Block]:
    design, views = view.facts.whole, view.outcomes()
    recurring = [own.facts for own in views if own.facts.history == "recurrent"]
    curve = "the mean number of events" if recurring else "the share still free of the event"
    if view.facts.joint:
        curve = "the share who have had each outcome" + ", or its mean number of events," * bool(
            recurring
        )
    elif view.facts.design.outcome.origin is not None:
        curve = "the share of gaps that have not yet ended in an event"
    draw = plot.incidence if view.facts.joint else plot.survival
    yield picture(
        f"{curve} over time, in the data and under the model",
        lambda: draw(by=_grouping(view)),
        f"Thin lines are {curve} in the data, and thick ones what the model expects of the same "
        "subjects. Shading is the uncertainty of the model's curve. Any dotted lines are where the "
        "data should lie at each single time, so that a right model may cross them for a stretch.",
    )
    for own in views:
        yield Block("the test of fit", partial(_test, own))
    yield from _by_earlier_events(view)
    for facts in recurring:
        if not facts.followed.cluster_name or refusal("counts", facts):
            continue
        yield picture(
            "observed and fitted cumulative counts, with a panel for each cluster",
            partial(plot.counts, outcome=facts.outcome),
            "Each cluster's events so far, and the number that the model fits to it. Shading is "
            "the uncertainty of that number. The data should keep between the dotted lines.",
        )
    yield picture(
        "martingale residuals with their local means",
        plot.residuals,
        "Each row's events less the number expected. The local means should stay near 0.",
    )
    if any(own.outcome.kind != "counts" for own in design.outcomes.values()):
        yield picture(
            "the cumulative hazard of Cox-Snell residuals against the diagonal",
            partial(plot.residuals, "cox_snell"),
            "Under a good model the steps follow the diagonal. The far right rests on few rows."
            + _BUNCHED * any(facts.design.outcome.origin is None for facts in recurring),
        )
    if "cpo" in plot.names:
        refits = view.refit_is_quick if refit is None else lambda: refit
        unit = "subject" if design.groupings and not design.cluster_name else "cluster"
        yield picture(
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
