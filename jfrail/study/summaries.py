"""The measures of every scenario, model and parameter, as long tables."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jfrail.core.labels import short_name
from jfrail.study.measures import Estimates, Measure, differences_of, measures_of, share
from jfrail.study.tables import ESTIMATES

_KEY = ["scenario", "model", "parameter"]
_COLUMNS = [*_KEY, "measure", *Measure._fields]

_Groups = dict[tuple[str, str], dict[str, tuple[np.ndarray, Estimates]]]


def _groups(rows: pd.DataFrame) -> _Groups:
    """By scenario and model, then by parameter: the replicates' numbers and their estimates."""
    whole, numbers = Estimates(*rows[ESTIMATES].to_numpy().T), rows["replicate"].to_numpy()
    found: Any = rows.groupby(_KEY, sort=False).indices
    groups: _Groups = {}
    for (scenario, model, label), own in sorted(found.items(), key=lambda item: item[1][0]):
        groups.setdefault((scenario, model), {})[label] = numbers[own], whole.take(own)
    return groups


def _has_null(label: str) -> bool:
    return short_name(label).startswith("coef") or label.endswith(".loading")


def _wins(fits: pd.DataFrame, counted: list[str]) -> pd.DataFrame:
    """A column for each model that has an LPML, and a row for each replicate in which all do."""
    scores = fits.assign(lpml=fits["lpml"].where(fits["status"].isin(counted)))
    scores = scores.pivot(index="replicate", columns="model", values="lpml")
    rivals = fits["model"][fits["lpml"].notna()].unique()
    scores = scores[rivals if len(rivals) > 1 else []].dropna()
    best = scores.eq(scores.max(axis=1), axis=0)
    return best.div(best.sum(axis=1), axis=0)


def summary_of(
    fits: pd.DataFrame, rows: pd.DataFrame, counted: list[str], robust: bool
) -> pd.DataFrame:
    """`counted` lists the statuses of the fits whose estimates count."""
    groups = _groups(rows[rows["status"].isin(counted)])

    def lines() -> Iterator[tuple[Any, ...]]:
        for scenario, all_fits in fits.groupby("scenario", sort=False):
            wins = _wins(all_fits, counted)
            for model, own in all_fits.groupby("model", sort=False):
                for label, (_, x) in groups.get((str(scenario), str(model)), {}).items():
                    for name, measure in measures_of(x, _has_null(label), robust).items():
                        yield scenario, model, label, name, *measure
                shares = {"wins": wins[model]} if model in wins and len(wins) else {}
                shares |= {x: own["status"] == x for x in ("not_converged", "failed")}
                if "boundary" in own and own["boundary"].notna().any():
                    shares["boundary"] = own["boundary"].fillna("") != ""
                for name, outcomes in shares.items():
                    yield scenario, model, "", name, *share(outcomes.to_numpy(float))

    return pd.DataFrame(lines(), columns=_COLUMNS)


def differences_from(rows: pd.DataFrame, reference: str, robust: bool) -> pd.DataFrame:
    groups = _groups(rows)

    def lines() -> Iterator[tuple[Any, ...]]:
        for (scenario, model), by_label in groups.items():
            others = groups.get((scenario, reference), {}) if model != reference else {}
            for label in (label for label in by_label if label in others):
                (numbers, own), (other_numbers, other) = by_label[label], others[label]
                _, mine, theirs = np.intersect1d(numbers, other_numbers, return_indices=True)
                own, other = own.take(mine), other.take(theirs)
                # Under one name, two models may estimate different things.
                if len(mine) and np.allclose(own.truth, other.truth, 1e-9, 0, equal_nan=True):
                    for name, x in differences_of(own, other, _has_null(label), robust).items():
                        yield scenario, model, label, name, *x

    table = pd.DataFrame(lines(), columns=_COLUMNS)
    table.insert(2, "reference", reference)
    return table
