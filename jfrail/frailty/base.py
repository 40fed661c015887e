"""What a frailty family supplies."""

from typing import ClassVar

from jax import Array
from jaxtyping import Float, Int

from jfrail.parts import Params, Part


class Frailty(Part):
    """The law of the factor W that the members of a cluster share.

    A family declares `name` and `parameters`, and writes `log_moment`. `params` holds one
    scalar for each parameter, under its short name. Every method is pure JAX.
    """

    has_density: ClassVar[bool] = False
    """Whether `log_density` exists. Box-Cox links and many censored intervals need it."""
    is_constant: ClassVar[bool] = False
    """Whether W is 1 for everyone."""

    def log_moment(
        self,
        params: Params,
        d: Int[Array, " cluster"],
        s: Float[Array, " cluster"],
        max_events: int,
    ) -> Float[Array, " cluster"]:
        """m(d, s) = log E[W^d exp(-sW)], for clusters with d events and cumulative hazard s.

        `max_events` is a plain integer that no d exceeds. Padding has d = 0 and s = 0, where
        the value must be 0 and every gradient finite.
        """
        raise NotImplementedError

    def sample(self, key: Array, params: Params, shape: tuple[int, ...]) -> Array:
        """Draws of W. Needed only to simulate."""
        raise NotImplementedError

    def log_density(self, params: Params, log_w: Array) -> Array:
        """The log density of log W (not of W), elementwise."""
        raise NotImplementedError
