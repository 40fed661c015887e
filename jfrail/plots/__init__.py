"""Figures of a fit, and the report that gathers them. Matplotlib loads only once one is drawn."""

from jfrail.plots.base import NAMES, refusal
from jfrail.plots.chains import ChainPlots
from jfrail.plots.checks import CheckPlots
from jfrail.plots.curves import CurvePlots
from jfrail.plots.estimates import EstimatePlots
from jfrail.plots.heterogeneity import FrailtyPlots
from jfrail.plots.histories import HistoryPlots
from jfrail.plots.levels import LevelPlots
from jfrail.plots.states import StatePlots


class Plots(
    EstimatePlots,
    CurvePlots,
    StatePlots,
    FrailtyPlots,
    LevelPlots,
    CheckPlots,
    HistoryPlots,
    ChainPlots,
):
    """Each method returns a Matplotlib `Figure`: a new one, or the one that holds `ax`."""

    @property
    def names(self) -> list[str]:
        """The plots that apply to this fit."""
        views = self._view.outcomes()
        return [name for name in NAMES if not all(refusal(name, own.facts) for own in views)]

    def __repr__(self) -> str:
        return f"Plots of this fit: {', '.join(self.names)}"
