"""Puts questions to a posterior, a bounded number of subjects at a time."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from jfrail.core.parts import draw_count
from jfrail.data.design import Covariates, Outcome
from jfrail.density.bound import BoundModel
from jfrail.density.hazard import Hazard
from jfrail.density.integrators import Integrator
from jfrail.density.likelihood import integrators_for
from jfrail.frailty.base import Frailty
from jfrail.posterior.draws import Posterior
from jfrail.posterior.prediction.laws import (
    Drawn,
    GivenValue,
    KnownCluster,
    Law,
    NewCluster,
)
from jfrail.posterior.prediction.mixtures import AtRisk
from jfrail.posterior.prediction.offsets import SPREAD, Offsets, with_own_levels
from jfrail.posterior.prediction.questions import STOP, Question, answer
from jfrail.posterior.prediction.threads import in_threads, put, runs_of_draws

Draws = Float[np.ndarray, "query draw"]
Source = Literal["marginal", "cluster", "drawn"] | float
"""Where W comes from. For "cluster" and "drawn", a subject in cluster -1 is marginal.

Those two also condition on each of its levels that is not -1. Any other normal effects are
integrated out, as all are for "marginal". A number puts them at 0.
"""
Evaluation = Callable[[Frailty, Law, dict[str, np.ndarray], np.ndarray], list[np.ndarray]]
"""From a family, a law, some draws and some queries: arrays shaped (draw, query, ...)."""

_MOST_QUERIES = 512
_MOST_VALUES = 2**21
_BLOCK_CLUSTERS = 500
_FEWEST_CLUSTERS = 16
_MANY_ROWS = 2**13
_RETRIED_DRAWS = 16


class Answer(NamedTuple):
    log_survival: Draws
    log_mean: Draws


def distinct(covariates: Covariates, *more: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One row of each kind, in order of cluster, and which of those each row is."""
    key = [covariates.cluster, covariates.stratum, covariates.offset, covariates.x, *more]
    key += [own for own in (covariates.level, covariates.z) if own is not None]
    _, first, kind = np.unique(np.column_stack(key), axis=0, return_index=True, return_inverse=True)
    return first, kind.ravel()


def chunks(count: int, size: int) -> Iterator[np.ndarray]:
    for first in range(0, count, size):
        yield np.arange(first, min(first + size, count))


