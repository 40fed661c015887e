"""Everything that defines one model of one data set."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from jfrail.baseline.base import Baseline
from jfrail.core import limits
from jfrail.core.errors import ModelError
from jfrail.core.labels import prefix_of
from jfrail.core.parts import EDITION, Part, Scales
from jfrail.data.design import Design
from jfrail.data.design.joint import JointDesign
from jfrail.density import scaling
from jfrail.density.contrasts import contrasts_of
from jfrail.density.data import Data, data_of
from jfrail.density.effects.build import Levels, levels_of
from jfrail.density.effects.model import Effects
from jfrail.density.hazard import Hazard
from jfrail.density.likelihood import Likelihood, frailty_of, laid_out, room_of
from jfrail.density.link import Link
from jfrail.density.model_parameters import ModelParameters, normalised
from jfrail.density.moves import unknowns_of
from jfrail.density.moves.base import Unknowns
from jfrail.density.parameters.build import Contrasts, declare, declare_coef
from jfrail.density.parameters.map import Centring, ParameterMap, Strata
from jfrail.density.simulation import Cohort
from jfrail.density.target import ModelTarget
from jfrail.density.targets import posterior_target
from jfrail.density.terms import FixedEffects, Offset
from jfrail.density.transport.target import EffectsTarget
from jfrail.density.unlike_strata import unlike_strata_notes
from jfrail.effects.base import Structure
from jfrail.frailty.base import Frailty


class Bound:
    """What a model of one outcome and a model of several both supply."""

    design: Design | JointDesign
    frailty: Frailty
    given: Mapping[str, Any]
    """The user's priors, normalised."""
    edition: int
    """Of the default priors."""
    levels: Levels

    @property
    def outcomes(self) -> Mapping[str, "BoundModel"]:
        """Each outcome as a model of its own, with a loading of 1. An only outcome is named ""."""
        raise NotImplementedError

    @property
    def hazards(self) -> tuple[Hazard, ...]:
        """They read the whole model's parameters."""
        raise NotImplementedError

    @property
    def notes(self) -> list[str]:
        """What the user should know of this model before reading any number from it."""
        raise NotImplementedError

    @property
    def only(self) -> "BoundModel":
        """Itself, for what needs a model of one outcome."""
        if "" not in self.outcomes:
            raise ModelError(
                "This is for a model of one outcome, and this one has several: "
                f"{', '.join(self.outcomes)}."
            )
        return self.outcomes[""]

    @property
    def effects(self) -> Effects:
        return self.levels.effects

    @cached_property
    def parameters(self) -> ModelParameters:
        return self._declared().under(self.given)

    @property
    def parameter_map(self) -> ParameterMap:
        return self.parameters.map

    @cached_property
    def all_data(self) -> tuple[Data, ...]:
        """For each outcome, laid out."""
        designs, count = self.design.outcomes.values(), len(self.design.clusters)
        data = [data_of(design.outcome, design.covariates) for design in designs]
        pairs = zip(self.hazards, data, strict=True)
        rooms = [room_of(own, frailty_of(hazard, self.frailty), count) for hazard, own in pairs]
        return laid_out(self.hazards, self.frailty, data, rooms)

    @cached_property
    def likelihood(self) -> Likelihood:
        return Likelihood(self.hazards, self.frailty, self.all_data)

    @property
    def cluster_slots(self) -> np.ndarray:
        """Where each cluster is in the likelihood's `per_slot`."""
        return self.all_data[0].layout.slots

    @property
    def target(self) -> ModelTarget | EffectsTarget:
        return posterior_target(self.parameters, self.all_data, self.likelihood)

    def known_loading(self, outcome: str) -> float | None:
        """None if it is estimated."""
        if isinstance(given := self.given.get(f"{outcome}.loading"), np.ndarray):
            return float(given.item())
        return self.hazards[list(self.outcomes).index(outcome)].fixed_loading

    def with_design(self, design: Any) -> Self:
        """The very same model, priors included, of other rows."""
        return replace(self, design=design)  # type: ignore[type-var]

    def with_outcomes(self, outcomes: Mapping[str, "BoundModel"]) -> "Bound":
        """With these in place of its `outcomes`. They have the same clusters."""
        return outcomes[""]

    def with_given(self, given: Mapping[str, Any]) -> Self:
        return replace(self, given=given)  # type: ignore[type-var]

    def _loading(self, outcome: str) -> dict[str, Part]:
        return {}

    def _declared(self) -> ModelParameters:
        declared, centrings, contrasts = [], {}, {}
        parts, unknowns = dict[str, Part](), list[Unknowns]()
        for name, own in self.outcomes.items():
            prefix, design = prefix_of(name), own.design
            strata = None if design.strata is None else list(design.strata)
            own_parts = {f"{prefix}baseline": own.baseline} | self._loading(name)
            declared.append(declare_coef(f"{prefix}coef", design.coef_names, self.edition))
            declared += declare(own_parts, strata, own.scales, self.edition)
            coef_unit = np.asarray(own.link.coef_unit(own.scales) / own.spread)
            centrings[prefix] = Centring(own.scales, own.centre, coef_unit, own.strata)
            if own.contrasts is not None:
                terms = np.zeros(len(own.spread), int)
                for code, term in enumerate(design.terms):
                    terms[list(term.coefs)] = code
                contrasts[f"{prefix}coef"] = Contrasts(own.contrasts, list(terms))
            # The last outcome's come first: a move's coordinates shift all that lies after its own.
            unknowns[:0] = [kind(part, design, prefix) for kind, part in unknowns_of(own.baseline)]
            parts |= own_parts
        first = next(iter(self.outcomes.values()))
        shared = {"frailty": self.frailty, "effects": self.effects}
        declared += declare(shared, None, first.scales, self.edition)
        unknowns += [kind(part, first.design) for kind, part in unknowns_of(self.frailty)]
        blank = ParameterMap((), parts | shared, centrings, self.edition)
        return ModelParameters(declared, blank, contrasts, unknowns)


