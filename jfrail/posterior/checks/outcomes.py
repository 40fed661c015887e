"""The outcome that a check is about, and its hazard given the frailties that all outcomes imply."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float

from jfrail.core.compiling import program
from jfrail.core.errors import JfrailError, warn
from jfrail.core.parts import Params
from jfrail.data.design import Design, Outcome
from jfrail.density.bound import Bound, BoundModel
from jfrail.frailty.base import Frailty
from jfrail.posterior.draws import Posterior
from jfrail.posterior.prediction.laws import Drawn, GivenValue, Known, Law
from jfrail.posterior.prediction.offsets import Offsets
from jfrail.posterior.prediction.predictor import Predictor, Source
from jfrail.posterior.prediction.request import checked_outcome

_MOST_VALUES = 2**23
_FEWEST_DRAWS, _MOST_DRAWS, _MOST_JOINT_DRAWS = 200, 1000, 500
_BLOCK = 512


@program
def _paths(frailty: Frailty, law: Drawn, draws: Params, slot: Array) -> list[Array]:
    return [jax.lax.map(lambda params: law.path(frailty, params, slot), draws)]


def _of_clusters(
    slots: np.ndarray, frailty: Frailty, law: Law, draws: Params, rows: np.ndarray
) -> list[np.ndarray]:
    return _paths(frailty, law, draws, slots[rows])


class Checks:
    """What all the checks of one fit share."""

    def __init__(self, posterior: Posterior) -> None:
        self.posterior, designs = posterior, posterior.model.design.outcomes
        most = _MOST_DRAWS if len(designs) == 1 else _MOST_JOINT_DRAWS
        rows = max(len(own.table) for own in designs.values())
        self.most_draws = int(np.clip(_MOST_VALUES // rows, _FEWEST_DRAWS, most))

    @cached_property
    def frailties(self) -> Float[np.ndarray, "cluster period draw"]:
        """Drawn once, since the curves need the same in every outcome, and a loading is costly."""
        model = self.posterior.model
        drawn, count = (
            Predictor(self.posterior, "drawn", None, self.most_draws),
            len(model.design.clusters),
        )
        values = np.empty((count, len(model.frailty.knots) + 1, drawn.draw_count))
        for law, clusters in drawn.batches(np.arange(count)):
            own = np.empty_like(values[clusters])
            evaluate = partial(_of_clusters, drawn.slots(clusters))
            drawn.fill([own], evaluate, law, np.arange(len(clusters)))
            values[clusters] = own
        return values

    def for_each(self, outcome: Any, check: Callable[["Checked"], pd.DataFrame]) -> pd.DataFrame:
        """The outcomes' tables, under a column `outcome`. One that fails spares the others."""
        names = chosen(self.posterior.model, outcome)
        if names == [""]:
            return check(Checked(self))
        tables, refusals = {}, {}
        for name in names:
            try:
                tables[name] = check(Checked(self, name))
            except JfrailError as error:
                refusals[name] = error
        for name, refusal in refusals.items():
            if not tables:
                raise type(refusal)(f"{name}: {refusal}") from None
            warn(f"The outcome {name!r} is left out. {refusal}")
        return pd.concat(tables, names=["outcome"]).reset_index("outcome").reset_index(drop=True)


class Checked(NamedTuple):
    checks: Checks
    name: str = ""
    """A model's only outcome has none."""

    @property
    def bound(self) -> BoundModel:
        return self.checks.posterior.model.outcomes[self.name]

    @property
    def design(self) -> Design:
        return self.bound.design

    def predictor(
        self, source: Source, most_draws: int | None = None, known: Outcome | None = None
    ) -> Predictor:
        """With several outcomes, the draws are always those of `Checks.frailties`."""
        if not self.name:
            return Predictor(self.checks.posterior, source, known, most_draws)
        assert known is None and source != "marginal", "That needs the other outcomes' hazards."
        return _OfOutcome(self, source)


def chosen(model: Bound, outcome: Any) -> list[str]:
    """The name of the outcome that the user asked for, or those of all."""
    names = list(model.outcomes)
    return names if (place := checked_outcome(names, outcome)) is None else [names[place]]


class _Listed(Known):
    def __init__(self, values: Float[np.ndarray, "slot period draw"]) -> None:
        self.values: Any = values

    def path(self, frailty: Frailty, params: Params, slot: Array) -> Array:
        return self.values[:, :, params["place"]][slot]


class _OfOutcome(Predictor):
    """It answers for the cumulative hazard of one of several outcomes, its loading included."""

    def __init__(self, checked: Checked, source: Source) -> None:
        super().__init__(checked.checks.posterior, source, most_draws=checked.checks.most_draws)
        self._checked, effects = checked, checked.bound.effects
        hazard = self.model.hazards[list(self.model.outcomes).index(checked.name)]
        if not hazard.shares_frailty or self.model.frailty.is_constant or self.source == 1:
            self.source, hazard = 1.0, hazard.replace(fixed_loading=1.0)
        # Only the outcome's own normal effects reach its queries, as offsets.
        self._hazard, self._offsets = hazard.without_effects(), None
        if effects.terms and isinstance(source, str):
            self._offsets = Offsets(effects, self.draws, conditions=True)

    @property
    def bound(self) -> BoundModel:
        return self._checked.bound

    def slots(self, cluster: np.ndarray) -> np.ndarray:
        return cluster % _BLOCK

    def _block_of(self, cluster: np.ndarray) -> np.ndarray:
        return np.zeros_like(cluster) if self.source == 1 else cluster // _BLOCK

    def _law(self, block: int) -> Law:
        if self.source == 1:
            return GivenValue(1.0)
        values = self._checked.checks.frailties[block * _BLOCK :][:_BLOCK]
        return _Listed(np.pad(values, ((0, _BLOCK - len(values)), (0, 0), (0, 0))))