class Predictor:
    """`outcome` replaces the data that clusters are conditioned on; `most_draws` thins evenly."""

    def __init__(
        self,
        posterior: Posterior,
        source: Source,
        outcome: Outcome | None = None,
        most_draws: int | None = None,
    ) -> None:
        self.model = bound = posterior.model
        effects = bound.effects
        is_plain = bound.frailty.is_constant and not effects.terms
        self.source = 1.0 if is_plain and isinstance(source, str) else source
        self.seed, self.threads = posterior.options.seed, posterior.options.threads
        pooled = posterior.pooled
        total = draw_count(pooled)
        self.draw_count = min(total, most_draws or total)
        kept = np.arange(self.draw_count) * total // self.draw_count
        thinned = kept if self.draw_count < total else slice(None)
        self.draws = {name: value[thinned] for name, value in pooled.items()}
        self.draws |= {"draw": kept, "place": np.arange(self.draw_count)}
        self.chunk = max(1, min(_MOST_QUERIES, _MOST_VALUES // self.draw_count))
        self._design = (
            bound.design if outcome is None else replace(bound.only.design, outcome=outcome)
        )
        self._integrators: dict[int, tuple[Integrator, dict[str, np.ndarray]]] = {}
        self._slots = np.zeros(len(bound.design.clusters) + 1, np.int32)
        self._families = [*getattr(bound.frailty, "_shortcuts", list)(), bound.frailty]
        self._offsets = None
        if effects.terms and isinstance(source, str):
            self._offsets = Offsets(effects, self.draws, conditions=source != "marginal")

    @property
    def bound(self) -> BoundModel:
        """Its laws serve several outcomes, but `ask` needs a model of one."""
        return self.model.only

    @cached_property
    def _hazard(self) -> Hazard:
        return self.bound.hazard.without_effects()

    def ask(
        self,
        question: Question,
        subjects: Covariates,
        start: np.ndarray | float,
        stop: np.ndarray,
        partner: tuple[Covariates, np.ndarray] | None = None,
    ) -> Answer:
        """`stop` is shaped (query,) or (query, draw). A partner in the cluster survives as well."""
        count, hazard = len(subjects.cluster), self._hazard
        starts = np.broadcast_to(start, count).astype(float) if np.any(start) else None
        members = [(subjects, starts, stop if stop.ndim == 1 else stop[:, 0])]
        if partner is not None:
            members.append((partner[0], None, partner[1]))

        def evaluate(frailty: Frailty, law: Law, draws: dict[str, Any], rows: np.ndarray) -> Any:
            if stop.ndim > 1:
                draws = draws | {STOP: stop[rows[None], draws["place"][:, None]]}
            if self._offsets is not None:
                own = [member[0].take(rows) for member in members]
                draws = draws | self._offsets.of(own, draws["place"])
            stretches = [self._stretch(*member, rows) for member in members]
            slot = self.slots(subjects.cluster[rows])
            return answer(frailty, law, draws, slot, hazard, stretches, question=question)

        logs = [np.empty((count, self.draw_count)) for _ in range(1 + (question != "survival"))]
        for law, rows in self.batches(subjects.cluster):
            self.fill(logs, evaluate, law, rows)
        return Answer(logs[0], logs[1] if len(logs) > 1 else np.broadcast_to(0.0, logs[0].shape))

    def apart_from_levels(self, subjects: Covariates) -> tuple["Predictor", Draws | float]:
        """A predictor with the subjects' normal effects at 0, and the variance of the new ones."""
        if self._offsets is None:
            return self, 0.0
        plain = copy.copy(self)
        plain._offsets = None
        spread = self._offsets.of([subjects], self.draws["place"]).get(SPREAD)
        return plain, 0.0 if spread is None else spread.T**2

    def pieces(self, cluster: np.ndarray, size: int | None = None) -> Iterator[np.ndarray]:
        """The places of queries that share a law, a chunk at a time."""
        block = self._block_of(cluster)
        order = np.argsort(block, kind="stable")
        for places in np.split(order, np.flatnonzero(np.diff(block[order])) + 1):
            yield from (places[chunk] for chunk in chunks(len(places), size or self.chunk))

    def batches(self, cluster: np.ndarray) -> Iterator[tuple[Law, np.ndarray]]:
        """Each of those pieces, with its law."""
        for rows in self.pieces(cluster):
            yield self._law(int(self._block_of(cluster[rows[:1]])[0])), rows

    def slots(self, cluster: np.ndarray) -> np.ndarray:
        """Where the laws that `batches` has given hold these clusters."""
        return self._slots[cluster]

    def fill(
        self, arrays: list[np.ndarray], evaluate: Evaluation, law: Law, rows: np.ndarray
    ) -> None:
        """Sets these rows of the arrays. What a family's shortcut leaves NaN goes to the next."""

        def found(frailty: Frailty, draws: Any, rows: np.ndarray) -> list[np.ndarray]:
            padded = np.pad(rows, (0, self._padded(len(rows)) - len(rows)), mode="edge")
            large = self.model.effects.keys
            own = {name: value[draws] for name, value in self.draws.items() if name not in large}
            own |= {key: self.draws[key][draws][:, kept] for key, kept in law.levels.items()}
            return evaluate(frailty, law.under(frailty), own, padded)

        def first(draws: slice) -> None:
            for into, values in zip(arrays, found(self._families[0], draws, rows), strict=True):
                put(into[..., draws], rows, values, np.arange(len(rows)))

        def again(frailty: Frailty, rows: np.ndarray, draws: np.ndarray) -> None:
            padded = np.pad(draws, (0, _RETRIED_DRAWS - len(draws)), mode="edge")
            for into, values in zip(arrays, found(frailty, padded, rows), strict=True):
                cells = np.ix_(rows, *map(np.arange, into.shape[1:-1]), draws)
                new = np.moveaxis(values[: len(draws), : len(rows)], 0, -1)
                into[cells] = np.where(np.isnan(into[cells]), new, into[cells])

        in_threads(first, runs_of_draws(self.draw_count), self.threads)
        for frailty in self._families[1:]:
            gaps = [np.isnan(into[rows]).reshape(len(rows), -1, self.draw_count) for into in arrays]
            failed = np.hstack(gaps)
            rows, draws = rows[failed.any(axis=(1, 2))], np.flatnonzero(failed.any(axis=(0, 1)))
            if not len(rows):
                break
            runs = (draws[chunk] for chunk in chunks(len(draws), _RETRIED_DRAWS))
            in_threads(partial(again, frailty, rows), runs, self.threads)

    def _padded(self, count: int) -> int:
        # Where each query takes a quadrature, idle ones soon cost more than another compilation.
        is_multiplied = all(hazard.is_multiplied for hazard in self.model.hazards)
        costly = len(self.model.frailty.knots) or not is_multiplied
        size, growth = (8, 2) if costly else (32 if self._offsets is None else 8, 4)
        while size < count:
            size *= growth
        return min(size, self.chunk)

    def _block_of(self, cluster: np.ndarray) -> np.ndarray:
        if self.source not in ("cluster", "drawn") or self.model.frailty.is_constant:
            return np.full(len(cluster), -1)
        return np.where(cluster < 0, -1, self._blocks[cluster])

    @cached_property
    def _blocks(self) -> np.ndarray:
        """Each cluster's block: a run of those that one integrator takes.

        So asking about a few does not cost them all. Blocks are set by the data alone.
        """
        count, pairs = (
            len(self._design.clusters),
            zip(self.model.hazards, self._design.outcomes.values(), strict=True),
        )
        hazards, designs = zip(*(own for own in pairs if own[0].shares_frailty), strict=True)
        cluster = np.concatenate([own.covariates.cluster for own in designs])
        bracketed = np.concatenate([own.outcome.bracketed for own in designs])
        intervals = np.bincount(cluster, bracketed, count).astype(int)
        kinds = integrators_for(hazards, self.model.frailty, intervals)
        if self.source == "drawn" or len(cluster) <= _MANY_ROWS:
            return kinds * count + np.arange(count) // _BLOCK_CLUSTERS
        # Each chunk of queries works through its whole block, so blocks get as many rows as that
        # has queries. With fewer rows in all, compiling for their various shapes would cost more.
        reached = np.append(0, np.cumsum(np.bincount(cluster, minlength=count)))
        firsts = [0]
        while firsts[-1] < count:
            past = np.searchsorted(reached, reached[firsts[-1]] + _MOST_QUERIES, "right") - 1
            firsts.append(max(int(past), firsts[-1] + _FEWEST_CLUSTERS))
        return kinds * count + np.searchsorted(firsts[1:], np.arange(count), "right")

    def _law(self, block: int) -> Law:
        if not isinstance(self.source, str):
            return GivenValue(self.source)
        if block < 0:
            return GivenValue(1.0) if self.model.frailty.is_constant else NewCluster()
        if block not in self._integrators:
            members = np.flatnonzero(self._blocks == block)
            own, levels = (
                self.model.with_design(self._design.of_clusters(members)),
                dict[str, np.ndarray](),
            )
            if len(own.outcomes) == 1:
                own, levels = with_own_levels(own.only)
            else:
                levels = {term.key: np.arange(term.count) for term in own.effects.terms}
            self._slots[members] = own.cluster_slots
            self._integrators[block] = own.likelihood.integrators[0], levels
        integrator, levels = self._integrators[block]
        if self.source == "cluster":
            return KnownCluster(integrator).replace(levels=levels)
        seed = np.random.SeedSequence([self.seed, block]).generate_state(1)[0]
        return Drawn(integrator, np.asarray(seed)).replace(levels=levels)

    def _stretch(
        self, subjects: Covariates, start: np.ndarray | None, stop: np.ndarray, rows: np.ndarray
    ) -> AtRisk:
        starts = None if start is None else start[rows]
        return AtRisk(self._hazard.rows(subjects.take(rows)), starts, stop[rows].astype(float))
