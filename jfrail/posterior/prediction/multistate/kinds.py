"""Each kind of prediction, from the courses of subjects."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np

from jfrail.posterior.prediction import quantities
from jfrail.posterior.prediction.multistate.solver import Course
from jfrail.posterior.prediction.predictor import Draws

# Among fewer than this share of the subjects, a hazard would be mostly error.
_FEWEST_AT_RISK = 1e-7
_SHARES = np.concatenate([np.geomspace(1e-9, 1 / 32, 24, endpoint=False), np.arange(1, 33) / 32])


class Curves:
    """One subject, or one picked from a population. Each method gives draws shaped (time, draw).

    `at` gives the course at waits since `given`, and `alive` marks the states that have ways out.
    """

    def __init__(
        self,
        at: Callable[[np.ndarray], Course],
        source: tuple[int, ...],
        alive: np.ndarray,
        typical_time: float,
        draw_count: int,
    ) -> None:
        self._at, self.source, self.alive = at, source, alive
        self.typical_time, self.draw_count = typical_time, draw_count
        self._found: dict[bytes, Course] = {}

    def course(self, waits: np.ndarray) -> Course:
        """Kept, since one course answers for every state and every outcome that moves."""
        if (key := waits.tobytes()) not in self._found:
            self._found[key] = self._at(waits)
        return self._found[key]

    def state(self, place: int, waits: np.ndarray) -> Draws:
        present = np.maximum(self.course(waits).present, 0.0)
        return (present[..., place] / present.sum(axis=-1)).T

    def survival(self, _: int, waits: np.ndarray) -> Draws:
        return self.course(waits).present[..., self.alive].sum(axis=-1).clip(0.0, 1.0).T

    def restricted_mean(self, _: int, waits: np.ndarray) -> Draws:
        return self.course(waits).spent[..., self.alive].sum(axis=-1).T

    def recurrences(self, outcome: int, waits: np.ndarray) -> Draws:
        return np.maximum(self.course(waits).events[..., outcome].T, 0.0)

    def cumulative_incidence(self, outcome: int, waits: np.ndarray) -> Draws:
        return np.minimum(self.recurrences(outcome, waits), 1.0)

    def hazard(self, outcome: int, waits: np.ndarray) -> Draws:
        def at(_: np.ndarray, waits: np.ndarray) -> Draws:
            course = self.course(waits)
            rate = course.rate[..., outcome] / course.present[..., self.source[outcome]]
            return np.where(self._has_enough(course, outcome), rate, np.nan).T

        return quantities.with_limit_at_zero(at, waits, waits, self.typical_time)

    def cumulative_hazard(self, outcome: int, waits: np.ndarray) -> Draws:
        """Adds up events over time at risk in short stretches, and extrapolates to no length."""
        edges = np.unique(np.concatenate([[0.0], waits, waits.max() * _SHARES]))
        halved = np.interp(np.arange(2 * len(edges) - 1) / 2, np.arange(len(edges)), edges)
        course = self.course(halved)

        def summed(step: int) -> np.ndarray:
            events = np.diff(course.events[:, ::step, outcome])
            spent = np.diff(course.spent[:, ::step, self.source[outcome]])
            gains = np.where(events == 0, 0.0, events / spent * np.diff(halved[::step]))
            return np.pad(gains.cumsum(axis=1), ((0, 0), (1, 0)))

        total = (4 * summed(1)[:, ::2] - summed(2)) / 3
        total = np.where(self._has_enough(course, outcome)[:, ::2], total, np.nan)
        return total[:, np.searchsorted(edges, waits)].T

    def quantile(self, _: int, probabilities: np.ndarray) -> Draws:
        """As a wait."""

        def log_survival(_: np.ndarray, waits: Draws) -> Draws:
            present = self._at(waits.T).present
            return np.log1p(-present[..., ~self.alive].sum(axis=-1).clip(0.0, 1.0)).T

        subject: Any = SimpleNamespace(
            log_survival=log_survival,
            typical_time=self.typical_time,
            given=0.0,
            draw_count=self.draw_count,
        )
        return quantities.quantile(subject, probabilities, probabilities)

    def _has_enough(self, course: Course, outcome: int) -> np.ndarray:
        coming = self.alive & (np.arange(len(self.alive)) <= self.source[outcome])
        return course.present[..., coming].sum(axis=-1) > _FEWEST_AT_RISK
