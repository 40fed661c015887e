"""The courses of subjects at every draw, with new levels and populations averaged over."""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jfrail.core.errors import ModelError
from jfrail.core.parts import draw_count
from jfrail.data.design.states import States
from jfrail.density.bound import Bound
from jfrail.posterior.draws import Posterior
from jfrail.posterior.prediction.multistate.hazards import SHIFT, Subject
from jfrail.posterior.prediction.multistate.knowledge import Knowledge
from jfrail.posterior.prediction.multistate.rules import MOST_NODES
from jfrail.posterior.prediction.multistate.solver import WAITS, Course, Plan, Solved, solve
from jfrail.posterior.prediction.multistate.starts import Starts
from jfrail.posterior.prediction.offsets import roots_of
from jfrail.posterior.prediction.predictor import Source
from jfrail.posterior.prediction.threads import in_threads, runs_of_draws

COSTLY_DRAWS = 1000
"""The most that are used where clocks restart or the frailty is dynamic."""
# Extrapolation leaves a few hundredths of what halving the cells changed.
_MOST_DOUBT = 1.5e-3
_FINENESS = (1, 2, 4)
_SCORE_REACH = 4.8


class View(NamedTuple):
    """The states as one question sees them."""

    states: States
    first: int | None = None
    """An outcome that moves nobody, but whose first event is here taken to end follow-up."""
    counted: int | None = None


def restarting(model: Bound) -> tuple[bool, ...]:
    designs = model.design.outcomes.values()
    return tuple(own.outcome.origin is not None for own in designs)


