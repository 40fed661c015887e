"""What the report holds for a fit, in order."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import TYPE_CHECKING

import pandas as pd

from jfrail.data.design.groupings import INTERCEPT
from jfrail.plots import Plots
from jfrail.plots.base import View, suited
from jfrail.plots.report import outcomes, page, tables, words
from jfrail.plots.report.blocks import Block, picture, table, text
from jfrail.plots.report.checks import checks

if TYPE_CHECKING:
    pass


def _model(view: View, plot: Plots) -> Iterator[Block]:
    facts = view.facts
    if facts.joint:
        yield from map(text, outcomes.outcome_words(facts, facts.joint))
        cells = partial(outcomes.outcomes_table, view.outcomes(), facts.joint)
        yield table("outcomes", cells, "The outcomes.")
    else:
        yield from map(text, [words.data_words(facts), words.baseline_words(facts)])
    yield from map(text, words.level_words(facts))
    if facts.joint:
        yield from map(text, outcomes.shared_effects_words(facts.joint))
    yield text(words.frailty_words(facts))
    if facts.joint and facts.has_frailty:
        yield Block("the loadings", lambda: page.paragraph(outcomes.loading_words(view.outcomes())))
    yield text(words.INTERVALS)
    yield table(
        "priors",
        partial(words.priors_table, view),
        "The priors: what was assumed of each parameter before the data were seen. The defaults "
        "are broad, and do not depend on the units of measurement.",
    )


def _effects(view: View, plot: Plots) -> Iterator[Block]:
    if "forest" not in plot.names:
        return
    views = suited("forest", view)
    yield from map(text, dict.fromkeys(t for own in views for t in words.effect_words(own.facts)))
    for own in views:
        on = f" on “{own.facts.outcome}”" * bool(own.facts.outcome)
        yield table(
            f"effects{on}",
            partial(tables.effects_table, own),
            f"The effect of each covariate{on}, and the probability that it raises the hazard.",
        )
    yield picture(
        "each covariate's effect with its 95% interval",
        plot.forest,
        "The same effects. An interval that crosses the vertical line leaves the direction of "
        "the effect in doubt.",
    )


def _levels(view: View, plot: Plots, dependence: Callable[[], pd.DataFrame]) -> Iterator[Block]:
    if "effects" not in plot.names:
        return
    yield text(
        "The variance says how much of the log hazard's variation lies between a group's levels, "
        "beyond what the covariates explain. The median hazard ratio compares two like subjects "
        "in two unrelated levels picked at random, the higher hazard to the lower: 1 would mean "
        "no differences. No interval here can reach below a variance of 0 or a ratio of 1, so one "
        "that starts just above them does not prove that the levels differ."
    )
    sloped = any(grouping.terms != (INTERCEPT,) for grouping in view.facts.whole.groupings)
    yield table(
        "variances",
        lambda: tables.levels_table(dependence()),
        "How much the levels differ, as means with 95% intervals. A group's intervals for the "
        "variance and the ratio both follow from the shortest interval of its standard deviation."
        + " With slopes, a variance is averaged over the fitted rows."
        * sloped,
    )
    yield picture(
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
    yield text(
        "The more the frailty varies, the more the clusters differ in ways that the covariates do "
        "not explain, and the more alike are the outcomes within one. A variance of 0 would mean "
        "no such differences. No interval here can reach below 0, so one that starts just above "
        "it does not prove that they exist."
    )
    yield table(
        "heterogeneity",
        lambda: tables.dependence_table(dependence()),
        "Measures of heterogeneity. Kendall's tau and correlations run from 0, for no "
        "resemblance, to 1.",
    )
    yield picture(
        "the distribution of the frailty across clusters",
        plot.frailty_density,
        "The frailty to expect of a new cluster. The wider the curve, the more clusters differ.",
    )
    is_dynamic = len(view.facts.knots) > 0
    yield picture(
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
    typical = " in a typical level" * bool(view.facts.whole.groupings)
    yield picture(
        "the estimated hazard against time",
        plot.hazard,
        f"The hazard{typical}, in events per unit of time. Any shading is a 95% interval."
        + changes * any(own.facts.has_change_points for own in view.outcomes()),
    )
    if "states" in plot.names:
        yield picture(
            "the chance of each state over time, stacked",
            plot.states,
            "The height of each band is the share of subjects in that state, as the model expects "
            "it of these data. The thin lines are the same boundaries in the data themselves.",
        )
    if "count" in plot.names:
        yield picture(
            "the probability of each number of change points",
            plot.count,
            "How many times the baseline hazard changed. Bars are the probabilities given the "
            "data, and dots those assumed beforehand.",
        )
    yield picture(
        "the follow-up and the events of each cluster",
        plot.events,
        "The data themselves. A line that ends without a mark is follow-up that ended without "
        "an event.",
    )


def _computation(view: View, plot: Plots) -> Iterator[Block]:
    (sampler, seed), divergent = view.run(), view.divergent()
    chains, draws = divergent.shape
    yield text(
        f"The estimates come from simulation by {sampler.upper()}, with seed "
        f"{seed}. Chains: {chains:,}. Draws in each: {draws:,}. "
        f"Divergent steps (there should be none): {divergent.sum():,}."
    )
    yield table(
        "parameters",
        lambda: tables.summary_table(view.fit.summary()),
        "Every estimated parameter. R-hat should be at most 1.01, and the effective sample sizes "
        "(ESS) at least 400.",
    )
    yield picture(
        "each parameter's draws in order, with a line for each chain",
        plot.trace,
        "The chains should overlap, and show no drift.",
    )
    yield picture(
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
        "How well the model fits": checks(view, plot, refit),
        "Details of the computation": _computation(view, plot),
    }
