"""One set of labels for the clusters, subjects or levels of several tables."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from jfrail.core.errors import DataError, first_few

_WHOLE = r"\s*-?\d{1,18}(?:\.0+)?\s*"
_IMMATERIAL = re.compile(r"\s+|(?<![\d.])0+(?=\d)|\.0+$")


def matched(name: str, labels: Mapping[str, pd.Index]) -> tuple[pd.Index, dict[str, np.ndarray]]:
    """The sorted union, and the place in it of each outcome's labels."""
    first, *others = labels.values()
    if all(own.equals(first) and own.dtype == first.dtype for own in others):
        return first, dict.fromkeys(labels, np.arange(len(first)))
    if len({_sort(own) for own in labels.values()}) > 1:
        labels = {outcome: _as_numbers(name, outcome, labels) for outcome in labels}
    first, *others = labels.values()
    union = first.append(others).unique().sort_values()
    places = {outcome: union.get_indexer(own) for outcome, own in labels.items()}
    if _sort(union) == "text":
        _check_spelling(name, union, places)
    return union, places


def check_some_shared(name: str, labels: pd.Index, places: Mapping[str, np.ndarray]) -> None:
    tables = np.bincount(np.concatenate(list(places.values())))
    for outcome, own in places.items():
        if len(places) > 1 and (tables[own] == 1).all():
            raise DataError(
                f"No value of {name!r} in the table of {outcome!r} is in another outcome's table: "
                f"it has {first_few(labels[own], 3)}, and they have "
                f"{first_few(labels.delete(own), 3)}. Use the same ids in every table."
            )


def _sort(labels: pd.Index) -> str:
    return (
        "numbers"
        if labels.dtype.kind in "biuf"
        else "dates"
        if labels.dtype.kind == "M"
        else "text"
    )


def _as_numbers(name: str, outcome: str, labels: Mapping[str, pd.Index]) -> pd.Index:
    own = labels[outcome]
    if _sort(own) == "numbers":
        return own
    text = own.astype(str)
    whole = np.asarray(text.str.fullmatch(_WHOLE))
    if whole.all():
        numbers = pd.Index([int(label.partition(".")[0]) for label in text])
        if numbers.is_unique:
            return numbers
        whole = ~numbers.duplicated(keep=False)
    other = next(key for key, theirs in labels.items() if _sort(theirs) != _sort(own))
    raise DataError(
        f"{name!r} holds {_sort(own)} in the table of {outcome!r}, such as "
        f"{first_few([*map(repr, text[~whole])], 3)}, and {_sort(labels[other])} in that of "
        f"{other!r}, so the rows cannot be matched. Store it in the same way in every table."
    )


def _check_spelling(name: str, union: pd.Index, places: Mapping[str, np.ndarray]) -> None:
    """Refuse labels that are nearly the same, unless one table has both and so tells them apart."""
    text = union.astype(str).str.normalize("NFKC")
    keys = pd.factorize(pd.Index([_IMMATERIAL.sub("", label).lower() for label in text]))[0]
    most = np.max([np.bincount(keys[own], minlength=keys.max() + 1) for own in places.values()], 0)
    if (split := np.bincount(keys) > most).any():
        one, other = union[keys == split.argmax()][:2]
        raise DataError(
            f"{name!r} is {one!r} in one table and {other!r} in another. Spell it alike in every "
            "table or, if they really differ, rename one."
        )
