"""The arguments of a prediction, checked before anything compiles."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jfrail.core.errors import DataError, ModelError, choices, warn
from jfrail.data.design import Covariates, Design
from jfrail.data.design.columns import name_rows, positions
from jfrail.data.design.joint import JointDesign
from jfrail.data.design.new_data import same_values
from jfrail.data.design.subjects import subjects_of
from jfrail.data.tables import as_table
from jfrail.density.bound import Bound, BoundModel
from jfrail.posterior.prediction.conditioning import conditioned
from jfrail.posterior.prediction.predictor import Source


class NewRows(NamedTuple):
    labels: pd.Index
    covariates: Covariates
    """The cluster, or a level, is -1 wherever it is not to be used."""
    frailty: np.ndarray
    """In words, what stands for each row's frailty."""


def _number(value: Any) -> float:
    return float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan


def checked_level(level: Any) -> float:
    if not 0 < _number(level) < 1:
        raise ModelError(f"level must lie between 0 and 1, such as 0.95; got {level!r}.")
    return float(level)


def checked_given(given: Any) -> float:
    if not 0 <= _number(given) < math.inf:
        raise ModelError(f"given must be one finite time, 0 or more; got {given!r}.")
    return float(given)


def checked_frailty(frailty: Any) -> Source:
    if isinstance(frailty, str) and frailty in ("marginal", "cluster"):
        return "cluster" if frailty == "cluster" else "marginal"
    if not 0 < _number(frailty) < math.inf:
        known = choices(frailty, ["marginal", "cluster"])
        raise ModelError(f"Unknown frailty {frailty!r}. {known} A positive number fixes it.")
    return float(frailty)


def checked_outcome(names: Sequence[str], outcome: Any) -> int | None:
    """Its place among the model's outcomes."""
    if outcome is None:
        return None
    if list(names) == [""]:
        raise ModelError("This model has only one outcome, so leave outcome= out.")
    if str(outcome) not in names:
        raise ModelError(f"There is no outcome {outcome!r}. {choices(outcome, names)}")
    return names.index(str(outcome))


def check_one_outcome(model: Bound, method: str) -> None:
    if len(model.outcomes) > 1:
        raise ModelError(
            f"{method} is for a model of one outcome, and this one has several: "
            f"{', '.join(model.outcomes)}. dependence() measures what their frailty does, and "
            "predict(history=) what one event says of those to come."
        )


def matched(labels: pd.DataFrame, others: pd.DataFrame) -> np.ndarray:
    """Each row's row of the reference. `labels` is made to speak for both."""
    if len(others) not in (1, len(labels)):
        raise DataError(
            f"The reference has {len(others):,} rows and the new data {len(labels):,}. Give "
            "one reference row, or one for each row, or pass average=True."
        )
    match = np.arange(len(labels)) % len(others)
    others = others.iloc[match].set_axis(labels.index)
    differs = labels["frailty"] != others["frailty"]
    labels.loc[differs, "frailty"] += " against " + others.loc[differs, "frailty"]
    labels["last"] = np.minimum(labels["last"], others["last"])
    return match


def checked_conditions(
    design: Design | JointDesign, frailty: Any
) -> tuple[Source, tuple[str, ...] | None]:
    """The source and, where `frailty` is a list of groups to condition on, their names."""
    names = [grouping.name for grouping in design.groupings]
    names = list(dict.fromkeys(filter(None, [*names, design.cluster_name])))
    if isinstance(frailty, list | tuple):
        for name in frailty:
            if not isinstance(name, str) or name not in names:
                advice = choices(name, names) if names else "The formula has none."
                raise ModelError(f"frailty lists {name!r}, which is not a group. {advice}")
        return "cluster" if frailty else "marginal", tuple(frailty)
    if isinstance(frailty, str) and frailty in set(names) - {"marginal", "cluster"}:
        raise ModelError(
            f"Unknown frailty {frailty!r}. To condition on that group, put it in a list: "
            f"frailty=[{frailty!r}]. The other choices are 'marginal', 'cluster' and a number."
        )
    return checked_frailty(frailty), None


