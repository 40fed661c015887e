"""Survival and the hazard over time."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jfrail.core.errors import ModelError
from jfrail.data.tables import as_table
from jfrail.plots import canvas
from jfrail.plots.base import Facts, HoldsView, View, own_values
from jfrail.plots.canvas import COLOURS, INK, literal
from jfrail.plots.estimates import largest_strata, of_stratum

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_TIMES = 160
_MOST_JUMPS = 600
_MOST_BANDS = 3
_MOST_BARS = 60
_JUST_AFTER = 1 + 1e-9
Conditions = str | float | list[str]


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
        if newdata is None:
            _check_unused(frailty)
            return _against_data(self._view, by, ax)
        if by is not None:
            raise ModelError("by groups the fitted rows, so give either it or newdata.")
        rows, names = _new_rows(self._facts, newdata)
        first, last = _span(self._facts)
        fit, note = self._view.affordable(_TIMES * len(rows))
        table = fit.predict(rows, np.linspace(first, last, _TIMES), frailty=frailty, given=first)
        ax = canvas.panel(ax)
        _draw_predictions(ax, table, names)
        ax.set_ylim(0, 1.02)
        since = f"Given no event by time {first:.4g}." * (first > 0)
        label = f"Probability of no event{_frailty_words(self._facts, table)}"
        return canvas.label_axes([ax], "Time", label, since, note)

    def hazard(
        self, newdata: Any = None, *, frailty: Conditions | None = None, ax: Axes | None = None
    ) -> Figure:
        """The hazard with its 95% band and, where they are unknown, the change points.

        By default it is each stratum's at the mean covariates and frailty 1, with any normal
        effects at 0. For the rows of `newdata` the default `frailty` is "marginal", as in
        `Fit.predict`.
        """
        facts, times = self._facts, _hazard_times(self._view)
        if frailty is None:
            frailty = 1.0 if newdata is None else "marginal"
        if newdata is None:
            if frailty == "cluster" or isinstance(frailty, list | tuple):
                _check_unused(frailty)
            strata, note = largest_strata(facts)
            table, known = self._view.typical_hazard(times, strata, frailty), facts.design.strata
            names = (
                [""] if known is None else [f"Stratum {literal(name)}" for name in known[strata]]
            )
        else:
            rows, names = _new_rows(facts, newdata)
            fit, note = self._view.affordable(len(times) * len(rows))
            table = fit.predict(rows, times, "hazard", frailty)
            strata = facts.design.encode(rows).stratum
        lower = None
        if facts.has_change_points and ax is None:
            pair = canvas.new_figure(4.8).subplots(2, sharex=True, height_ratios=(3, 1))
            ax, lower = map(canvas.tidy, pair)
        ax = canvas.panel(ax)
        _draw_predictions(ax, table, names)
        _limit_hazard(ax, table)
        typical = " at mean covariates" * (newdata is None and bool(facts.design.coef_names))
        ax.set_ylabel(f"Hazard{typical}{_frailty_words(facts, table)}")
        if facts.has_change_points:
            _draw_changes(lower or ax.twinx(), self._view, strata, overlaid=lower is None)
        (lower or ax).set_xlabel(f"Time\n{note}".strip())
        return canvas.figure_of(ax)


def _check_unused(frailty: Conditions) -> None:
    if frailty != "marginal":
        raise ModelError(f"frailty={frailty!r} describes a prediction, so it needs newdata.")


def _check_few(count: int, what: str) -> None:
    if count > len(COLOURS):
        raise ModelError(
            f"One plot can tell {len(COLOURS)} curves apart and there are {count:,} {what}, so "
            "give fewer."
        )


def _span(facts: Facts) -> tuple[float, float]:
    outcome = facts.design.outcome
    return float(outcome.start.min()), float(outcome.last_time.max())


def _new_rows(facts: Facts, newdata: Any) -> tuple[pd.DataFrame, list[str]]:
    """The rows, named by their index if that says anything, and else by what sets them apart."""
    rows = as_table(newdata)
    _check_few(len(rows), "rows of new data")
    used = facts.design.parsed.right_columns
    varying = [name for name in used if name in rows and rows[name].nunique() > 1]
    names = [str(label) for label in rows.index.to_flat_index()]
    if pd.api.types.is_integer_dtype(rows.index):
        names = [f"row {name}" for name in names]
        if 0 < len(varying) <= 3:
            settings = rows[varying].astype(object).to_dict("records")
            names = [", ".join(f"{k} = {v}" for k, v in row.items()) for row in settings]
    return rows, [literal(name, 60) for name in names]


def _frailty_words(facts: Facts, table: pd.DataFrame) -> str:
    if facts.design.groupings:
        return ",\n" + " or ".join(_level_words(facts, name) for name in table["frailty"].unique())
    words = {"marginal": "averaged over frailty", "cluster": "in the row's own cluster"}
    used = [words.get(name, f"at frailty {name}") for name in table["frailty"].unique()]
    is_moot = not facts.has_frailty and set(table["frailty"]) <= {*words, "1"}
    return "" if is_moot else f",\n{' or '.join(used)}"


def _level_words(facts: Facts, name: str) -> str:
    """For an entry of a prediction's column `frailty`, in a model with normal effects."""
    value = name.removesuffix(", effects 0")
    if value != name:
        is_moot = value == "1" and not facts.has_frailty
        return "at normal effects 0" if is_moot else f"at frailty {value} and normal effects 0"
    frailty = " and frailty" * facts.has_frailty
    words = {"marginal": f"averaged over levels{frailty}", "cluster": "in the row's own levels"}
    return words.get(name, f"in the row's own {literal(name)}")


