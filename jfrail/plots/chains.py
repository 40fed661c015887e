"""How the chains moved."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jfrail.core.errors import ModelError
from jfrail.core.labels import short_name, whole_name
from jfrail.plots import canvas
from jfrail.plots.base import HoldsView, places_of, spread
from jfrail.plots.canvas import COLOURS, FAINT, INK, MAIN, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PANELS, _MOST_PANELS = 10, 60
_MOST_POINTS = 2000
_LAGS = 40
_TITLE_ROOM = 34
_CHAINS_OF_MANY = 4


class ChainPlots(HoldsView):
    def trace(
        self, parameters: str | Sequence[str] | None = None, *, ax: Axes | None = None
    ) -> Figure:
        """Each parameter's draws in order, with divergences marked along the bottom.

        Of more than eight chains, the range of all is shaded and four are drawn, those with the
        lowest and the highest mean among them. `parameters` are rows of the summary.
        """
        table, note = _chosen(self._fit.summary(), parameters)
        axes, columns = canvas.panels(len(table), 2, 1.5, ax), self._view.chains()
        chains, draws = self._view.divergent().shape
        kept, many = spread(np.arange(draws), _MOST_POINTS), chains > len(COLOURS)
        diverged = np.flatnonzero(self._view.divergent().any(axis=0))
        for each, (name, r_hat) in zip(axes, table["r_hat"].items(), strict=True):
            values, shown = columns[str(name)][:, kept], np.arange(chains)
            if many:
                each.fill_between(kept, values.min(0), values.max(0), color="0.87", linewidth=0)
                shown = spread(np.argsort(values.mean(axis=1)), _CHAINS_OF_MANY)
            for chain, colour in zip(shown, COLOURS, strict=False):
                each.plot(kept, values[chain], color=colour, lw=0.5, alpha=0.8, gid="chain")
            if len(diverged):
                bottom, floor = each.get_xaxis_transform(), np.full(len(diverged), 0.03)
                each.plot(diverged, floor, "|", color=INK, transform=bottom, gid="divergent")
            _title(each, name, f"R-hat {r_hat:.3f}" * bool(np.isfinite(r_hat)))
        notes = (
            f"{_CHAINS_OF_MANY} of {chains:,} chains, over the range of all." * many,
            f"{len(kept):,} of each chain's {draws:,} draws." * (len(kept) < draws),
            "Ticks along the bottom are divergences." * (len(diverged) > 0),
        )
        return canvas.label_axes(axes, "Draw", "Value", note, *notes)

    def autocorrelation(
        self, parameters: str | Sequence[str] | None = None, *, ax: Axes | None = None
    ) -> Figure:
        """Each parameter's autocorrelation within chains; `parameters` are rows of the summary."""
        table, note = _chosen(self._fit.summary(), parameters)
        axes, columns = canvas.panels(len(table), 2, 1.3, ax), self._view.chains()
        for each, (name, ess) in zip(axes, table["ess_bulk"].items(), strict=True):
            values = columns[str(name)]
            each.axhline(0, color=FAINT, linewidth=1)
            each.set_ylim(-1.05, 1.05)
            if not np.ptp(values, axis=1).any():
                _title(each, name, "never moved")
                continue
            correlations = _autocorrelation(values)
            each.vlines(range(len(correlations)), 0, correlations, color=MAIN, gid="estimate")
            canvas.whole_ticks(each.xaxis)
            _title(each, name, f"ESS {ess:,.0f}")
        return canvas.label_axes(axes, "Lag", "Autocorrelation", note)


def _chosen(
    summary: pd.DataFrame, parameters: str | Sequence[str] | None
) -> tuple[pd.DataFrame, str]:
    # A blank row is a parameter too large or small for a float.
    summary = summary.dropna(subset="mean")
    if parameters is not None:
        places = places_of(parameters, summary.index, "parameter")
        if len(places) > _MOST_PANELS:
            raise ModelError(f"This plot has room for {_MOST_PANELS} parameters, so name fewer.")
        return summary.iloc[places], ""
    worst = np.argsort(-summary["r_hat"].fillna(np.inf).to_numpy(), kind="stable")[:_PANELS]
    note = f"The {_PANELS} of {len(summary):,} parameters with the highest R-hat."
    # The effects' own parameters mix the slowest, even where R-hat does not show it. So may
    # those that tie several outcomes together.
    labels = [short_name(label) for label in summary.index]
    is_joint = labels != list(summary.index)
    always = ("effects.", "frailty.", "loading") if is_joint else ("effects.",)
    shown = np.union1d(worst, np.flatnonzero([x.startswith(always) for x in labels])[:_PANELS])
    whose = "those that tie the outcomes" if is_joint else "the normal effects' parameters"
    note += f" Also {len(shown) - len(worst)} of {whose}." * (len(shown) > len(worst))
    return summary.iloc[shown], note * (len(summary) > len(shown))


def _title(ax: Axes, name: object, figure: str) -> None:
    lines = [str(name)]
    if len(lines[0]) > _TITLE_ROOM:
        whole = whole_name(lines[0])
        lines = [whole.removeprefix("effects."), lines[0].removeprefix(whole)]
        if len("".join(lines)) <= _TITLE_ROOM:
            lines = ["".join(lines)]
    title = "\n".join(literal(line, _TITLE_ROOM) for line in lines if line)
    ax.set_title(f"{title}   {figure}".strip(), fontsize="small", loc="left")


def _autocorrelation(values: np.ndarray) -> np.ndarray:
    """From the chains' mean autocovariance, each about its own mean."""
    values = values / np.abs(values).max()
    centred, length = values - values.mean(axis=1, keepdims=True), values.shape[1]
    lags = range(min(_LAGS, length // 2) + 1)
    covariance = np.array([np.sum(centred[:, lag:] * centred[:, : length - lag]) for lag in lags])
    return covariance / covariance[0]
