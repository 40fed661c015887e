"""What plots ask of a fit, and which fits each plot suits."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd

from jfrail.core.errors import ModelError, choices
from jfrail.data.design import Design
from jfrail.data.design.joint import JointDesign
from jfrail.plots.canvas import literal


@dataclass(frozen=True)
class Facts:
    """One outcome of a model, and its data. Families are given by name."""

    outcome: str | None
    """Its name, if the model has several."""
    joint: JointDesign | None
    """The data of them all, likewise."""
    loading: float | None
    """None if it is estimated."""
    design: Design
    followed: Design
    """The same, but with normal effects and no cluster term its clusters are a group's levels."""
    history: str
    """Whether rows are "single", "split" or "recurrent"."""
    baseline: str
    frailty: str
    has_frailty: bool
    knots: np.ndarray
    """Of a dynamic frailty."""
    is_proportional: bool
    power: float
    """Of a Box-Cox link, for the report's words alone."""
    has_change_points: bool
    count_is_fixed: bool
    structures: Mapping[str, str]
    """By group, where the user said how its levels are related."""

    @property
    def whole(self) -> Design | JointDesign:
        return self.joint or self.design


class View(Protocol):
    """All that plots know of a fit. What differs by outcome is of one, by default the first."""

    facts: Facts

    @property
    def fit(self) -> Any:
        """For its public methods alone."""

    def outcomes(self, name: Any = None) -> Sequence["View"]:
        """The view of each outcome, or of the one named."""

    def alone(self) -> Any:
        """A fit of this outcome that answers for its baseline, and not for the frailty."""

    def by_earlier_events(self, column: str) -> "View":
        """The same fit, whose data have a column of the recurrences before each row."""

    def affordable(
        self, cells: int, fewest: int = 200, clusters: np.ndarray | None = None
    ) -> tuple[Any, str]:
        """The fit, with fewer draws if so many cells for each would be slow, and a note of that.

        If only some `clusters` are wanted, it may lack the others.
        """

    def for_checks(
        self, cells: int, fewest: int = 200, clusters: np.ndarray | None = None
    ) -> tuple[Any, str]:
        """The same for a check."""

    def warnings(self) -> list[str]: ...

    def left_out(self) -> Design | JointDesign:
        """The design whose clusters are what `loo` leaves out in turn."""

    def places_in(self, other: "View") -> np.ndarray:
        """Where each of those is among another fit's. Fits of other data are refused."""

    def refit_is_quick(self) -> bool:
        """Whether a few short runs would mend every unreliable estimate of `loo`."""

    def priors(self) -> list[tuple[str, str, bool]]:
        """Each parameter's name and its prior in words, and whether the user gave it."""

    def run(self) -> tuple[str, int]:
        """The sampler and the seed."""

    def divergent(self) -> np.ndarray:
        """Shaped (chain, draw)."""

    def chains(self) -> dict[str, np.ndarray]:
        """The draws of each row of the summary."""

    def coefficients(self) -> pd.DataFrame:
        """`mean`, `median`, `low`, `high`, and the share `above_zero`, which is blank if fixed."""

    def jumps(self) -> np.ndarray:
        """The times at which the baseline jumps in some draw."""

    def typical_hazard(self, times: np.ndarray, strata: np.ndarray, frailty: Any) -> pd.DataFrame:
        """As from `predict`, at the mean covariates."""

    def densities(self, name: str) -> Sequence[tuple[str, np.ndarray, np.ndarray, float]]:
        """For each period, a label, values of the frailty, their density, and the mass at 0."""

    def cox_snell_curve(self, residuals: pd.DataFrame) -> pd.DataFrame:
        """Their cumulative hazard and its limits, named as in `fitted_curves`."""


# In the order in which `Plots.names` lists them.
NAMES = (
    *("forest", "survival", "incidence", "states", "prognosis", "hazard", "count", "effects"),
    *("frailties", "frailty_density", "cpo", "events", "counts", "residuals", "trace"),
    "autocorrelation",
)


