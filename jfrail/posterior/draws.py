"""Sample a model, and hold what came of it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from jfrail.core import limits
from jfrail.core.errors import ModelError
from jfrail.density.bound import Bound, BoundModel
from jfrail.density.evaluate import why_not_finite
from jfrail.density.identity import fingerprint
from jfrail.density.joint import as_if_alone
from jfrail.sampling import run
from jfrail.sampling.checkpoint import Checkpoint
from jfrail.sampling.options import Options

EXTERNAL = "external"
"""The sampler of draws that came from elsewhere."""


@dataclass(frozen=True)
class Posterior:
    model: Bound
    options: Options
    centred: dict[str, np.ndarray]
    """Centred parameters, shaped (chain, draw, ...): what likelihoods and families take."""
    statistics: dict[str, np.ndarray]
    report: dict[str, Any]

    @property
    def bound(self) -> BoundModel:
        """The model, for what needs it to have one outcome."""
        return self.model.only

    def of_outcome(self, name: str) -> "Posterior":
        """One outcome's draws, under the names that they would have alone.

        Its model has lost the loading and the other outcomes' data. So it answers for coefficients,
        the baseline and the hazard at W = 1, but not for what involves the frailty.
        """
        if not name:
            return self
        own = self.model.outcomes[name]
        centred = as_if_alone(self.centred, name, own)
        return replace(self, model=own, centred=centred, report=self.report | {"priors/": {}})

    @cached_property
    def draws(self) -> dict[str, np.ndarray]:
        """The user's parameters."""
        return self.model.parameters.to_user(self.centred)

    @property
    def pooled(self) -> dict[str, np.ndarray]:
        """Centred parameters with all chains on one leading axis."""
        count = self.options.chains * self.options.draws
        return {key: value.reshape(count, *value.shape[2:]) for key, value in self.centred.items()}


def sample(bound: Bound, options: Options, checkpoint: Checkpoint | None = None) -> Posterior:
    limits.check(limits.TOTAL_DRAWS, options.chains * options.draws, "The run")
    _, target = bound.parameters.free_size, bound.target
    if checkpoint and checkpoint.path:
        checkpoint.claim(fingerprint(bound, options))
    try:
        return Posterior(bound, options, *run.sample(target, options, checkpoint))
    except run.NoFiniteStart:
        raise ModelError(why_not_finite(bound)) from None
