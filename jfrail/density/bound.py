"""Everything that defines one model of one data set."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from jfrail.baseline.base import Baseline
from jfrail.core import limits
from jfrail.core.errors import ModelError
from jfrail.core.parts import EDITION, Part, Scales
from jfrail.data.design import Design
from jfrail.density import scaling
from jfrail.density.contrasts import contrasts_of
from jfrail.density.data import Data, data_of
from jfrail.density.effects.build import Levels, levels_of
from jfrail.density.effects.model import Effects
from jfrail.density.hazard import Hazard
from jfrail.density.likelihood import Likelihood, laid_out, room_of
from jfrail.density.link import Link
from jfrail.density.model_parameters import ModelParameters, normalised
from jfrail.density.moves import unknowns_of
from jfrail.density.parameters.build import Contrasts, declare
from jfrail.density.parameters.map import ParameterMap, Strata
from jfrail.density.simulation import Cohort
from jfrail.density.target import ModelTarget
from jfrail.density.targets import posterior_target
from jfrail.density.terms import FixedEffects, Offset
from jfrail.density.transport.target import EffectsTarget
from jfrail.density.unlike_strata import unlike_strata_notes
from jfrail.effects.base import Structure
from jfrail.frailty.base import Frailty


@dataclass(frozen=True)
class BoundModel:
    """`replace(bound, design=...)` is the very same model, priors included, of other rows."""

    design: Design
    frailty: Frailty
    baseline: Baseline
    link: Link
    given: Mapping[str, Any]
    """The user's priors, normalised."""
    scales: Scales
    centre: np.ndarray
    """What is taken off the covariates; zeros where that would change the model."""
    spread: np.ndarray
    edition: int = EDITION
    """Of the default priors. The first has neither of the fields below."""
    contrasts: np.ndarray | None = None
    strata: Strata | None = None
    levels: Levels = field(default_factory=Levels)

    @property
    def parts(self) -> dict[str, Part]:
        return {"baseline": self.baseline, "frailty": self.frailty}

    @property
    def effects(self) -> Effects:
        return self.levels.effects

    @cached_property
    def parameters(self) -> ModelParameters:
        design, parts = self.design, self.parts | {"effects": self.effects}
        strata = None if design.strata is None else list(design.strata)
        declared = list(declare(parts, design.coef_names, strata, self.scales, self.edition))
        coef_unit = np.asarray(self.link.coef_unit(self.scales) / self.spread)
        blank = ParameterMap(
            (), parts, self.scales, self.centre, coef_unit, self.strata, self.edition
        )
        terms = np.zeros(len(self.spread), int)
        for code, term in enumerate(design.terms):
            terms[list(term.coefs)] = code
        contrasts = None if self.contrasts is None else Contrasts(self.contrasts, list(terms))
        unknowns = [kind(part, design) for kind, part in unknowns_of(*parts.values())]
        return ModelParameters(declared, blank, contrasts, unknowns).under(self.given)

    @property
    def parameter_map(self) -> ParameterMap:
        return self.parameters.map

    @cached_property
    def hazard(self) -> Hazard:
        strata = 1 if self.design.strata is None else len(self.design.strata)
        terms = (FixedEffects(self.centre), Offset(), *self.effects.terms)
        return Hazard(self.baseline, self.link, terms, strata, self.scales)

    @cached_property
    def data(self) -> Data:
        data = data_of(self.design.outcome, self.design.covariates)
        room = room_of(data, self.frailty, len(self.design.clusters))
        return laid_out(self.hazard, self.frailty, data, room)

    @cached_property
    def likelihood(self) -> Likelihood:
        return Likelihood(self.hazard, self.frailty, self.data)

    @property
    def cluster_slots(self) -> np.ndarray:
        """Where each cluster is in the likelihood's `per_slot`."""
        return self.data.layout.slots

    @property
    def cohort(self) -> Cohort:
        data = data_of(self.design.outcome, self.design.covariates)
        return Cohort(self.hazard, self.frailty, data, len(self.design.clusters))

    @property
    def target(self) -> ModelTarget | EffectsTarget:
        return posterior_target(self.parameters, self.data, self.likelihood)

    @property
    def notes(self) -> list[str]:
        """What the user should know of this model before reading any number from it."""
        notes = list(self.design.notes)
        if len(self.design.clusters) == 1 and not self.frailty.is_constant:
            notes.append(
                "There is only one cluster, so the data say nothing about the frailty and its "
                "parameters will repeat their priors. Check the cluster column, or use "
                "frailty='none'."
            )
        distance = np.abs(self.design.covariates.x.mean(axis=0) - self.centre) / self.spread
        for name in np.array(self.design.coef_names, object)[distance > 20]:
            notes.append(
                f"The covariate {name} lies far from 0, and in this model the baseline is the "
                "hazard at 0, so the fit rests on a long extrapolation. Subtract a typical "
                "value from each variable in it, as I(age - 50) does from age."
            )
        return notes + [note for own in self.parameters.unknowns for note in own.notes(self.design)]


def _check_cluster_sizes(design: Design, frailty: Frailty) -> None:
    events = np.bincount(design.covariates.cluster, design.outcome.total_events)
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
    _check_cluster_sizes(design, frailty)
    design, levels = levels_of(design, structures or {}, link, not frailty.is_constant)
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
    bound = BoundModel(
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
    # Building these is what refuses a prior or a combination.
    _ = bound.parameters, bound.data
    return bound
