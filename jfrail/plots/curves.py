"""Survival and the hazard over time."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jfrail.core.errors import ModelError
from jfrail.plots import canvas
from jfrail.plots.base import Facts, HoldsView, View, suited, time_label
from jfrail.plots.canvas import COLOURS, literal
from jfrail.plots.estimates import largest_strata, of_stratum
from jfrail.plots.observed import against_data
from jfrail.plots.predicted import (
    TIMES,
    Conditions,
    check_unused,
    draw_predictions,
    frailty_words,
    new_rows,
    wants_data,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_JUMPS = 600
_MOST_BARS = 60
_JUST_AFTER = 1 + 1e-9


class CurvePlots(HoldsView):
    def survival(
        self,
        newdata: Any = None,
        *,
        by: str | None = None,
        frailty: Conditions = "marginal",
        ax: Axes | None = None,
    ) -> Figure:
        """The fitted curve against the data's own, for each value of the column `by`.

        Where events recur these are mean cumulative counts. With `newdata`, the survival that is
        predicted for each of its rows instead, with `frailty` as in `Fit.predict`.
        """
        suited("survival", self._view)
        if wants_data(newdata, by, frailty):
            return against_data(self._view, by, None, ax)
        rows, names = new_rows(self._facts, newdata)
        first, last = _span(self._facts)
        fit, note = self._view.affordable(TIMES * len(rows))
        table = fit.predict(rows, np.linspace(first, last, TIMES), frailty=frailty, given=first)
        ax = canvas.panel(ax)
        if entries := draw_predictions(ax, table, names):
            canvas.legend(ax, entries)
        ax.set_ylim(0, 1.02)
        since = f"Given no event by time {first:.4g}." * (first > 0)
        label = f"Probability of no event{frailty_words(self._facts, table)}"
        return canvas.label_axes([ax], time_label(self._facts), label, since, note)

    def hazard(
        self,
        newdata: Any = None,
        *,
        frailty: Conditions | None = None,
        outcome: str | None = None,
        ax: Axes | None = None,
    ) -> Figure:
        """The hazard with its 95% band and, where they are unknown, the change points.

        By default it is each stratum's at the mean covariates and frailty 1, with any normal
        effects at 0. For the rows of `newdata` the default `frailty` is "marginal", as in
        `Fit.predict`. Each outcome has a panel, and `outcome` picks one.
        """
        views, lower = self._view.outcomes(outcome), None
        if frailty is None:
            frailty = 1.0 if newdata is None else "marginal"
        if newdata is None and (frailty == "cluster" or isinstance(frailty, list | tuple)):
            check_unused(frailty)
        if newdata is None and self._facts.joint and frailty != 1:
            raise ModelError(f"With several outcomes, frailty={frailty!r} needs newdata.")
        found = [_hazards(view, newdata, frailty) for view in views]
        if len(views) == 1 and views[0].facts.has_change_points and ax is None:
            pair = canvas.new_figure(4.8).subplots(2, sharex=True, height_ratios=(3, 1))
            ax, lower = map(canvas.tidy, pair)
        axes, labels = canvas.outcome_panels([view.facts.outcome for view in views], ax), []
        for each, view, (table, names, strata, _) in zip(axes, views, found, strict=True):
            if entries := draw_predictions(each, table, names):
                canvas.legend(each, entries)
            _limit_hazard(each, table)
            typical = " at mean covariates" * (
                newdata is None and bool(view.facts.design.coef_names)
            )
            labels.append(
                (time_label(view.facts), f"Hazard{typical}{frailty_words(view.facts, table)}")
            )
            if view.facts.has_change_points:
                _draw_changes(lower or each.twinx(), view, strata, overlaid=lower is None)
        figure = canvas.label_each(axes, labels, *(note for *_, note in found))
        if lower is not None:
            lower.set_xlabel(axes[0].get_xlabel())
            axes[0].set_xlabel("")
        return figure


def _hazards(
    view: View, newdata: Any, frailty: Conditions
) -> tuple[pd.DataFrame, list[str], np.ndarray, str]:
    """The table, each curve's name and stratum, and a note."""
    facts, times = view.facts, _hazard_times(view)
    if newdata is None:
        (strata, note), known = largest_strata(facts), facts.design.strata
        names = [""] if known is None else [f"Stratum {literal(name)}" for name in known[strata]]
        return view.typical_hazard(times, strata, frailty), names, strata, note
    rows, names = new_rows(facts, newdata)
    fit, note = view.affordable(len(times) * len(rows))
    table = fit.predict(rows, times, "hazard", frailty, outcome=facts.outcome)
    return table, names, facts.design.encode(rows).stratum, note


def _span(facts: Facts) -> tuple[float, float]:
    """On the baseline's own clock."""
    outcome = facts.design.outcome
    return float(outcome.start.min()), float(outcome.last_time.max())


def _hazard_times(view: View) -> np.ndarray:
    """Even times after the first, and both sides of every jump, so that steps are drawn upright."""
    jumps, (first, last) = view.jumps(), _span(view.facts)
    jumps = np.append(jumps if len(jumps) <= _MOST_JUMPS else [], view.facts.knots)
    jumps = jumps[(first < jumps) & (jumps < last)]
    even = np.linspace(first + (last - first) / 1000, last, TIMES)
    return np.unique(np.concatenate([even, jumps, jumps * _JUST_AFTER]))


def _limit_hazard(ax: Axes, table: pd.DataFrame) -> None:
    """Neither a spike at time 0 nor the wide band where few are at risk should set the scale."""
    later = table[table["time"] > table["time"].max() / 100].replace(np.inf, np.nan)
    peak = later["mean"].max()
    top = 1.08 * max(peak, min(later["high"].max(), 2.5 * peak))
    ax.set_ylim(0, top if top > 0 else None)


def _draw_changes(ax: Axes, view: View, strata: np.ndarray, overlaid: bool) -> None:
    from matplotlib.ticker import MaxNLocator

    facts, table = view.facts, view.alone().change_points()
    times, label = table["time"].unique(), "Probability\nof a change"
    # On a fine grid every single time is improbable, so times are pooled in round bins.
    if pooled := len(times) > _MOST_BARS:
        edges = np.asarray(MaxNLocator(_MOST_BARS, steps=[1, 2, 5]).tick_values(*_span(facts)))
        edges = edges[edges >= 0]
        table = view.alone().change_points(edges[1:].tolist())
        label += f"\nin each {edges[1] - edges[0]:.3g}"
    distinct, firsts = np.unique(strata, return_index=True)
    for place, (stratum, first) in enumerate(zip(distinct, firsts, strict=True)):
        own = of_stratum(table, facts, stratum)
        colour = COLOURS[first] if len(distinct) > 1 else canvas.ACCENT
        if pooled:
            fill = len(distinct) == 1
            ax.stairs(own["probability"], edges, fill=fill, color=colour, alpha=0.8, gid="change")
        else:
            x = own["time"] + (place - (len(distinct) - 1) / 2) * np.ptp(times) / 200
            ax.vlines(x, 0, own["probability"], color=colour, linewidth=3, gid="change")
    # Over the hazard, the bars keep to the bottom of the panel.
    top = max(0.05, 1.1 * table["probability"].max()) * (3 if overlaid else 1)
    ax.set(ylim=(0, top), ylabel=label)
    ax.set_yticks([tick for tick in ax.get_yticks() if tick <= min(1, top)])