def _against_data(view: View, by: str | None, ax: Axes | None) -> Figure:
    design, members = view.facts.design, view.facts.design.groups(by)
    _check_few(len(members), f"values of {by!r}")
    ax, (fit, note) = canvas.panel(ax), view.affordable(3 * len(design.table))
    table = fit.fitted_curves(by)
    recurs, parts = table["kind"].iloc[0] == "recurrences", table.groupby("group", sort=False)
    entries, is_limited = [], len(parts) <= _MOST_BANDS and table["observed_low"].notna().any()
    for (group, own), colour in zip(parts, COLOURS, strict=False):
        if len(parts) <= _MOST_BANDS:
            canvas.band(ax, own, colour)
        if is_limited:
            canvas.limits(ax, own, colour)
        (fitted,) = ax.plot(own["time"], own["mean"], color=colour, linewidth=2, gid="estimate")
        shade = INK if by is None else colour
        style = canvas.observed_style(design.outcome.take(members[group]), own["time"])
        ax.plot(own["time"], own["observed"], color=shade, lw=0.9, drawstyle=style, gid="observed")
        entries.append((fitted, "Model" if by is None else literal(f"{by} = {group}", 60)))
    estimate = "Turnbull" if design.outcome.bracketed.any() else "Kaplan-Meier"
    (thin,) = ax.plot([], [], color=INK, linewidth=0.9)
    entries.append((thin, "Data" if recurs else f"Data ({estimate})"))
    canvas.legend(ax, [*entries, canvas.limits_entry(ax)] if is_limited else entries)
    # The limits fly apart where few are at risk, and must not set the scale.
    top = 1.15 * table[["observed", "high"]].max(axis=None) if recurs else 1.02
    ax.set_ylim(0, top if 0 < top < np.inf else None)
    label = "Mean number of events so far" if recurs else "Probability of no event"
    known = f"The model's curve uses {own_values(view.facts)}."
    known *= table["frailty"].iloc[0] == "cluster"
    if estimate == "Turnbull":
        alone = "The shading is for the model's curve alone. goodness_of_fit tests the gap."
        known = f"{known}\n{alone}".strip()
    emptied = not recurs and (parts["observed"].shift().eq(0) & (table["at_risk"] > 0)).any()
    early = "The data's curve fell to 0 before some rows entered, and says nothing after that."
    return canvas.label_axes([ax], "Time", label, known, early if emptied else "", note)


def _hazard_times(view: View) -> np.ndarray:
    """Even times after the first, and both sides of every jump, so that steps are drawn upright."""
    jumps, (first, last) = view.jumps(), _span(view.facts)
    jumps = np.append(jumps if len(jumps) <= _MOST_JUMPS else [], view.facts.knots)
    jumps = jumps[(first < jumps) & (jumps < last)]
    even = np.linspace(first + (last - first) / 1000, last, _TIMES)
    return np.unique(np.concatenate([even, jumps, jumps * _JUST_AFTER]))


def _draw_predictions(ax: Axes, table: pd.DataFrame, names: Sequence[str]) -> None:
    entries, length = [], len(table) // len(names)
    for place, name in enumerate(names):
        own, colour = table.iloc[place * length : (place + 1) * length], COLOURS[place]
        if len(names) <= _MOST_BANDS:
            canvas.band(ax, own, colour)
        seen, beyond = own[~own["extrapolated"]], own[own["extrapolated"]]
        (line,) = ax.plot(seen["time"], seen["mean"], color=colour, gid="estimate")
        entries.append((line, name))
        if len(beyond):
            ax.plot(beyond["time"], beyond["mean"], ":", color=colour, gid="extrapolated")
    entries = entries if len(names) > 1 else []
    if table["extrapolated"].any():
        entries.append((ax.plot([], [], ":", color=INK)[0], "Beyond follow-up"))
    if entries:
        canvas.legend(ax, entries)


def _limit_hazard(ax: Axes, table: pd.DataFrame) -> None:
    """Neither a spike at time 0 nor the wide band where few are at risk should set the scale."""
    later = table[table["time"] > table["time"].max() / 100].replace(np.inf, np.nan)
    peak = later["mean"].max()
    top = 1.08 * max(peak, min(later["high"].max(), 2.5 * peak))
    ax.set_ylim(0, top if top > 0 else None)


def _draw_changes(ax: Axes, view: View, strata: np.ndarray, overlaid: bool) -> None:
    from matplotlib.ticker import MaxNLocator

    facts, table = view.facts, view.fit.change_points()
    times, label = table["time"].unique(), "Probability\nof a change"
    # On a fine grid every single time is improbable, so times are pooled in round bins.
    if pooled := len(times) > _MOST_BARS:
        edges = np.asarray(MaxNLocator(_MOST_BARS, steps=[1, 2, 5]).tick_values(*_span(facts)))
        edges = edges[edges >= 0]
        table = view.fit.change_points(edges[1:].tolist())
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
