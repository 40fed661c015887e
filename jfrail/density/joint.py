"""Several outcomes that share one frailty, each through a power of it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from jfrail.baseline.base import Baseline
from jfrail.core.errors import ModelError
from jfrail.core.labels import prefix_of, split_outcome, whole_name
from jfrail.core.parts import EDITION, REAL, Parameter, Part, Prior
from jfrail.data.design import Design
from jfrail.data.design.joint import JointDesign
from jfrail.density.bound import Bound, BoundModel, bind, check_cluster_sizes, scaled
from jfrail.density.effects.build import Levels, joined_levels
from jfrail.density.hazard import Hazard
from jfrail.density.link import Link
from jfrail.density.model_parameters import ModelParameters, normalised
from jfrail.effects.base import Structure
from jfrail.frailty.base import Frailty

LOADING = Prior("Normal", (0.0, 2.0))


class Loading(Part):
    def __init__(self, is_free: bool) -> None:
        self.is_free = is_free

    @property
    def parameters(self) -> dict[str, Parameter]:  # type: ignore[override]
        return {"loading": Parameter(REAL, LOADING if self.is_free else 1.0, start=0.5)}


def as_if_alone(values: Mapping[str, Any], name: str, outcome: BoundModel) -> dict[str, Any]:
    """The priors or parameters that an outcome would have on its own, under their names there."""
    # In full, since one group's name may open another's, as centre does centre.death.
    effects = {*outcome.effects.keys, *(f"effects.{key}" for key in outcome.effects.parameters)}
    return {
        short: value
        for key, value in values.items()
        for prefix, short in [split_outcome(key)]
        if (prefix == prefix_of(name) and short != "loading")
        or key.startswith("frailty.")
        or whole_name(key) in effects
    }


@dataclass(frozen=True)
class JointModel(Bound):
    design: JointDesign
    frailty: Frailty
    given: Mapping[str, Any]
    alone: Mapping[str, BoundModel]
    """What each outcome took from the data that the model was first made for."""
    edition: int = EDITION

    @cached_property
    def outcomes(self) -> Mapping[str, BoundModel]:
        return {
            name: replace(
                own, design=self.design.outcomes[name], given=as_if_alone(self.given, name, own)
            )
            for name, own in self.alone.items()
        }

    @cached_property
    def levels(self) -> Levels:  # type: ignore[override]
        return joined_levels([own.levels for own in self.alone.values()])

    @cached_property
    def hazards(self) -> tuple[Hazard, ...]:
        return tuple(
            own.hazard.replace(prefix=prefix_of(name), fixed_loading=self._fixed_loading(name))
            for name, own in self.outcomes.items()
        )

    @property
    def notes(self) -> list[str]:
        whose: dict[str, list[str]] = {}
        for name, own in self.outcomes.items():
            for note in own.with_design(replace(own.design, notes=())).notes:
                whose.setdefault(note, []).append(name)
        return [
            *self.design.notes,
            *(f"{', '.join(names)}: {note}" for note, names in whose.items()),
            *self._identification_notes(),
        ]

    def _identification_notes(self) -> Iterator[str]:
        shown = self.parameters.shown.items()
        is_estimated = any(key.startswith("frailty.") and own.free.any() for key, own in shown)
        if is_estimated and self.design.allows_one_event_per_cluster:
            yield (
                "The outcomes compete and each cluster is one subject, so no cluster can have two "
                "events. Only the baselines' shapes and the covariates then identify the frailty's "
                "variance. Unless you trust those, pass frailty='none' (in the command, --frailty "
                "none), or name groups of several subjects in cluster()."
            )

    def with_outcomes(self, outcomes: Mapping[str, BoundModel]) -> Bound:
        designs = {name: own.design for name, own in outcomes.items()}
        return replace(self, design=replace(self.design, outcomes=designs), alone=outcomes)

    def _is_free_by_default(self, name: str) -> bool:
        is_first = name == next(iter(self.alone))
        return name in self.design.terminal and not (is_first or self.frailty.is_constant)

    def _fixed_loading(self, name: str) -> float | None:
        if (prior := self.given.get(f"{name}.loading")) is None:
            return None if self._is_free_by_default(name) else 1.0
        is_plain = isinstance(prior, np.ndarray) and prior.size == 1 and prior.item() in (0, 1)
        return float(prior.item()) if is_plain else None

    def _loading(self, outcome: str) -> dict[str, Part]:
        return {outcome: Loading(self._is_free_by_default(outcome))}

    def _declared(self) -> ModelParameters:
        fixed = ((f"{own.prefix}loading", own.fixed_loading) for own in self.hazards)
        known = tuple((key, value) for key, value in fixed if value is not None)
        return super()._declared().replace(fixed_loadings=known)


def check_loadings(model: JointModel) -> None:
    frailty = model.frailty
    for place, hazard in enumerate(model.hazards):
        key = f"{hazard.prefix}loading"
        if hazard.fixed_loading == 1:
            continue
        if not place:
            raise ModelError(
                f"{key} is 1, since the first outcome sets the scale of the frailty. Give the "
                "prior to another outcome's loading, or put another outcome first."
            )
        if not hazard.shares_frailty:
            continue
        fixing = f"priors={{{key!r}: 1}} (in the command, --prior {key}=1)"
        if frailty.is_constant:
            raise ModelError(f"With no frailty {key} has nothing to act on. Leave its prior out.")
        if not frailty.has_density or len(frailty.knots):
            raise ModelError(
                "A loading other than 0 or 1 needs a frailty with a density, which "
                f"{frailty.name!r} lacks. Fix it with {fixing}, or use gamma, inverse_gaussian, "
                "lognormal, log_t or log_skew_t."
            )
        if not hazard.link.is_normalised:
            raise ModelError(
                "constraint='truncate' bounds the frailty from below, which it would not do under "
                f"every loading. Use constraint='clip', or fix the loading with {fixing}."
            )


def bound_to(
    design: Design | JointDesign,
    frailty: Frailty,
    baselines: Mapping[str, Baseline],
    links: Mapping[str, Link],
    given: Mapping[str, Any] | None,
    edition: int = EDITION,
    structures: Mapping[str, Structure] | None = None,
) -> Bound:
    """`bind`, for one outcome or several. `baselines` and `links` go by the outcomes' names."""
    if isinstance(design, Design):
        return bind(design, frailty, baselines[""], links[""], given, edition, structures)
    check_cluster_sizes(design, frailty)
    alone = {
        name: scaled(own, frailty, baselines[name], links[name], {}, edition, structures or {})
        for name, own in design.outcomes.items()
    }
    outcomes, notes = {name: own.design for name, own in alone.items()}, list(design.notes)
    for name, own in outcomes.items():
        notes += [
            f"{name}: {note}" for note in own.notes if note not in design.outcomes[name].notes
        ]
    design = replace(design, outcomes=outcomes, notes=tuple(notes))
    model = JointModel(design, frailty, normalised(given), alone, edition)
    check_loadings(model)
    # Building these is what refuses a prior or a combination.
    _ = model.parameters, model.all_data
    return model