class Forecast:
    def __init__(
        self, posterior: Posterior, source: Source, starts: Starts, is_costly: bool
    ) -> None:
        self.model, self.starts, self.threads = posterior.model, starts, posterior.options.threads
        self.source = 1.0 if self.model.frailty.is_constant else source
        self.integrates_effects = isinstance(source, str)
        total = draw_count(draws := posterior.pooled)
        self.draw_count = min(total, COSTLY_DRAWS if is_costly else total)
        if self.draw_count < total:
            kept = np.arange(self.draw_count) * total // self.draw_count
            draws = {name: value[kept] for name, value in draws.items()}
        self.knowledge = Knowledge(self.model, starts.design, draws, starts.cluster)
        self.doubt = 0.0
        """The most that was left in any answer."""
        effects = self.model.effects
        roots = roots_of(effects, draws) if effects.terms else []
        self._roots = {term.group: root for term, root in zip(effects.terms, roots, strict=True)}

    def course(self, view: View, rows: dict[int, float], waits: np.ndarray) -> Course:
        """Of a subject picked from the rows with these chances, `waits` after its `given`.

        `waits` is shaped (time,) or (draw, time).
        """
        waits = np.broadcast_to(waits, (self.draw_count, waits.shape[-1]))
        return _pooled(itertools.chain(*(self._parts(view, *own, waits) for own in rows.items())))

    def _parts(
        self, view: View, row: int, share: float, waits: np.ndarray
    ) -> Iterator[tuple[Course, np.ndarray]]:
        starts, knowledge = self.starts, self.knowledge
        cluster = int(starts.cluster[row]) if isinstance(self.source, str) else -1
        seen = knowledge.of(cluster)
        plan = self.plan(view, row, int(seen.events.sum()))
        begin = 0.0 if plan.is_late else starts.given[row]
        covariates = [own.take(np.array([row])) for own in starts.covariates]
        subject = Subject(
            tuple(own.rows(x) for own, x in zip(knowledge.hazards, covariates, strict=True)),
            np.asarray(begin),
            starts.age[row] * (not plan.is_late),
            np.asarray(starts.given[row] - begin),
            seen.events,
            np.log(1.0 if isinstance(self.source, str) else self.source),
        )
        # Round numbers of times share a compilation.
        count = waits.shape[1]
        padded = np.pad(waits, ((0, 0), (0, -count % 4)), mode="edge")
        draws = knowledge.draws | seen.draws | {WAITS: padded + subject.wait}
        known = np.hstack([knowledge.known_offset(k, x) for k, x in enumerate(covariates)])
        for shift, log_weight in self._new_levels(plan, covariates):
            found = self._solved(plan, subject, draws | {SHIFT: known + shift})
            course = Course(*(own[:, :count] for own in found.course))
            yield course, math.log(share) + log_weight + found.log_chance

    def plan(self, view: View, row: int, events: int = 0) -> Plan:
        starts, frailty, hazards = self.starts, self.model.frailty, self.model.hazards
        among, restarts = int(starts.state[row]), restarting(self.model)
        most = max(16, 1 << (events + 3).bit_length())
        plan = Plan(view.states, among, among, (), view.counted, restarts, "known", most, 1, False)
        if not starts.has_history and starts.given[row] > 0:
            # What happened before `given` is unknown, and is then summed over from time 0.
            is_several = len(hazards) > 1
            if among or (is_several and plan.counted in plan.renewed):
                plan = plan._replace(start=0, is_late=True)
            else:
                plan = plan._replace(quiet=tuple(plan.exits(0) if is_several else [0]))
        if not isinstance(self.source, str):
            return plan
        is_plain = all(
            own.link.is_proportional and own.fixed_loading is not None for own in hazards
        )
        is_direct = not plan.renewed and not any(map(plan.exits, plan.reached[1:]))
        if starts.cluster[row] >= 0 and not self.knowledge.has_summary:
            return plan._replace(route="nodes", nodes=self._node_count())
        if is_plain and is_direct:
            return plan._replace(route="moments")
        if frailty.has_density:
            return plan._replace(route="density", nodes=self._node_count())
        if len(frailty.knots):
            raise ModelError(
                "Under dynamic frailty a prediction can follow a subject to its next transition "
                "only, and here a second can follow. Use a shared frailty, such as 'gamma'."
            )
        return plan._replace(route="transform", nodes=64)

    def _node_count(self) -> int:
        """A large loading sharpens survival in log W, and a negative one makes small W matter."""
        loadings = (np.mean(own.loading(self.knowledge.draws)) for own in self.model.hazards)
        return 20 if all(-0.2 < loading < 1.5 for loading in loadings) else MOST_NODES

    def _solved(self, plan: Plan, subject: Subject, draws: dict[str, Any]) -> Solved:
        """On finer cells for as long as halving them still changes the answer."""
        frailty = self.model.frailty

        def of_run(fineness: int, run: slice) -> Solved:
            own = {name: value[run] for name, value in draws.items()}
            finer, found = plan._replace(fineness=fineness), None
            for family in [*getattr(frailty, "_shortcuts", list)(), frailty]:
                found = solve(family, self.knowledge.hazards, subject, own, plan=finer)
                if not np.isnan(found.course.rate).any() and not np.isnan(found.doubt).any():
                    break
            return found  # type: ignore[return-value]

        runs = runs_of_draws(self.draw_count)
        places = np.concatenate([np.arange(run.start, run.stop) for run in runs])
        once = np.unique(places, return_index=True)[1]
        for fineness in _FINENESS:
            parts = in_threads(lambda run, own=fineness: of_run(own, run), runs, self.threads)  # type: ignore[misc]
            found = jax.tree.map(lambda *own: np.concatenate(own)[once], *parts)
            if (doubt := np.nan_to_num(found.doubt).mean()) <= _MOST_DOUBT:
                break
        self.doubt = max(self.doubt, doubt)
        return found

    def _new_levels(self, plan: Plan, covariates: list[Any]) -> Iterator[tuple[Any, float]]:
        """Shifts of each outcome's log hazard, shaped (draw, outcome), and their log weights."""
        groups: dict[str, tuple[np.ndarray, list[int]]] = {}
        for k, (own, x) in enumerate(zip(self.model.outcomes.values(), covariates, strict=True)):
            for term in own.effects.terms if self.integrates_effects and k in plan.outcomes else ():
                if x.level[0, term.index] < 0:
                    variance = np.sum((term.design(x)[:, 0] @ self._roots[term.group]) ** 2, axis=1)
                    groups.setdefault(term.group, (variance, []))[1].append(k)
        # Groups that the same outcomes name add up to one normal offset.
        offsets: dict[tuple[int, ...], Any] = {}
        for variance, outcomes in groups.values():
            offsets[tuple(outcomes)] = offsets.get(tuple(outcomes), 0.0) + variance
        if len(offsets) > 2:
            raise ModelError(
                f"New levels of {', '.join(groups)} move the outcomes in {len(offsets)} separate "
                "ways, and at most 2 can be integrated out. Condition on some, as in "
                f"frailty=[{next(iter(groups))!r}], or give a number to put them all at 0."
            )
        rules = []
        for own_outcomes, variance in offsets.items():
            sd, mask = np.sqrt(variance), np.isin(np.arange(len(covariates)), own_outcomes)
            # The trapezoid rule. A count gives weight to high levels, and so must reach further.
            wide = np.quantile(sd, 0.99)
            step = 1 / math.hypot(1 / 1.2, wide / 0.8)
            top = _SCORE_REACH + wide * (plan.counted is not None)
            scores = step * np.arange(-int(_SCORE_REACH / step), int(top / step) + 1)
            rules.append([(x * sd[:, None] * mask[None], -(x**2) / 2) for x in scores])
        total = sum(np.logaddexp.reduce([weight for _, weight in rule]) for rule in rules)
        for nodes in itertools.product(*rules):
            yield sum(shift for shift, _ in nodes), sum(weight for _, weight in nodes) - total


def _pooled(parts: Iterable[tuple[Course, np.ndarray]]) -> Course:
    """The mean of courses with these log weights at each draw, which may all be tiny."""
    parts = iter(parts)
    mean, log_total = next(parts)
    for course, log_weight in parts:
        is_first = ~(log_total > -np.inf)
        log_total = np.logaddexp(
            np.where(is_first, -np.inf, log_total), np.fmax(log_weight, -np.inf)
        )
        share = np.exp(log_weight - log_total)[:, None, None]
        mean = Course(
            *(
                np.where(
                    is_first[:, None, None],
                    new,
                    np.where(share > 0, old * (1 - share) + new * share, old),
                )
                for old, new in zip(mean, course, strict=True)
            )
        )
    return mean