def _numbers(name: str, given: Any) -> np.ndarray:
    try:
        values = np.atleast_1d(given)
        # Dates and durations would convert without complaint, to nanoseconds.
        if values.dtype.kind in "iufO" and values.ndim == 1 and len(values):
            return values.astype(float)
    except (TypeError, ValueError):
        pass
    raise ModelError(f"{name} must be a number or a flat list of numbers; got {given!r}.")


def checked_times(times: Any, given: float = 0.0, name: str = "times") -> np.ndarray:
    values = _numbers(name, times)
    if (bad := ~(np.isfinite(values) & (values >= 0))).any():
        raise ModelError(f"{name} must be finite, and 0 or more; got {values[bad][0]:g}.")
    if values.min() < given:
        raise ModelError(
            f"The time {values.min():g} is before given={given:g}. Times count from 0, not from "
            f"`given`: add {given:g} to them."
        )
    return values


def checked_probabilities(probabilities: Any) -> np.ndarray:
    values = _numbers("The probabilities", probabilities)
    if (bad := ~((values > 0) & (values < 1))).any():
        raise ModelError(
            "With kind='quantile', times holds probabilities between 0 and 1, such as 0.5 for "
            f"the median; got {values[bad][0]:g}."
        )
    return values


def population(design: Design, newdata: Any) -> np.ndarray:
    """The rows to average over. Of the fitted ones, whatever their covariates, one a subject."""
    table = design.table if newdata is None else as_table(newdata)
    names = [name for node in design.parsed.response for name in node.columns]
    if not all(positions(table, name) for name in names):
        return np.arange(len(table))
    subjects = subjects_of(design)
    first = subjects.first_rows(design.outcome)
    if all(same_values(design.table, table, name) for name in names):
        subjects.warn_if_doubtful()
        return first
    if len(first) < min(len(table), len(design.table)):
        warn(
            "These rows are not the fitted ones, so each counts once in the average, and a "
            "subject with several rows counts several times. Pass one row for each subject."
        )
    return np.arange(len(table))


def new_rows(
    bound: BoundModel,
    newdata: Any,
    source: Source,
    named: tuple[str, ...] | None = None,
    warn: Callable[[str], None] = warn,
) -> NewRows:
    design, by_cluster = bound.design, source == "cluster"
    if design.groupings:
        given = None if newdata is None else as_table(newdata)
        covariates, words = conditioned(bound, given, named if by_cluster else (), warn)
        if not isinstance(source, str):
            words = np.full(len(words), f"{source:g}, effects 0")
        index = (design.table if given is None else given).index
        return NewRows(index.to_flat_index(), covariates, words)
    if newdata is None:
        labels, covariates = design.table.index, design.covariates
    else:
        if by_cluster and design.cluster_name is None:
            raise ModelError(
                "The formula has no cluster() term, so new rows belong to no known cluster. Use "
                "frailty='marginal', or newdata=None for the fitted rows."
            )
        table = as_table(newdata)
        labels, covariates = table.index, design.encode(table, need_cluster=by_cluster)
    labels = labels.to_flat_index()
    if not by_cluster:
        word = source if isinstance(source, str) else f"{source:g}"
        unused = np.full(len(labels), -1)
        return NewRows(labels, replace(covariates, cluster=unused), np.full(len(labels), word))
    if (unseen := covariates.cluster < 0).any():
        warn(
            f"The fit has not seen the {design.cluster_name} of {name_rows(labels, unseen)}, so "
            "the prediction there is marginal, as for a new cluster."
        )
    return NewRows(labels, covariates, np.where(unseen, "marginal", "cluster"))


def follow_up(bound: BoundModel, covariates: Covariates, on_own_clock: bool = True) -> np.ndarray:
    """For each row, the last time observed in its stratum, on the baseline's clock or from 0."""
    outcome, stratum = bound.design.outcome, bound.design.covariates.stratum
    last = np.zeros(max(stratum.max(), covariates.stratum.max()) + 1)
    origin = 0.0 if on_own_clock or outcome.origin is None else outcome.origin
    np.maximum.at(last, stratum, origin + outcome.last_time)
    return last[covariates.stratum]
