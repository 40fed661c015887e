"""Predictions and contrasts over states, with their options checked, as labelled tables."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jfrail.core.errors import DataError, ModelError, first_few, warn
from jfrail.core.parts import part_params
from jfrail.data.design.states import States
from jfrail.posterior.draws import Posterior
from jfrail.posterior.prediction import request
from jfrail.posterior.prediction.heterogeneity import has_no_mean
from jfrail.posterior.prediction.intervals import COLUMNS, tabulate
from jfrail.posterior.prediction.multistate import starts as reading
from jfrail.posterior.prediction.multistate.forecast import Forecast, View, restarting
from jfrail.posterior.prediction.multistate.history import from_history
from jfrail.posterior.prediction.multistate.kinds import Curves
from jfrail.posterior.prediction.multistate.rules import errors_of_mean
from jfrail.posterior.prediction.multistate.views import Line, lines_of
from jfrail.posterior.prediction.predictor import Draws
from jfrail.posterior.prediction.quantities import NEAR_ZERO

_MOST_DOUBT = 3e-3


class Options(NamedTuple):
    """As the user gave them."""

    times: Any
    kind: str
    frailty: Any
    outcome: Any
    given: Any
    state: Any
    history: Any
    average: bool
    level: float


class Answers:
    """For one table of subjects: a row of `labels` for each answer, and its draws."""

    def __init__(self, posterior: Posterior, newdata: Any, options: Options) -> None:
        model, self.kind = posterior.model, options.kind
        source, named = request.checked_conditions(model.design, options.frailty)
        given = None if options.given is None else request.checked_given(options.given)
        if options.history is None:
            starts = reading.from_rows(model, newdata, source, named, given or 0.0, options.state)
        elif options.state is not None:
            raise ModelError("A history says which state its subject is in, so leave state= out.")
        else:
            starts = from_history(model, options.history, newdata, source, named, given)
        self.column, self.lines = lines_of(model, self.kind, options.outcome, starts)
        _check_first_events(starts, self.lines)
        self.points = _checked_points(options, starts)
        asked = [line.name for line in self.lines if self.column == "outcome"]
        is_new = (starts.cluster < 0) | (starts.has_history & (starts.given == 0))
        if isinstance(source, str) and is_new.any():
            if self.kind == "recurrences":
                _check_mean(posterior, self.lines)
            if self.kind == "recurrences" or (self.kind == "hazard" and not self.points.all()):
                _warn_of_tails(posterior, asked, self.kind)
        is_costly = any(restarting(model)) or len(model.frailty.knots) > 0
        self.forecast = Forecast(posterior, source, starts, is_costly)
        self.typical_time = float(next(iter(model.outcomes.values())).scales.time)
        labels = pd.DataFrame({"row": starts.labels, "frailty": starts.frailty})
        labels = labels.assign(given=starts.given, last=reading.follow_up(model, starts, asked))
        first, self.kinds = starts.kinds()
        self.members = [{int(row): 1.0} for row in first]
        if options.average:
            labels = self._average(posterior, newdata, labels, first)
        self.labels = labels
        for row in first[np.unique(starts.state[first], return_index=True)[1]]:
            for line in self.lines:  # This refuses what is not built, before any other compiles.
                self.forecast.plan(line.view, row)

    def _average(
        self, posterior: Posterior, newdata: Any, labels: pd.DataFrame, first: np.ndarray
    ) -> pd.DataFrame:
        kept = np.arange(len(labels))
        if not self.forecast.starts.has_history:
            kept = request.population(next(iter(posterior.model.design.outcomes.values())), newdata)
        if labels["given"].nunique() > 1:
            raise ModelError(
                "The histories end at different times, and an average needs one. Pass given=."
            )
        shares = np.bincount(self.kinds[kept], minlength=len(first)) / len(kept)
        self.members = [{int(row): x for row, x in zip(first, shares, strict=True) if x}]
        self.kinds, labels = np.zeros(1, int), labels.iloc[kept]
        frailty = " and ".join(np.unique(labels["frailty"]))
        return labels.iloc[:1].assign(row="average", frailty=frailty, last=labels["last"].min())

    def draws(self, kind: int, near_zero: bool = False) -> Draws:
        """Of one kind of subject, for each line and then each point."""
        members, forecast = self.members[kind], self.forecast
        given = forecast.starts.given[next(iter(members))]
        points = self.points if self.kind == "quantile" else self.points - given
        if near_zero:
            points = np.where(points == 0, NEAR_ZERO[0] * self.typical_time, points)
        curves: dict[View, Curves] = {}
        for line in self.lines:
            states = line.view.states
            at = partial(forecast.course, line.view, members)
            own = Curves(at, states.source, _alive(states), self.typical_time, forecast.draw_count)
            curves.setdefault(line.view, own)
        found = [getattr(curves[x.view], self.kind)(x.place, points) for x in self.lines]
        return np.vstack(found) + given * (self.kind == "quantile")

    def table(
        self, draws_of: Callable[[int], Draws], kinds: np.ndarray, level: float
    ) -> pd.DataFrame:
        """`kinds` says which answer each row of `labels` has."""
        forecast, width = self.forecast, len(self.lines) * len(self.points)
        pieces = np.arange((kinds.max() + 1) * width).reshape(-1, width)
        has_effects = bool(forecast.model.effects.terms)
        threads = forecast.threads if len(pieces) > 2 else 1
        values = tabulate(
            lambda own: draws_of(own[0] // width), pieces, level, threads, has_effects
        )
        labels = self.labels.iloc[np.repeat(np.arange(len(kinds)), width)].reset_index(drop=True)
        axis = "probability" if self.kind == "quantile" else "time"
        table = pd.DataFrame({"row": labels["row"], axis: np.resize(self.points, len(labels))})
        if self.column:
            names = np.repeat([line.name for line in self.lines], len(self.points))
            table[self.column] = np.tile(names, len(kinds))
        table[COLUMNS] = values.reshape(-1, width, 3)[kinds].reshape(-1, 3)
        table = table.assign(kind=self.kind, frailty=labels["frailty"], given=labels["given"])
        reached = table["time" if axis == "time" else "mean"]
        return table.assign(extrapolated=reached > labels["last"])

    def warn_if_rough(self) -> None:
        if self.forecast.doubt > _MOST_DOUBT and self.kind != "quantile":
            warn(
                "The integrals over time had not settled on the finest grid, and may be off by "
                f"{self.forecast.doubt:.1g}. Ask for early times apart from much later ones."
            )


def _alive(states: States) -> np.ndarray:
    return np.isin(np.arange(len(states.names)), states.source)


def _checked_points(options: Options, starts: reading.Starts) -> np.ndarray:
    if options.kind == "quantile":
        return request.checked_probabilities(options.times)
    if options.given is not None or not starts.has_history:
        return request.checked_times(options.times, starts.given[0])
    times = request.checked_times(options.times)
    if (is_later := starts.given > times.min()).any():
        raise ModelError(
            f"The time {times.min():g} is before the end of the history of "
            f"{first_few(starts.labels[is_later])}, which is at {starts.given[is_later][0]:g}. "
            "Times count from 0: ask for later ones, or cut the histories with given=."
        )
    return times


def _check_first_events(starts: reading.Starts, lines: list[Line]) -> None:
    for line in lines:
        if starts.had is None or line.view.first is None:
            continue
        if (had := starts.had[:, line.view.first]).any():
            raise DataError(
                f"In the history, {first_few(starts.labels[had])} already had {line.name!r}, which "
                "happens only once. Leave out those subjects, or name another with outcome=."
            )


def _check_mean(posterior: Posterior, lines: list[Line]) -> None:
    hazards = posterior.model.hazards
    is_shared = any(hazards[line.place].shares_frailty for line in lines)
    if is_shared and has_no_mean(posterior):
        raise ModelError(
            f"Under {posterior.model.frailty.name} frailty W has no mean, so a new cluster's "
            "expected recurrences may be infinite. Pass a history, use frailty='cluster' or a "
            "number, or ask for kind='cumulative_incidence'."
        )


def _warn_of_tails(posterior: Posterior, asked: list[str], kind: str) -> None:
    """Both kinds are multiples of E[W^loading], which may lie in a tail that no node reaches."""
    model, draws = posterior.model, posterior.pooled
    for name, hazard in zip(model.outcomes, model.hazards, strict=True):
        if name not in asked or hazard.fixed_loading is not None:
            continue
        errors = errors_of_mean(model.frailty, part_params(draws, "frailty"), hazard.loading(draws))
        if (share := np.mean(~(np.abs(errors) < _MOST_DOUBT))) > 0:
            what = "hazard at time 0" if kind == "hazard" else "expected number of events"
            warn(
                f"At {100 * share:.2g}% of the draws, W to the power {name}.loading has no mean or "
                f"almost none. A new cluster's {what} may then be infinite, and is understated "
                "here. Pass a history, use frailty='cluster' or a number, or ask for "
                "kind='cumulative_incidence'."
            )


def predict(posterior: Posterior, newdata: Any, options: Options) -> pd.DataFrame:
    level, answers = request.checked_level(options.level), Answers(posterior, newdata, options)
    table = answers.table(answers.draws, answers.kinds, level)
    answers.warn_if_rough()
    return table


def contrast(
    posterior: Posterior, newdata: Any, reference: Any, options: Options, compare: np.ufunc
) -> pd.DataFrame:
    level = request.checked_level(options.level)
    own, other = (Answers(posterior, rows, options) for rows in (newdata, reference))
    match = request.matched(own.labels, other.labels)
    pairs, kinds = np.unique([own.kinds, other.kinds[match]], axis=1, return_inverse=True)
    # Both hazards may be 0, or infinite, at the start, where their ratio still has a limit.
    near_zero = options.kind == "hazard" and compare is np.divide
    shared = other.draws(0, near_zero) if len(other.members) == 1 else None
    latest = np.zeros((pairs.shape[1], len(own.lines) * len(own.points)))

    def draws_of(pair: int) -> Draws:
        first = own.draws(pairs[0, pair], near_zero)
        second = other.draws(pairs[1, pair], near_zero) if shared is None else shared
        latest[pair] = np.maximum(first.mean(axis=1), second.mean(axis=1))
        return compare(first, second)

    table = own.table(draws_of, kinds.ravel(), level)
    if options.kind == "quantile":
        reached = latest[kinds.ravel()] > own.labels["last"].to_numpy()[:, None]
        table["extrapolated"] = reached.ravel()
    own.forecast.doubt = max(own.forecast.doubt, other.forecast.doubt)
    own.warn_if_rough()
    return table
