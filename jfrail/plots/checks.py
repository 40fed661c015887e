"""How well each cluster is predicted, and the residuals."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jfrail.core.errors import ModelError
from jfrail.data.design.columns import find_column, refuse
from jfrail.plots import canvas
from jfrail.plots.base import HoldsView, View, own_values, suited, view_of
from jfrail.plots.canvas import ACCENT, FAINT, INK, MAIN, literal
from jfrail.sampling.options import one_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_NAMED = 3
_BINS = 10
_NOTE_WIDTH = 85


class CheckPlots(HoldsView):
    def cpo(self, other: Any = None, *, refit: bool = False, ax: Axes | None = None) -> Figure:
        """Each cluster's log CPO, or its excess over that under `other`, a fit of the same data.

        Crosses mark the estimates that `Fit.loo` finds unreliable; `refit` is as there.
        """
        suited("cpo", self._view)
        design = self._view.left_out()
        if other is not None:
            places = self._view.places_in(view_of(other, "other"))
        ax, table = canvas.panel(ax), self._fit.loo(refit)
        values, reliable = table["log_cpo"].to_numpy(), table["reliable"].to_numpy(bool)
        label, note = "Log CPO (higher is better predicted)", ""
        unit, given = canvas.cluster_label(design), ""
        if design.groupings:
            unit = unit if design.cluster_name else table.attrs["unit"].capitalize()
            given = textwrap.fill(literal(f"Given {table.attrs['given']}.", 400), _NOTE_WIDTH)
        if other is not None:
            table = other.loo(refit).iloc[places]
            values = values - table["log_cpo"].to_numpy()
            reliable = reliable & table["reliable"].to_numpy(bool)
            label = "Log CPO, this fit less the other"
            note = (
                f"This fit predicts {np.sum(values > 0):,} of {len(values):,} better; "
                f"the log pseudo-Bayes factor is {values.sum():.2f}."
            )
            ax.axhline(0, color=FAINT, linewidth=1)
        x = np.arange(1, len(values) + 1)
        _scatter(ax, x, values)
        if not reliable.all():
            (marks,) = ax.plot(x[~reliable], values[~reliable], "x", color=ACCENT, ms=9, gid="bad")
            canvas.legend(ax, [(marks, "Unreliable estimate")], above=True)
        canvas.name_clusters(ax, design.clusters)
        extreme = np.argsort(values if other is None else -np.abs(values))[:_NAMED]
        _name_points(ax, x[extreme], values[extreme], design.clusters[extreme])
        order = ", by position in sorted order" * (len(values) > canvas.MOST_TICKS)
        return canvas.label_axes([ax], unit + order, label, given, note)

    def residuals(
        self,
        kind: str = "martingale",
        *,
        against: str | None = None,
        outcome: str | None = None,
        ax: Axes | None = None,
    ) -> Figure:
        """Martingale residuals with local means, or the cumulative hazard of "cox_snell" ones.

        The first are drawn against the column `against`, by default the linear predictor. The
        second follow the diagonal if the model is right. Each outcome has a panel.
        """
        views = self._view.outcomes(outcome)
        if one_of("kind", kind, ("martingale", "cox_snell")) == "martingale":
            abscissas = [_abscissa(view, against) for view in views]
        elif against is not None:
            raise ModelError("against goes with martingale residuals, not with Cox-Snell ones.")
        elif not (views := [own for own in views if own.facts.design.outcome.kind != "counts"]):
            raise ModelError("Counts have no event times, so use kind='martingale'.")
        # A residual is a mean, which needs far fewer draws than an interval does.
        fit, note = self._view.for_checks(len(self._facts.design.table), fewest=25)
        axes = canvas.outcome_panels([view.facts.outcome for view in views], ax)
        labels, notes, keys = [], [], []
        for place, (each, view) in enumerate(zip(axes, views, strict=True)):
            table = fit.residuals(outcome=view.facts.outcome)
            if kind == "martingale":
                values, name = abscissas[place]
                # In a table that transitions share, many rows belong to other outcomes alone.
                used = ~(view.facts.design.outcome.idle & bool(view.facts.joint))
                martingale = table["martingale"].to_numpy()[used]
                keys.append(_draw_martingale(each, values[used], martingale))
                labels.append((name, "Events observed less expected"))
                continue
            keys.append(_draw_cox_snell(each, view.cox_snell_curve(table)))
            labels.append(("Cox-Snell residual", "Their cumulative hazard"))
            if table["frailty"].iloc[0] == "cluster" and (known := own_values(view.facts)):
                notes.append(f"At one draw of {known}.")
        canvas.shared_legend(axes, max(keys, key=len), above=True)
        return canvas.label_each(axes, labels, *notes, note)


def _scatter(ax: Axes, x: np.ndarray, y: np.ndarray) -> Any:
    many = len(x) > canvas.MOST_VECTORS
    size, alpha = (2, 0.3) if many else (4, 0.7)
    (dots,) = ax.plot(x, y, "o", color=MAIN, ms=size, mew=0, alpha=alpha, gid="each")
    dots.set_rasterized(many)
    return dots


def _name_points(ax: Axes, x: np.ndarray, y: np.ndarray, labels: pd.Index) -> None:
    """Labels each point that is clear of those before it."""
    room = np.multiply(ax.dataLim.size, (0.2, 0.05))
    for place, point in enumerate(zip(x, y, strict=True)):
        if not np.any(np.all(np.abs(np.column_stack([x, y])[:place] - point) < room, axis=1)):
            text = literal(labels[place], 16)
            ax.annotate(text, point, (6, 0), textcoords="offset points", va="center", fontsize=8)


def _abscissa(view: View, against: str | None) -> tuple[pd.Series, str]:
    design = view.facts.design
    if against is not None:
        values = find_column(design.table, against)
        refuse(values, values.isna().to_numpy(), "is missing", "Choose a complete column.")
        design.warn_if_outcome(against)
        return values, literal(against)
    if design.coef_names:
        eta = design.covariates.x @ view.coefficients()["mean"].to_numpy()
        # Estimated effects follow their own rows' events, and would show a trend.
        without = " without the normal effects" * bool(design.groupings)
        return pd.Series(eta), f"Linear predictor{without} (higher is more at risk)"
    # A row's own end depends on its outcome, and would show a trend under the right model.
    if view.facts.history == "recurrent":
        return pd.Series(design.outcome.on_calendar().start), "Time at the start of the row"
    return pd.Series(np.arange(1, len(design.table) + 1)), "Row, by position"


def _draw_martingale(ax: Axes, values: pd.Series, martingale: np.ndarray) -> canvas.Entries:
    codes, levels = pd.factorize(values, sort=True)
    if pd.api.types.is_numeric_dtype(values):
        x = values.to_numpy(float)
        if len(levels) > _BINS:
            codes = np.searchsorted(np.quantile(x, np.arange(1, _BINS) / _BINS), x)
    else:
        x = codes + 1.0
        canvas.name_clusters(ax, levels)
    means = pd.DataFrame({"x": x, "y": martingale}).groupby(codes).agg({"x": "median", "y": "mean"})
    ax.axhline(0, color=FAINT, linewidth=1)
    dots = _scatter(ax, x, martingale)
    (line,) = ax.plot(means["x"], means["y"], "D", color=ACCENT, gid="mean")
    return [(dots, "Row"), (line, "Local mean")]


def _draw_cox_snell(ax: Axes, curve: pd.DataFrame) -> canvas.Entries:
    x = curve["time"]
    (ideal,) = ax.plot([0, x.max()], [0, x.max()], "--", color=INK, linewidth=1)
    (line,) = ax.plot(x, curve["observed"], color=MAIN, drawstyle="steps-post", gid="estimate")
    entries = [(line, "Residuals"), (ideal, "A perfect fit")]
    if "observed_low" in curve:
        canvas.limits(ax, curve, MAIN)
        entries.append(canvas.limits_entry(ax))
    return entries
