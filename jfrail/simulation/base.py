"""What the simulators of one outcome and of several have in common."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from jfrail.data.design import Outcome
from jfrail.simulation.censoring import Censoring, checked_share, dropout_rate
from jfrail.simulation.process import Centred

PILOT_SUBJECTS = 50_000
"""So many are simulated to set a dropout rate, which is then within about 0.005 of its target."""
TRUE_FRAILTY = "true_frailty"


class Drawn(NamedTuple):
    rows: np.ndarray
    """For each row of the outcome, the design's row that has its covariates."""
    outcome: Outcome
    log_w: np.ndarray
    """By cluster and period."""
    effects: Mapping[str, np.ndarray] = {}
    """By the design's rows."""

    def true_columns(self, cluster: np.ndarray) -> dict[str, np.ndarray]:
        """The frailties and the effects. `cluster` is by the design's rows."""
        effects = {name: values[self.rows] for name, values in self.effects.items()}
        with np.errstate(over="ignore"):
            periods = np.exp(self.log_w[cluster[self.rows]]).T
        if len(periods) == 1:
            return {TRUE_FRAILTY: periods[0]} | effects
        return {f"{TRUE_FRAILTY}_{place}": w for place, w in enumerate(periods, 1)} | effects


class Scheme:
    """A dataclass whose methods take centred parameters, and draw all their chance from `rng`."""

    censoring: Censoring

    def aimed(self, params: Centred, share: float | None) -> Self:
        """With dropout that censors this share of subjects on average, whatever the seed."""
        if (share := checked_share(share)) is None:
            return self
        rate = dropout_rate(np.concatenate([*self._pilot_waits(params)]), share, self._awaited)
        censoring = self.censoring._replace(dropout_rate=rate)
        return replace(self, censoring=censoring)  # type: ignore[type-var]

    @property
    def _awaited(self) -> str:
        """What a censored subject has not had."""
        return "event"

    def _pilot_waits(self, params: Centred) -> Iterator[np.ndarray]:
        """Times from subjects' starts until that, or infinity where it is not seen."""
        raise NotImplementedError