@dataclass(frozen=True)
class BoundModel(Bound):
    """`replace(bound, design=...)` is the very same model, priors included, of other rows."""

    design: Design
    frailty: Frailty
    baseline: Baseline
    link: Link
    given: Mapping[str, Any]
    scales: Scales
    centre: np.ndarray
    """What is taken off the covariates; zeros where that would change the model."""
    spread: np.ndarray
    edition: int = EDITION
    """The first has neither of the fields below."""
    contrasts: np.ndarray | None = None
    strata: Strata | None = None
    levels: Levels = field(default_factory=Levels)

    @property
    def parts(self) -> dict[str, Part]:
        return {"baseline": self.baseline, "frailty": self.frailty}

    @property
    def outcomes(self) -> Mapping[str, "BoundModel"]:
        return {"": self}

    @property
    def hazards(self) -> tuple[Hazard, ...]:
        return (self.hazard,)

    @cached_property
    def hazard(self) -> Hazard:
        strata = 1 if self.design.strata is None else len(self.design.strata)
        terms = (FixedEffects(self.centre), Offset(), *self.effects.terms)
        return Hazard(self.baseline, self.link, terms, strata, self.scales)

    @property
    def data(self) -> Data:
        return self.all_data[0]

    @property
    def cohort(self) -> Cohort:
        data = data_of(self.design.outcome, self.design.covariates)
        return Cohort(self.hazard, self.frailty, data, len(self.design.clusters))

    @property
    def notes(self) -> list[str]:
        notes = list(self.design.notes)
        if len(self.design.clusters) == 1 and not self.frailty.is_constant:
            notes.append(
                "There is only one cluster, so the data say nothing about the frailty and its "
                "parameters will repeat their priors. Check the cluster column, or use "
                "frailty='none'."
            )
        if not self.frailty.is_constant:
            notes += self.design.frailty_notes
        distance = np.abs(self.design.covariates.x.mean(axis=0) - self.centre) / self.spread
        for name in np.array(self.design.coef_names, object)[distance > 20]:
            notes.append(
                f"The covariate {name} lies far from 0, and in this model the baseline is the "
                "hazard at 0, so the fit rests on a long extrapolation. Subtract a typical "
                "value from each variable in it, as I(age - 50) does from age."
            )
        return notes + [note for own in self.parameters.unknowns for note in own.notes(self.design)]


