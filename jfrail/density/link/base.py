"""What a link supplies."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jfrail.baseline.base import Baseline
from jfrail.core.parts import Params, Part, Scales
from jfrail.core.special import ceiling

# For a known W, the kink where a smooth hazard is clipped needs many nodes in time.
KNOWN_FRAILTY_NODES = 96
# Logs of time since a row's start, in typical times. A single quadrature rule from the start to
# a far time would step over a hazard that is clipped to 0 early on.
_MARCH = np.concatenate([[-600.0], np.arange(-6.0, 41.0)])

ByRow = Float[Array, " row"]
Spread = Callable[[Array], Array]


class Curve(Part):
    """For each row, a log hazard or a cumulative hazard, as a function of log W."""

    value: ByRow
    """At W = 1, under a proportional link."""

    def __call__(self, log_w: Array, spread: Spread = lambda values: values) -> Array:
        """At nodes on the last axis. `spread` takes values by cluster to values by row."""
        raise NotImplementedError

    def at(self, log_w: ByRow) -> ByRow:
        return self(log_w[:, None])[:, 0]

    def onset(self) -> ByRow | None:
        """The log W up to which the hazard is 0 throughout; None if it never is."""
        return None

    def kinks(self) -> list[ByRow]:
        """Values of log W at which the curve is not smooth; minus infinity for none."""
        return []


class Raised(Curve):
    """A curve in which W is raised to a power, its outcome's loading."""

    def __init__(self, curve: Curve, loading: Any) -> None:
        self.curve, self.loading = curve, jnp.asarray(loading, float)

    @property
    def value(self) -> ByRow:  # type: ignore[override]
        return self.curve.value

    @staticmethod
    def exponent(loading: Any, log_w: Array) -> Array:
        """log W^loading, where 0^0 is 1, kept from overflow."""
        log_w = jnp.where((loading == 0) & jnp.isinf(log_w), 0.0, log_w)
        return jnp.minimum(loading * log_w, ceiling(log_w))

    def __call__(self, log_w: Array, spread: Spread = lambda values: values) -> Array:
        return self.curve(self.exponent(self.loading, log_w), spread)


class Link(Part):
    """Each method works on rows. The baseline's `params` broadcast against them."""

    is_proportional: bool
    """Whether W and exp(eta) multiply the hazard."""
    scale: str
    """What the coefficients add to. They mean the same under links with the same scale."""
    is_normalised = True
    """Whether the likelihood is a density of the data, as criteria and calibration assume."""

    def simplest(self) -> "Link":
        """The link that computes this one."""
        return self

    def span(self, baseline: Baseline, start: Any, stop: Any) -> Any:
        """What `cumulative` needs of the times (start, stop]. A start of None is 0."""
        raise NotImplementedError

    def log_hazard(self, log_baseline: ByRow, eta: ByRow) -> Curve:
        raise NotImplementedError

    def cumulative(
        self, baseline: Baseline, params: Params, span: Any, eta: ByRow, nodes: int
    ) -> Curve:
        """The hazard's integral, by so many `nodes` in time if it has no closed form."""
        raise NotImplementedError

    def floor(
        self, baseline: Baseline, params: Params, stratum: Any, eta: ByRow, horizon: Array
    ) -> ByRow | None:
        """The least log W that the prior allows, if it has one. `params` are by stratum."""
        return None

    def coef_unit(self, scales: Scales) -> Any:
        """The eta that, to first order, raises the log of a typical hazard by 1."""
        return 1.0

    def time_to_reach(
        self,
        baseline: Baseline,
        params: Params,
        start: ByRow,
        eta: ByRow,
        log_w: ByRow,
        target: ByRow,
        typical_time: Array,
    ) -> ByRow:
        """When the hazard from `start` adds up to `target`; infinite if it never does.

        It marches out in time until the target is passed, then bisects the last stride.
        """
        march = jnp.asarray(_MARCH)

        def at(log_time: Array) -> ByRow:
            return start + typical_time * jnp.exp(log_time)

        def step(count: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            # The target lies between `low` and `high`, and `left` of it remains at `low`.
            low, high, left = state
            stride = march[jnp.minimum(count + 1, len(march) - 1)]
            trial = jnp.where(jnp.isinf(high), stride, (low + high) / 2)
            span = self.span(baseline, jnp.where(low > march[0], at(low), start), at(trial))
            gained = self.cumulative(baseline, params, span, eta, KNOWN_FRAILTY_NODES).at(log_w)
            short = gained < left
            return (
                jnp.where(short, trial, low),
                jnp.where(short, high, trial),
                jnp.where(short, left - gained, left),
            )

        first = (jnp.full_like(target, march[0]), jnp.full_like(target, jnp.inf), target)
        return at(jax.lax.fori_loop(0, len(march) + 40, step, first)[1])
