"""The compiled averages over W from which every prediction and check is made."""

from collections.abc import Sequence
from typing import Literal

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jfrail.core.compiling import program
from jfrail.core.parts import Params
from jfrail.core.special import unit_gauss
from jfrail.density.hazard import Hazard
from jfrail.density.terms import Offset
from jfrail.frailty.base import Frailty
from jfrail.posterior.prediction.laws import Law
from jfrail.posterior.prediction.mixtures import AtRisk, Mixture, mixture_of
from jfrail.posterior.prediction.new_levels import InNewLevels, log_pair_survival
from jfrail.posterior.prediction.offsets import APART, KNOWN, SPREAD

Question = Literal[
    "survival", "hazard", "squared_hazard", "count", "survivor_count", "further", "lifetime"
]
"""What is averaged over a stretch (start, stop], and among which survivors.

survival: nothing, among those who survive the stretch.
hazard, squared_hazard: that at the stop, among those who survive the stretch.
count: the stretch's cumulative hazard, among all.
survivor_count: the same, among those who survive (0, start].
further: the chance of surviving the stretch, among those who survive (0, start].
lifetime: the time alive in the stretch, among those who survive (0, start].
"""

STOP = "stop"

_ORDERS = {"hazard": 1, "squared_hazard": 2}
_PANEL_POINTS = 8
# The first panel in time, as a share of the stretch or of a typical time. The next ones double.
_FIRST_PANEL = 2.0**-10


@program
def answer(
    frailty: Frailty,
    law: Law,
    draws: Params,
    slot: Array,
    hazard: Hazard,
    members: Sequence[AtRisk],
    *,
    question: Question,
) -> list[Float[Array, "draw query"]]:
    """The log chance of the survival, and the log average if there is one.

    The draws may hold a `STOP` for the first member, where that differs between them, and
    what `Offsets` gives for any normal effects.
    """

    def at_draw(params: Params) -> tuple[Array, ...]:
        own = InNewLevels(law, params[SPREAD]) if SPREAD in params else law
        mixture = mixture_of(hazard, frailty, params, own, slot)
        stretches = [members[0]._replace(stop=params.get(STOP, members[0].stop)), *members[1:]]
        if KNOWN in params:
            stretches = _shifted(hazard, stretches, params[KNOWN])
        if APART in params:
            assert question == "survival", "Only survival is averaged over unlike offsets."
            return (
                log_pair_survival(
                    lambda by: mixture.log_survival(_shifted(hazard, stretches, by)), params[APART]
                ),
            )
        if question == "survival":
            return (mixture.log_survival(stretches),)
        if question in _ORDERS:
            return mixture.log_hazard(stretches, _ORDERS[question])
        (of,) = stretches
        before = None if of.start is None or question == "count" else of.before
        if question in ("count", "survivor_count"):
            return mixture.log_count(of, before)
        log_alive = jnp.zeros_like(of.stop) if before is None else mixture.log_survival([before])
        average = _log_lifetime if question == "lifetime" else Mixture.log_survival_since
        return log_alive, average(mixture, of, log_alive)

    return list(jax.lax.map(at_draw, draws))


def _shifted(
    hazard: Hazard, members: Sequence[AtRisk], by: Float[Array, "member query"]
) -> list[AtRisk]:
    place, shifted = [type(term) for term in hazard.terms].index(Offset), []
    for member, more in zip(members, by, strict=True):
        columns = list(member.rows.columns)
        columns[place] = columns[place] + more
        shifted.append(member._replace(rows=member.rows._replace(columns=tuple(columns))))
    return shifted


def _log_lifetime(mixture: Mixture, of: AtRisk, log_alive: Array) -> Array:
    """Integrates survival over panels that end wherever the hazard jumps."""
    zeros, hazard = jnp.zeros_like(of.stop), mixture.hazard
    start = zeros if of.start is None else of.start
    jumps = (jnp.full(1, jnp.inf), mixture.frailty.knots, hazard.breaks(mixture.params, of.rows))
    edges = jnp.hstack([zeros[:, None] + jnp.atleast_2d(t) for t in jumps if t is not None])
    first = _FIRST_PANEL * jnp.minimum(of.stop - start, hazard.typical_time)
    points, weights = map(jnp.asarray, unit_gauss(_PANEL_POINTS))

    def alive(t: Array) -> Array:
        return jnp.exp(mixture.log_survival_since(of._replace(stop=t), log_alive))

    def add_panel(state: tuple[Array, Array]) -> tuple[Array, Array]:
        lower, total = state
        jump = jnp.min(jnp.where(edges > lower[:, None], edges, jnp.inf), axis=1)
        upper = jnp.maximum(lower + jnp.maximum(lower - start, first), lower * (1 + 1e-12))
        upper = jnp.minimum(jnp.minimum(upper, jump), of.stop)
        upper = jnp.where(upper > lower, upper, of.stop)
        heights = jax.lax.map(alive, lower[None] + (upper - lower)[None] * points[:, None])
        return upper, total + (upper - lower) * jnp.sum(weights[:, None] * heights, axis=0)

    _, total = jax.lax.while_loop(lambda s: jnp.any(s[0] < of.stop), add_panel, (start, zeros))
    return jnp.log(total)