def check_cluster_sizes(design: Design | JointDesign, frailty: Frailty) -> None:
    events = sum(
        np.bincount(own.covariates.cluster, own.outcome.total_events, len(design.clusters))
        for own in design.outcomes.values()
    )
    assert isinstance(events, np.ndarray)
    largest, label = int(events.max()), design.clusters[int(events.argmax())]
    limits.check(limits.CLUSTER_EVENTS, largest, f"Cluster {label}")
    if largest > frailty.largest_cluster:
        raise ModelError(
            f"Cluster {label} has {largest:,} events, and {frailty.name} frailty takes at "
            f"most {frailty.largest_cluster:,} in one cluster; use gamma or lognormal frailty."
        )


def bind(
    design: Design,
    frailty: Frailty,
    baseline: Baseline,
    link: Link,
    given: Mapping[str, Any] | None,
    edition: int = EDITION,
    structures: Mapping[str, Structure] | None = None,
) -> BoundModel:
    """Check that the parts, priors and data suit one another. Nothing is compiled."""
    given = normalised(given)
    check_cluster_sizes(design, frailty)
    bound = scaled(design, frailty, baseline, link, given, edition, structures or {})
    # Building these is what refuses a prior or a combination.
    _ = bound.parameters, bound.data
    return bound


def scaled(
    design: Design,
    frailty: Frailty,
    baseline: Baseline,
    link: Link,
    given: Mapping[str, Any],
    edition: int,
    structures: Mapping[str, Structure],
) -> BoundModel:
    """One outcome, with all that its parts and default priors take from its data."""
    if design.outcome.origin is not None and len(frailty.knots):
        raise ModelError(
            "Dynamic frailty changes with the time since 0, and Gaps() restarts the clock. Write "
            "Surv(start, stop, event), or use a frailty that does not change."
        )
    design, levels = levels_of(design, structures, link, not frailty.is_constant)
    timeline = scaling.timeline_of(design.outcome)
    asked, origin = baseline, timeline.first if edition > 1 else 0.0
    baseline = asked.bind(timeline._replace(origin=origin))
    if notes := [n for n in unlike_strata_notes(design, asked, baseline) if n not in design.notes]:
        design = replace(design, notes=(*design.notes, *notes))
    log_weight = design.covariates.offset if link.is_proportional else 0.0
    is_centred = link.is_proportional and any(p.multiplier for p in baseline.parameters.values())
    # The first edition of the defaults pooled the strata, and gave each column its own prior.
    stratum = design.covariates.stratum * (edition > 1)
    weights = scaling.row_weights(design.outcome, stratum)
    centre, spread = scaling.centre_and_spread(design.covariates.x, weights)
    scales, own = scaling.scales_of(design.outcome, stratum, log_weight, timeline.observed[-1])
    contrasts = contrasts_of(design, spread, weights) if edition > 1 else None
    strata = None
    if stratum.any() and not any(kind.pools_strata for kind, _ in unknowns_of(baseline)):
        strata = Strata(
            own, scaling.stratum_centres(design.covariates, centre, weights) * is_centred
        )
    centre = centre if is_centred else np.zeros_like(centre)
    return BoundModel(
        design,
        frailty,
        baseline,
        link,
        given,
        scales,
        centre,
        spread,
        edition,
        contrasts,
        strata,
        levels,
    )