def refusal(name: str, facts: Facts) -> str | None:
    """Why a plot does not suit an outcome, if it does not."""
    match name:
        case "forest" if not facts.design.coef_names:
            return "the formula has no covariates"
        case "survival" if facts.joint:
            return "it has several outcomes. The incidence plot shows their curves"
        case "incidence" | "states" | "prognosis" if not facts.joint:
            return "it has one outcome. The survival plot shows its curve"
        case "states" | "prognosis" if facts.joint and len(facts.joint.states.names) == 1:
            return "none of its outcomes is terminal or a transition"
        case "count" if not facts.has_change_points:
            return "only baseline='changepoint' has an unknown number of change points"
        case "count" if facts.count_is_fixed:
            return "its number of change points is fixed"
        case "effects" if not facts.whole.groupings:
            return "the model has no normal effects"
        case "frailties" | "frailty_density" if facts.whole.groupings and not facts.has_frailty:
            return "the model has no frailty. The effects plot shows its normal effects"
        case "frailties" | "frailty_density" if not facts.has_frailty:
            return "the model has no frailty"
        case "cpo" if len(facts.design.clusters) == 1:
            return "its only cluster has no others to be predicted from"
        case "counts" if facts.design.outcome.bracketed.any():
            return "interval-censored events cannot be counted over time"
    return None


def own_values(facts: Facts) -> str:
    """What a check is conditioned on, if anything."""
    frailty = "each cluster's own frailty"
    if not facts.design.groupings:
        return frailty * facts.has_frailty
    return "each level's own effects" + f" and {frailty}" * facts.has_frailty


def span(facts: Facts) -> tuple[float, float]:
    """Of the follow-up of all the outcomes, on the study's clock."""
    outcomes = [own.outcome.on_calendar() for own in facts.whole.outcomes.values()]
    return min(float(x.start.min()) for x in outcomes), max(
        float(x.last_time.max()) for x in outcomes
    )


def time_label(facts: Facts) -> str:
    """For the clock that the outcome's baseline runs on."""
    if facts.design.outcome.origin is None:
        return "Time"
    if facts.joint and facts.outcome not in facts.joint.recurrent:
        states, place = facts.joint.states, list(facts.joint.outcomes).index(str(facts.outcome))
        source = states.source[place]
        return f"Time since entering {literal(states.names[source], 24)}" if source else "Time"
    return "Time since the last event, or the start"


class HoldsView:
    def __init__(self, view: View) -> None:
        self._view, self._fit, self._facts = view, view.fit, view.facts


def suited(name: str, view: View, outcome: Any = None, which: str = "This fit") -> list[View]:
    """The views of the outcomes that a plot suits, of which there must be one."""
    views = view.outcomes(outcome)
    if found := [own for own in views if not refusal(name, own.facts)]:
        return found
    of = "" if outcome is None else f" of {outcome!r}"
    raise ModelError(f"{which} has no {name} plot{of}, because {refusal(name, views[0].facts)}.")


def view_of(given: Any, role: str) -> View:
    if not isinstance(plots := getattr(given, "plot", None), HoldsView):
        raise ModelError(f"{role} must be a fit, not a {type(given).__name__}.")
    return plots._view


def places_of(wanted: Any, known: pd.Index, noun: str) -> np.ndarray:
    """Where one label, or each of a list, is among the known ones."""
    labels = list(wanted) if pd.api.types.is_list_like(wanted) else [wanted]
    if not labels:
        raise ModelError(f"Name at least one {noun}.")
    places = known.get_indexer(pd.Index(labels))
    if (places < 0).any():
        unknown = labels[int(np.argmin(places))]
        raise ModelError(f"The fit has no {noun} {unknown!r}. {choices(unknown, known)}")
    return pd.unique(places)


def spread(order: np.ndarray, most: int) -> np.ndarray:
    """At most so many items, evenly through their order and with both its ends."""
    return order[np.linspace(0, len(order) - 1, min(most, len(order))).round().astype(int)]
