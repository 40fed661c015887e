"""Normal effects for a simulated table. Once drawn, they are an offset like any other."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from jfrail.core.compiling import program
from jfrail.core.errors import ModelError
from jfrail.core.parts import Params
from jfrail.data.design.groupings import INTERCEPT
from jfrail.density.bound import BoundModel
from jfrail.density.effects.build import Levels
from jfrail.density.effects.term import NormalEffects

TRUE_EFFECT = "true_effect"
_POOL_SETS, _POOL_EFFECTS = 10_000, 1_000_000


@program
def _from_scores(term: NormalEffects, params: Params, scores: Array) -> Array:
    return jax.vmap(lambda own: term.from_scores(params, own))(scores)


def _sets(term: NormalEffects, params: Params, count: int, rng: np.random.Generator) -> np.ndarray:
    """So many draws, shaped (set, level, column); or the one set that `params` holds."""
    if term.key in params:
        return np.asarray(params[term.key])[None]
    law = {key: params[key] for key in map(term.name_of, term.parameters)}
    return np.asarray(_from_scores(term, law, rng.standard_normal((count, *term.shape))))


class DrawnEffects:
    """One set of effects for a table or, if `pooled`, many from which to take a population's."""

    def __init__(
        self, bound: BoundModel, params: Params, rng: np.random.Generator, pooled: bool = False
    ) -> None:
        self.bound, self.terms = bound, bound.effects.terms
        self.sets = [
            _sets(term, params, _pool_size(term) if pooled else 1, rng) for term in self.terms
        ]

    def by_row(self, units: np.ndarray | None = None, rng: Any = None) -> dict[str, np.ndarray]:
        """A column for each column of z. The rows of one of the `units` share a set."""
        level, columns = self.bound.design.covariates.level, {}
        for term, sets in zip(self.terms, self.sets, strict=True):
            assert level is not None
            chosen = 0 if units is None else rng.integers(len(sets), size=units.max() + 1)[units]
            for name, values in zip(
                term.columns, sets[chosen, level[:, term.index]].T, strict=True
            ):
                columns[f"{TRUE_EFFECT}_{term.group}" + f"[{name}]" * (name != INTERCEPT)] = values
        return columns


def _pool_size(term: NormalEffects) -> int:
    return int(np.clip(_POOL_EFFECTS // (term.count * len(term.columns)), 1, _POOL_SETS))


def given_effects(
    bound: BoundModel, params: Params, by_row: Mapping[str, np.ndarray]
) -> tuple[BoundModel, Params]:
    """The model with no normal effects whose offset holds these, and its parameters.

    Its programs do not depend on the number of levels, and so serve every table.
    """
    covariates = bound.design.covariates
    offset = covariates.offset + np.sum(covariates.z * np.column_stack([*by_row.values()]), axis=1)
    covariates = replace(covariates, offset=offset, level=None, z=None)
    design = replace(bound.design, covariates=covariates, groupings=())
    rest = {key: value for key, value in params.items() if not key.startswith("effects.")}
    return replace(bound, design=design, levels=Levels()), rest


def without_values(bound: BoundModel, params: Params) -> dict[str, Any]:
    """Less the effects themselves, but with the parameters of their law."""
    return {key: value for key, value in params.items() if key not in bound.effects.keys}


def refuse_values(bound: BoundModel, params: Any) -> None:
    for key in bound.effects.keys:
        if isinstance(params, Mapping) and key in params:
            raise ModelError(
                f"params holds {key}, but every data set of a design or a study has new effects, "
                "drawn from their sd. Leave it out. To simulate with effects that stay the same, "
                "use Model.simulate."
            )
