"""The labels of a map, a pedigree or a matrix, and how the data's levels are found among them."""

import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from jfrail.core.errors import DataError, first_few, some
from jfrail.data.design.columns import as_labels, locate
from jfrail.data.design.values import corrected, plain_values

_WHOLE = re.compile(r"0|-?[1-9][0-9]{0,17}")
SLIGHTLY = "only in case, spaces, leading zeros, a last stop or the encoding of a letter"


def as_text(values: Any) -> np.ndarray:
    """Labels as text, in which 7, 7.0 and "7" are one. A missing label is empty."""
    cells = plain_values(corrected(pd.Series(values).reset_index(drop=True), {}))
    present = cells.notna().to_numpy()
    text = np.full(len(cells), "", object)
    if present.any():
        written = as_labels(cells[present]).astype(str).str.strip()
        text[present] = written.str.replace(r"^(-?\d+)\.0$", r"\1", regex=True).to_numpy(object)
    return text


def is_whole(label: str) -> bool:
    return bool(_WHOLE.fullmatch(label))


def loosely(label: str) -> str:
    """What two spellings of one label would share."""
    letters = "".join(unicodedata.normalize("NFKC", label).casefold().split())
    return letters.rstrip(".,").lstrip("0")


def listed(labels: Any) -> str:
    return some([repr(label) for label in pd.Index(labels).tolist()], 5)


def find_levels(
    labels: pd.Index, levels: pd.Index, group: str, source: str, remedy: str
) -> np.ndarray:
    """Each level's place among the labels of the `source`, such as "the map"."""
    places = locate(labels, pd.Series(levels, name=group))
    if (unknown := places < 0).any():
        count = int(unknown.sum())
        raise DataError(
            f"{group!r} has {count:,} level{'s' * (count != 1)} that {source} lacks: "
            f"{listed(levels[unknown])}. Its labels are {first_few(labels)}. Spell them alike in "
            f"both. {remedy}".replace("....", "...")
        )
    if (shared := pd.Index(places).duplicated(keep=False)).any():
        place = places[shared][0]
        raise DataError(
            f"The levels {listed(levels[places == place])} of {group!r} are all "
            f"{labels[place]!r} in {source}. Spell them alike."
        )
    return places


def extended(levels: pd.Index, others: pd.Index) -> pd.Index:
    """The levels and then the other labels, as numbers if the levels are."""
    if others.empty:
        return levels
    if levels.dtype.kind in "iuf" and all(map(is_whole, others)):
        others = pd.Index([int(label) for label in others])
    return pd.Index([*levels.tolist(), *others.tolist()], name=levels.name)
