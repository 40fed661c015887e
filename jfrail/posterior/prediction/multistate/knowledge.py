"""What a cluster's data, of all its outcomes, say of its frailty at each draw."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfrail.core.arrays import added
from jfrail.core.compiling import program
from jfrail.core.errors import ModelError
from jfrail.core.parts import Params, draw_count
from jfrail.data.design import Covariates, Design
from jfrail.data.design.joint import JointDesign
from jfrail.density.bound import Bound
from jfrail.density.data import data_of
from jfrail.density.hazard import Hazard, Rows
from jfrail.density.integrators.base import LaidOut
from jfrail.density.integrators.quadrature import Quadrature
from jfrail.density.layout import grouped
from jfrail.density.likelihood import room_of
from jfrail.density.scaling import event_times
from jfrail.posterior.prediction.multistate.hazards import EXPOSURE, LOG_W, LOG_WEIGHT
from jfrail.posterior.prediction.offsets import KNOWN, Offsets
from jfrail.posterior.prediction.predictor import chunks

# Every cluster's rows go through one compiled shape.
_ROWS_AT_ONCE = 16
_CLUSTERS_AT_ONCE = 8


class Seen(NamedTuple):
    events: np.ndarray
    """By outcome and period."""
    draws: dict[str, np.ndarray]


@program
def _exposures(hazard: Hazard, knots: Array, rows: Rows, times: Array, draws: Params) -> Array:
    def at_draw(params: Params) -> Array:
        own = rows._replace(columns=(rows.columns[0], rows.columns[1] + params[KNOWN]))
        log_w = jnp.zeros((times.shape[1], len(knots) + 1))
        return hazard.by_period(params, own, knots, times[0], times[1], log_w).sum(axis=0)

    return jax.lax.map(at_draw, draws)


@program
def _nodes(integrator: Quadrature, draws: Params) -> tuple[Array, Array]:
    return jax.lax.map(integrator.nodes, draws)


class Knowledge:
    """`design` has the fitted rows, or a history. `asked` are the clusters that will be."""

    def __init__(
        self, model: Bound, design: Design | JointDesign, draws: Params, asked: np.ndarray
    ) -> None:
        self.model, self.designs, self.all_draws = model, list(design.outcomes.values()), draws
        self.design, self.asked = design, np.unique(asked[asked >= 0])
        self.draws = {key: own for key, own in draws.items() if key not in model.effects.keys}
        self.hazards = tuple(own.without_effects() for own in model.hazards)
        """Less their normal effects, which reach them as offsets."""
        self.offsets = [
            Offsets(own.effects, draws, conditions=True) if own.effects.terms else None
            for own in model.outcomes.values()
        ]
        self._sharing = [k for k, own in enumerate(model.hazards) if own.shares_frailty]
        self._block: tuple[int, Any] = -1, None

    def known_offset(self, outcome: int, covariates: Covariates) -> np.ndarray:
        """Shaped (draw, row): the effects of the levels that are not -1."""
        places, offsets = np.arange(draw_count(self.draws)), self.offsets[outcome]
        found = None if offsets is None else offsets.of([covariates], places).get(KNOWN)
        return np.zeros((len(places), len(covariates.offset))) if found is None else found[:, 0]

    @property
    def has_summary(self) -> bool:
        """Whether events and exposures say it all."""
        return all(
            self.hazards[k].link.is_proportional and not self.designs[k].outcome.bracketed.any()
            for k in self._sharing
        )

    def of(self, cluster: int) -> Seen:
        """A cluster of -1 has no data."""
        knots = np.asarray(self.model.frailty.knots, float)
        events = np.zeros((len(self.designs), len(knots) + 1), int)
        exposure = np.zeros((draw_count(self.draws), *events.shape))
        if cluster >= 0 and not self.has_summary:
            return Seen(events, {EXPOSURE: exposure} | self._placed(cluster))
        for k in self._sharing if cluster >= 0 else ():
            rows = np.flatnonzero(self.designs[k].covariates.cluster == cluster)
            outcome = self.designs[k].outcome.take(rows)
            np.add.at(events[k], np.searchsorted(knots, event_times(outcome)), outcome.total_events)
            late = outcome.entry > 0
            start = np.append(outcome.start, np.zeros(late.sum()))
            times = np.stack([start, np.append(outcome.stop, outcome.entry[late])])
            rows = np.append(rows, rows[late])
            for chunk in chunks(len(rows), _ROWS_AT_ONCE):
                own = self.designs[k].covariates.take(np.resize(rows[chunk], _ROWS_AT_ONCE))
                padded = np.pad(times[:, chunk], ((0, 0), (0, _ROWS_AT_ONCE - len(chunk))))
                hazard, draws = self.hazards[k], self.draws | {KNOWN: self.known_offset(k, own)}
                exposure[:, k] += _exposures(hazard, knots, hazard.rows(own), padded, draws)
        return Seen(events, {EXPOSURE: exposure})

    def _placed(self, cluster: int) -> dict[str, np.ndarray]:
        block, place = divmod(int(np.searchsorted(self.asked, cluster)), _CLUSTERS_AT_ONCE)
        known, found = self._block
        if known != block:
            members = self.asked[block * _CLUSTERS_AT_ONCE :][:_CLUSTERS_AT_ONCE]
            integrator, slots = self._integrator(members.tolist())
            found = [values[:, slots] for values in _nodes(integrator, self.all_draws)]
            self._block = block, found
        return {LOG_W: found[0][:, place], LOG_WEIGHT: found[1][:, place]}

    def _integrator(self, members: Sequence[int]) -> tuple[Quadrature, np.ndarray]:
        frailty, count = self.model.frailty, len(members)
        if not frailty.has_density:
            raise ModelError(
                "To condition this prediction on interval-censored events needs a frailty with a "
                f"density, which {frailty.name!r} lacks. Use gamma, inverse_gaussian or lognormal."
            )
        designs = [own.of_clusters(np.array(members)) for own in self.designs]
        held = [k for k in self._sharing if len(designs[k].outcome.stop)] or self._sharing
        data = [data_of(designs[k].outcome, designs[k].covariates) for k in held]
        rooms = [room_of(own, frailty, count) for own in data]
        events, outcomes = added(room.events for room in rooms), []
        for k, own, room in zip(held, data, rooms, strict=True):
            everyone = np.ones(count, bool)
            group, slots = grouped(Quadrature, everyone, own.cluster, room._replace(events=events))
            outcomes.append(LaidOut(self.model.hazards[k], own, group))
        return Quadrature(frailty, outcomes), slots
