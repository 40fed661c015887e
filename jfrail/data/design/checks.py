"""What makes a design unfit for use (errors), or easy to misread (notes)."""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from jfrail.core import limits
from jfrail.core.errors import DataError, some, warn
from jfrail.data.design.arrays import Covariates, Outcome
from jfrail.data.design.columns import name_rows
from jfrail.data.design.covariates import Variable
from jfrail.data.design.formula import Formula
from jfrail.data.design.outcome import name_words
from jfrail.data.design.times import rounding_notes, unexposed_events

# A column is redundant when the others leave less than this share of its spread unexplained.
_RANK_TOLERANCE = 1e-7


def check_events(
    formula: Formula, outcome: Outcome, cluster: np.ndarray, clusters: pd.Index
) -> None:
    events = np.bincount(cluster, outcome.total_events)
    if not events.any():
        raise DataError(
            f"{formula.response[-1].label!r} marks no events in any of the {len(cluster):,} rows, "
            "so there is nothing to fit. Check how events are coded."
        )
    busiest = events.argmax()
    limits.check(limits.CLUSTER_EVENTS, int(events[busiest]), f"Cluster {clusters[busiest]}")
    if not ((outcome.stop > outcome.start) | outcome.bracketed).any():
        raise DataError("No row has any time at risk. Check the time columns.")


def warn_of_sudden_events(
    formula: Formula, outcome: Outcome, name: str | None, codes: np.ndarray, labels: pd.Index
) -> None:
    """`name` is that of the groups that hold whole subjects. With none, the codes are the rows."""
    sudden = unexposed_events(formula, outcome, codes if name else np.zeros_like(codes))
    if sudden.any():
        kind = name or "row"
        pairs = dict.fromkeys(zip(labels[codes[sudden]], outcome.stop[sudden], strict=True))
        warn(sudden_note(some([f"{kind} {label} at {time:g}" for label, time in pairs], 8)))


def sudden_note(whom: str) -> str:
    return (
        "An event comes with no time at risk (start = stop, and no earlier row of the subject "
        f"ends then) for {whom}. It is counted, where R would drop the row, and so raises the "
        "hazard. If the subject was at risk, move the start back to when that began; if not, "
        "remove the row."
    )


def check_rank(covariates: Covariates, names: list[str]) -> None:
    """Refuse a column that the baselines and the earlier columns already account for."""
    if not names:
        return
    x = np.array(covariates.x, order="F")
    sizes = np.bincount(covariates.stratum)
    tolerances = [_RANK_TOLERANCE]
    for name, column in zip(names, x.T, strict=True):
        size = np.abs(column).max()
        column -= column[0]
        spread = np.abs(column).max()
        if spread <= 1e-14 * size:
            raise DataError(
                f"The covariate {name!r} is constant, so its effect cannot be told from the "
                "baseline. Remove it or, if no row has that combination of levels, merge levels."
            )
        if not 1e-150 < spread < 1e150:
            raise DataError(f"The covariate {name!r} varies by {spread:.0e}. Change its units.")
        # Far from 0 a column carries rounding errors, which would pass for variation of its own.
        tolerances.append(max(tolerances[-1], 4 * np.finfo(float).eps * size / spread))
        column -= column.mean()
        column /= np.linalg.norm(column)
        column -= (np.bincount(covariates.stratum, column) / sizes)[covariates.stratum]
        if np.linalg.norm(column) < _RANK_TOLERANCE:
            raise DataError(
                f"The covariate {name!r} is constant within each stratum, and so collinear with "
                "the strata's baselines. Remove it, or remove strata()."
            )
    if len(names) == 1 and np.linalg.norm(x) >= tolerances[1]:
        return
    triangle = np.asarray(np.linalg.qr(x, mode="r"))
    # Centring costs a rank, so with too few rows some diagonal entry is sure to vanish.
    redundant = np.flatnonzero(np.abs(triangle.diagonal()) < tolerances[1 : len(triangle) + 1])
    if redundant.size:
        last = redundant[0]
        weights = np.abs(np.linalg.solve(triangle[:last, :last], triangle[:last, last]))
        partners = [repr(names[i]) for i in np.flatnonzero(weights > 1e-5 * weights.max())]
        raise DataError(
            f"The covariate {names[last]!r} is collinear with {some(partners, 8)}"
            f"{' and the strata' if len(sizes) > 1 else ''}, so their effects cannot be told "
            "apart. Remove one of them; for powers of one covariate, use poly()."
        )


def idle_notes(outcome: Outcome, idle: np.ndarray, index: pd.Index) -> Iterator[str]:
    at_zero = idle & (outcome.stop == 0)
    if at_zero.any():
        yield f"Censored at time 0, adding nothing to the fit: {name_rows(index, at_zero)}."
    if (later := idle & ~at_zero).any():
        yield f"Censored with no time at risk (start = stop): {name_rows(index, later)}."


def outcome_notes(formula: Formula, outcome: Outcome, needs_exact: bool) -> Iterator[str]:
    yield from rounding_notes(formula, outcome, needs_exact)
    mark = formula.response[-1]
    # Unlike CNSR, "cens" is 1 for an event in many well-known data sets.
    if outcome.events.any() and outcome.kind != "interval" and "cens" in name_words(mark):
        yield (
            f"{mark.label!r} is named like a censoring flag, and was read as 1 for an event. "
            f"Write {mark.text} == 1 to confirm that, or {mark.text} == 0 if 0 marks an event."
        )


def cluster_notes(name: str, clusters: pd.Index, kind: str = "cluster") -> Iterator[str]:
    if clusters.dtype.kind == "f":
        yield (
            f"{name!r} holds decimal numbers, so ids such as 1.1 and 1.10 are one {kind}. "
            "If they differ, store the ids as text that is not a number, such as 1-1 and 1-10."
        )


def group_notes(
    variables: Iterable[Variable], stratum: np.ndarray, strata: pd.Index | None, events: np.ndarray
) -> Iterator[str]:
    """Groups with no events: the data bound their hazard from above only."""
    groups = [] if strata is None else [(stratum, [f"stratum {label}" for label in strata])]
    for variable in variables:
        values, names = variable
        if variable.is_factor:
            groups.append((values, names))
        elif len(names) == 1:
            low, high = values.min(), values.max()
            if ((values == low) | (values == high)).all():
                groups.append((values[:, 0] == high, [f"{names[0]} = {v:g}" for v in (low, high)]))
    for codes, names in groups:
        empty = [names[i] for i in np.flatnonzero(np.bincount(codes, events) == 0)]
        if empty:
            yield (
                f"There are no events in {some(empty, 8)}. The hazard there rests on the prior, "
                "and has no maximum-likelihood estimate: consider merging levels."
            )
