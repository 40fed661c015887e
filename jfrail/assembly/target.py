"""A model's posterior, as the sampler sees it."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jfrail.likelihood import Likelihood
from jfrail.parameters.space import Space
from jfrail.sampling.target import Hidden, Target


class Density(Target):
    """The posterior of the position, or with terms switched off, what `map` and `mle` climb."""

    def __init__(
        self, space: Space, likelihood: Likelihood, prior: bool = True, jacobian: bool = True
    ) -> None:
        self.space, self.likelihood = space, likelihood
        # Data rather than settings, so that all three share one compilation.
        self.switches = np.array([prior, jacobian])

    def logdensity(self, position: Array, hidden: Hidden) -> Array:
        params, log_prior, log_jacobian = self.space.forward(position)
        return (
            self.likelihood.total(params | hidden)
            + jnp.where(self.switches[0], log_prior, 0.0)
            + jnp.where(self.switches[1], log_jacobian, 0.0)
        )

    def start(self) -> tuple[Array, Hidden]:
        return self.space.start(), {}

    def record(self, position: Array, hidden: Hidden) -> dict[str, Array]:
        return self.space.forward(position)[0] | hidden
