"""Integrates any conditional likelihood over log W, on nodes that follow each cluster's peak."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jfrail.core.parts import Params
from jfrail.core.special import ceiling, clipped_log, unit_gauss
from jfrail.density.censoring import Nodes
from jfrail.density.integrators.search import Search, arcsinh, sinh_cosh
from jfrail.frailty.base import Frailty

_MOST_RANKED = 24
# However flat the peak, exp(-sW) cuts the integrand off within a few units of log W.
_WIDEST = 2.5
# In units of its spread, where a law of log W is cut into panels of its own.
_PRIOR_CUTS = (-30.0, -6.0, -1.5, 1.5, 6.0, 30.0)


class Panels(NamedTuple):
    """Panels meet at the peak and wherever the log integrand has fallen by one of `falls`."""

    falls: tuple[float, ...]
    points: int
    """Gauss-Legendre points in each panel."""
    search: Search = Search()


PRECISE = Panels(falls=(1.0, 4.0, 11.0, 26.0), points=12)
POSTERIOR = PRECISE._replace(points=8)
"""For a prediction, which needs fewer digits than a likelihood."""


class Integrand(NamedTuple):
    given: Any
    """A pytree that gives each cluster's log likelihood at values of log W; None for no data."""
    floor: Float[Array, " slot"]
    """The log W below which the likelihood is 0, or minus infinity."""
    kinks: Float[Array, "slot kink"]
    """Where it is not smooth in log W; minus infinity for none."""
    cap: Float[Array, " slot"] | None = None
    """The log W above which the likelihood is 0, as a negative loading can make it."""


class Terms(NamedTuple):
    """E[likelihood given W] is the sum of `weight * exp(log_integrand)`."""

    log_w: Nodes
    weight: Nodes
    log_integrand: Nodes

    def log_sum(self) -> Float[Array, " slot"]:
        highest = jax.lax.stop_gradient(jnp.max(self.log_integrand, axis=1))
        highest = jnp.where(jnp.isfinite(highest), highest, 0.0)
        scaled = jnp.exp(self.log_integrand - highest[:, None])
        return highest + jnp.log(jnp.sum(self.weight * scaled, axis=1))

    def logs(self) -> tuple[Nodes, Nodes]:
        return self.log_w, clipped_log(self.weight) + self.log_integrand


def weighted_nodes(
    integrand: Integrand, frailty: Frailty, params: Params, panels: Panels
) -> tuple[Nodes, Nodes]:
    """Nodes in log W, and log terms whose exponentials add up to E[likelihood given W]."""
    return terms_of(integrand, frailty, params, panels).logs()


def terms_of(integrand: Integrand, frailty: Frailty, params: Params, panels: Panels) -> Terms:
    def log_integrand(given: Any, params: Params, log_w: Nodes) -> Nodes:
        bounded = jnp.minimum(log_w, ceiling(log_w))
        return frailty.log_density(params, log_w) + (0.0 if given is None else given(bounded))

    # The integral does not depend on where smooth panels meet, so the search needs no gradient.
    # It does depend on the floor, and its curvature on the kinks: those keep theirs.
    fixed, fixed_params = jax.lax.stop_gradient((integrand, params))

    def probe(log_w: Nodes) -> Nodes:
        return log_integrand(fixed.given, fixed_params, log_w)

    centre, spread = frailty.log_w_scale(fixed_params)
    unit = jnp.minimum(spread, 1.0) if panels.search.is_scaled else 1.0
    cap = None if fixed.cap is None else fixed.cap[:, None]
    peak, height = panels.search.peak(probe, centre, unit, fixed.floor[:, None], cap)
    reach = panels.search.reach(probe, peak, unit, height, panels.falls)
    width = jnp.minimum(jnp.max(jnp.abs(reach[:, :2]), axis=1, keepdims=True), _WIDEST)
    cuts = jnp.concatenate([peak, peak + reach], axis=1)
    if frailty.has_heavy_tails:
        # Far from the data's peak, the law's own may still stand out as a second one.
        own = centre + spread * np.array([_PRIOR_CUTS])
        cuts = jnp.concatenate([cuts, own + jnp.zeros_like(peak)], axis=1)
    kinks = jnp.clip(integrand.kinks, cuts.min(1, keepdims=True), cuts.max(1, keepdims=True))
    cuts = _sorted(jnp.concatenate([cuts, kinks], axis=1))
    floor = jnp.minimum(integrand.floor, ceiling(cuts))[:, None]
    cuts = jnp.where(cuts < floor, floor, cuts)
    if integrand.cap is not None:
        cap = jnp.maximum(integrand.cap, -ceiling(cuts))[:, None]
        cuts = jnp.where(cuts > cap, cap, cuts)

    if frailty.has_heavy_tails:
        middle = jax.lax.stop_gradient(cuts[:, 1:] + cuts[:, :-1]) / 2
        nearer = jnp.hypot(middle - centre, spread) < jnp.hypot(middle - peak, width)
        peak, width = jnp.where(nearer, centre, peak), jnp.where(nearer, spread, width)
    log_w, weight = _gauss_legendre(cuts, peak, width, panels.points)
    values = log_integrand(integrand.given, params, log_w)
    return Terms(log_w, weight, jnp.where(weight <= 0, -jnp.inf, values))


def normalised(log_w: Nodes, log_terms: Nodes) -> tuple[Nodes, Nodes]:
    """The discrete posterior of log W. Nodes stay where W is a finite number."""
    return jnp.minimum(log_w, ceiling(log_w)), jax.nn.log_softmax(log_terms, axis=1)


def _sorted(cuts: Nodes) -> Nodes:
    """A few are placed by their ranks, which is quicker than a sort and its gradient's scatter."""
    if cuts.shape[1] > _MOST_RANKED:
        return jnp.sort(cuts, axis=1)
    order, own, other = np.arange(cuts.shape[1]), cuts[:, :, None], cuts[:, None]
    is_earlier = (order < order[:, None])[None]
    rank = jnp.sum(jnp.where(is_earlier, other <= own, other < own), axis=2)
    return jnp.sum(jnp.where(rank[:, None] == order[None, :, None], other, 0.0), axis=2)


def _gauss_legendre(cuts: Nodes, anchor: Nodes, width: Nodes, count: int) -> tuple[Nodes, Nodes]:
    """Gauss-Legendre in z between neighbouring cuts, where log W = anchor + width sinh z."""
    points, weights = (values[None, None] for values in unit_gauss(count))
    first, last = arcsinh((jnp.stack([cuts[:, :-1], cuts[:, 1:]]) - anchor[None]) / width[None])
    length = last - first
    sinh, cosh = sinh_cosh(first[..., None] + length[..., None] * points)
    log_w = anchor[..., None] + width[..., None] * sinh
    weight = (length * width)[..., None] * weights * cosh
    return log_w.reshape(len(cuts), -1), weight.reshape(len(cuts), -1)
