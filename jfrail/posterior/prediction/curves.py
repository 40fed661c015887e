"""Predictions, contrasts and joint survival, as labelled tables."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jfrail.core.errors import DataError, ModelError
from jfrail.data.tables import as_table
from jfrail.posterior.draws import Posterior
from jfrail.posterior.prediction import request
from jfrail.posterior.prediction.conditioning import as_pair
from jfrail.posterior.prediction.intervals import COLUMNS, on_grid, tabulate
from jfrail.posterior.prediction.multistate import tables
from jfrail.posterior.prediction.multistate.forecast import restarting
from jfrail.posterior.prediction.multistate.tables import Options
from jfrail.posterior.prediction.predictor import Draws, Predictor, chunks, distinct
from jfrail.posterior.prediction.quantities import KINDS, NEAR_ZERO, EachRow, Pooled
from jfrail.sampling.options import one_of

_SCALES: dict[str, np.ufunc] = {"ratio": np.divide, "difference": np.subtract}


class PredictionRequest:
    """One kind of prediction at some times, with its options checked."""

    def __init__(
        self,
        posterior: Posterior,
        times: Any,
        kind: str,
        frailty: Any,
        given: float,
        average: bool,
        level: float,
    ) -> None:
        self.kind = one_of("kind", kind, tuple(KINDS))
        self.source, self.named = request.checked_conditions(posterior.bound.design, frailty)
        self.level = request.checked_level(level)
        self.given, self.average = request.checked_given(given), average
        self.predictor = Predictor(posterior, self.source)
        if kind == "quantile":
            self.axis, self.points = "probability", request.checked_probabilities(times)
            # Finding roots keeps a few dozen arrays.
            self.chunk = max(1, self.predictor.chunk // 4)
        else:
            self.axis, self.points = "time", request.checked_times(times, self.given)
            self.chunk = self.predictor.chunk

    def read(self, newdata: Any) -> tuple[EachRow, pd.DataFrame]:
        """The subjects, and for each answer its label, its frailty and its end of follow-up."""
        bound = self.predictor.bound
        newdata = None if newdata is None else as_table(newdata)
        rows = request.new_rows(bound, newdata, self.source, self.named)
        last = request.follow_up(bound, rows.covariates)
        if self.average:
            kept = request.population(bound.design, newdata)
            frailty, last = " and ".join(np.unique(rows.frailty[kept])), last[kept]
            labels = pd.DataFrame({"row": ["average"], "frailty": frailty, "last": last.min()})
            return Pooled(self.predictor, rows.covariates.take(kept), self.given), labels
        labels = pd.DataFrame({"row": rows.labels, "frailty": rows.frailty, "last": last})
        labels["cluster"] = rows.covariates.cluster
        return EachRow(self.predictor, rows.covariates, self.given), labels

    def table(
        self,
        draws_of: Callable[[np.ndarray, np.ndarray], Draws],
        kinds: tuple[np.ndarray, np.ndarray],
        labels: pd.DataFrame,
    ) -> pd.DataFrame:
        cluster = labels["cluster"].to_numpy() if "cluster" in labels else None
        table = on_grid(
            draws_of, kinds, self.points, self.predictor, self.level, cluster, self.chunk
        )
        labels = labels.iloc[np.repeat(np.arange(len(labels)), len(self.points))]
        table.insert(0, "row", labels["row"].array)
        table.insert(1, self.axis, np.resize(self.points, len(table)))
        table = table.assign(kind=self.kind, frailty=labels["frailty"].array, given=self.given)
        reached = table["time" if self.axis == "time" else "mean"]
        return table.assign(extrapolated=reached > labels["last"].to_numpy())

    def kinds(self, subjects: EachRow, *more: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        only = np.zeros(1, int)
        return (only, only) if self.average else distinct(subjects.covariates, *more)


def _plain(posterior: Posterior, options: Options) -> PredictionRequest | None:
    """The request, if it is about one outcome on one clock, and so needs no steps in time."""
    kind = one_of("kind", options.kind, (*KINDS, "cumulative_incidence", "state"))
    model, given = posterior.model, 0.0 if options.given is None else options.given
    if len(model.outcomes) > 1 or kind not in KINDS:
        return None
    if any(own is not None for own in (options.outcome, options.state, options.history)):
        return None
    if kind == "recurrences" and any(restarting(model)):
        return None
    return PredictionRequest(
        posterior, options.times, kind, options.frailty, given, options.average, options.level
    )


def predict(posterior: Posterior, newdata: Any, options: Options) -> pd.DataFrame:
    if (asked := _plain(posterior, options)) is None:
        return tables.predict(posterior, newdata, options)
    subjects, labels = asked.read(newdata)
    quantity = KINDS[asked.kind]
    return asked.table(lambda rows, at: quantity(subjects, rows, at), asked.kinds(subjects), labels)


def contrast(
    posterior: Posterior, newdata: Any, reference: Any, options: Options, scale: str
) -> pd.DataFrame:
    compare = _SCALES[one_of("scale", scale, tuple(_SCALES))]
    if (asked := _plain(posterior, options)) is None:
        table = tables.contrast(posterior, newdata, reference, options, compare)
    else:
        table = _contrast(asked, newdata, reference, compare)
    table.insert(table.columns.get_loc("kind") + 1, "scale", scale)
    return table


def _contrast(
    asked: PredictionRequest, newdata: Any, reference: Any, compare: np.ufunc
) -> pd.DataFrame:
    (subjects, labels), (others, other_labels) = asked.read(newdata), asked.read(reference)
    match = request.matched(labels, other_labels)
    quantity, latest = KINDS[asked.kind], np.zeros((len(labels), len(asked.points)))

    def draws_of(rows: np.ndarray, at: np.ndarray) -> Draws:
        if asked.kind == "hazard" and compare is np.divide:
            # Both hazards may be 0, or infinite, at time 0, where their ratio still has a limit.
            at = np.where(at == 0, NEAR_ZERO[0] * subjects.typical_time, at)
        own, other = quantity(subjects, rows, at), quantity(others, match[rows], at)
        if asked.kind == "quantile":
            query, point = np.nonzero(at[:, None] == asked.points[None])
            latest[rows[query], point] = np.maximum(own.mean(axis=1), other.mean(axis=1))[query]
        return compare(own, other)

    kinds = asked.kinds(subjects, distinct(others.covariates)[1][match])
    table = asked.table(draws_of, kinds, labels)
    if asked.kind == "quantile":
        reached = latest[kinds[0][kinds[1]]]
        table["extrapolated"] = (reached > labels["last"].to_numpy()[:, None]).ravel()
    return table


def joint_survival(
    posterior: Posterior, pair: Any, times: Any, other_times: Any, frailty: Any, level: float
) -> pd.DataFrame:
    request.check_one_outcome(posterior.model, "joint_survival")
    source, named = request.checked_conditions(posterior.bound.design, frailty)
    times, level = request.checked_times(times), request.checked_level(level)
    other = times if other_times is None else request.checked_times(other_times, name="other_times")
    if len(times) != len(other) and min(len(times), len(other)) > 1:
        raise ModelError(
            f"times has {len(times)} values and other_times {len(other)}. They are paired in "
            "order: give as many of each, or one."
        )
    times, other = np.broadcast_arrays(times, other)
    pair = None if pair is None else as_table(pair)
    rows = request.new_rows(posterior.bound, pair, source, named)
    if len(rows.labels) > 2:
        raise DataError(f"A pair is two rows, or one for both members; got {len(rows.labels):,}.")
    if len(set(rows.covariates.cluster)) > 1:
        raise DataError("The two rows are in different clusters. A pair shares one frailty.")
    if posterior.bound.effects.terms and isinstance(source, str) and pair is not None:
        rows = rows._replace(covariates=as_pair(posterior.bound, pair, rows.covariates))
    predictor = Predictor(posterior, source)

    def draws_of(cells: np.ndarray) -> Draws:
        first, second = (rows.covariates.take(np.full(len(cells), row)) for row in (0, -1))
        both = predictor.ask("survival", first, 0.0, times[cells], (second, other[cells]))
        return np.exp(np.minimum(both.log_survival, 0.0))

    table = pd.DataFrame({"time": times, "other_time": other})
    table[COLUMNS] = tabulate(
        draws_of,
        chunks(len(times), predictor.chunk),
        level,
        predictor.threads,
        bool(posterior.model.effects.terms),
    )
    last = request.follow_up(posterior.bound, rows.covariates)
    return table.assign(
        frailty=" and ".join(dict.fromkeys(rows.frailty)),
        extrapolated=(times > last[0]) | (other > last[-1]),
    )
