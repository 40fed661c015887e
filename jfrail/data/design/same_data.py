"""Whether two fits are of the same observations, and which of their clusters correspond."""

import numpy as np
import pandas as pd

from jfrail.core.errors import DataError
from jfrail.data.design import Design

_BITS = 36
_KINDS = ("event times", "counts", "censoring intervals", "entry times", "times at risk")


def matching_clusters(first: Design, second: Design, names: tuple[object, object]) -> np.ndarray:
    """For each cluster of `first`, its place in `second`; an error if the data differ."""
    opening = f"{names[0]!r} and {names[1]!r} are not fits of the same data"
    for place in _pairings(first, second):
        own = _record(first, place[first.covariates.cluster])
        if own.equals(_record(second, second.covariates.cluster)):
            return place
    one, two = (_record(d, np.zeros_like(d.covariates.cluster)) for d in (first, second))
    if one.equals(two) and (first.groupings or second.groupings):
        raise DataError(_unlike_units(first, second, names))
    if one.equals(two):
        raise DataError(
            f"{opening}: their rows are clustered or labelled differently ({len(first.clusters):,} "
            f"and {len(second.clusters):,} clusters). Give both the same cluster() term; for a "
            "model without frailty, keep the term and pass frailty='none'."
        )
    differing = one.sub(two, fill_value=0).loc[lambda weight: weight != 0]
    kind = _KINDS[differing.index.get_level_values("kind").min()]
    raise DataError(
        f"{opening}: their {kind} differ ({len(first.table):,} and {len(second.table):,} rows). "
        "Fit both to the same rows and outcome, in the same unit of time; with missing='drop', "
        "drop the rows that either model lacks from both."
    )


def _unlike_units(first: Design, second: Design, names: tuple[object, object]) -> str:
    """The clusters of these designs are what cross-validation leaves out."""
    opening = (
        f"{names[0]!r} and {names[1]!r} make different predictions, and cannot be ranked: they "
        f"leave out different sets of rows ({len(first.clusters):,} and {len(second.clusters):,})."
    )
    for one, other, name in ((first, second, names[0]), (second, first, names[1])):
        if (group := one.cluster_name) in [grouping.name for grouping in other.groupings]:
            same = f"cluster({other.cluster_name})" if other.cluster_name else "no cluster() term"
            return (
                f"{opening} In {name!r}, {group} is the frailty's cluster. To predict within known "
                f"levels, fit it with (1 | {group}), {same} and effects={{{group!r}: 'normal'}}. "
                f"Or, if the levels are independent, pass unit={group!r} to predict new ones."
            )
    return (
        f"{opening} Give both the same cluster() term, naming the subjects or larger groups; for "
        "a model without frailty, keep the term and pass frailty='none'."
    )


def _pairings(first: Design, second: Design) -> list[np.ndarray]:
    """The ways in which the clusters might correspond: by their labels, or by their rows."""
    count = len(first.clusters)
    if count != len(second.clusters):
        return []
    pairings = [second.clusters.get_indexer(first.clusters)]
    if len(first.table) == len(second.table):
        pairings.append(np.full(count, -1))
        pairings[-1][first.covariates.cluster] = second.covariates.cluster
    return [place for place in pairings if np.array_equal(np.sort(place), np.arange(count))]


def _rounded(times: np.ndarray) -> np.ndarray:
    mantissa, exponent = np.frexp(times)
    return np.ldexp(np.round(mantissa * 2**_BITS), exponent - _BITS)


def _record(design: Design, cluster: np.ndarray) -> pd.Series:
    """All that was observed, in a form that neither the order nor the splitting of rows affects.

    Time at risk is kept as steps up and down, which cancel where one row continues another.
    """
    seen = design.outcome.on_calendar()
    start, stop, upper, entry = map(_rounded, (seen.start, seen.stop, seen.upper, seen.entry))
    facts = [
        (0, stop, stop, seen.events),
        (1, start, stop, seen.counts),
        (2, stop, upper, seen.bracketed),
        (3, entry, entry, entry > 0),
        (4, start, start, 1),
        (4, stop, stop, -1),
    ]
    keys = ["kind", "cluster", "from", "to"]
    table = pd.concat(
        pd.DataFrame({"kind": kind, "cluster": cluster, "from": low, "to": high, "weight": weight})
        .astype({"weight": np.int64, "cluster": np.int64})
        .query("weight != 0")
        for kind, low, high, weight in facts
    )
    return table.groupby(keys)["weight"].sum().loc[lambda weight: weight != 0]
