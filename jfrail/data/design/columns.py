"""One column as numbers, flags, dates or labels, or an error that names the rows at fault."""

import re
import unicodedata
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from jfrail.core.errors import DataError, choices, first_few, warn
from jfrail.data.design import status
from jfrail.data.design.values import (
    DAY,
    codes_of,
    corrected,
    date_layouts,
    floats_in,
    from_objects,
    holds_durations,
    is_as_stored,
    is_text,
    labels_of,
    parse_numbers,
    plain_values,
    spelled,
)
from jfrail.data.tables.cells import FEW_LEVELS
from jfrail.data.tables.notes import note_of

MEND = "Correct or remove those rows."
FLAG_WORDS = {
    "yes": "no",
    "y": "n",
    "true": "false",
    "t": "f",
    # As Excel writes TRUE and FALSE in German, French and Spanish.
    "wahr": "falsch",
    "vrai": "faux",
    "verdadero": "falso",
}
_FLAGS = {**dict.fromkeys(FLAG_WORDS, 1.0), **dict.fromkeys(FLAG_WORDS.values(), 0.0)}
_GIVES_NEW_SERIES = not pd.__version__.startswith("2.")
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = (
    r"\s*(?:\d{4}[-/.]\d\d?[-/.]\d|\d\d?[-/.]\d\d?[-/.]\d\d"
    rf"|\d\d?[- ]?{_MONTH}[- ]?\d\d|{_MONTH} \d\d?,? \d\d)"
)
_QUANTITY = r"[$€£]? ?[-+−]?\d[\d.,]*(?: ?%| \D{1,8}|[a-z]{1,3})?"
_FIRST = {"d": "day", "m": "month", "b": "month", "y": "year"}
_POINT_ZERO = re.compile(r"^(-?\d+)\.0$")
_RANGE = r"[<>≤≥]=? ?[\d.]+|[\d.]+ ?(?:[-–] ?[\d.]+|\+)"


def name_rows(index: pd.Index, bad: np.ndarray) -> str:
    """Such as "2 rows (index 3, 17)"."""
    labels = index[np.asarray(bad)]
    return f"{len(labels):,} row{'s' * (len(labels) != 1)} (index {first_few(labels)})"


def refuse(values: pd.Series, bad: np.ndarray, fault: str, remedy: str) -> None:
    """Raise if any row is `bad`, showing the first values at fault."""
    if bad.any():
        shown = ", ".join(map(repr, values[bad].drop_duplicates().iloc[:4].tolist()))
        where = name_rows(values.index, bad)
        raise DataError(f"{values.name!r} {fault} in {where}: {shown}. {remedy}")


def find_column(table: pd.DataFrame, name: str, labels: list[Any] | None = None) -> pd.Series:
    """The column with its missing values marked, durations in days and any mixture as text."""
    labels = table.columns.tolist() if labels is None else labels
    found = places_among(labels, name)
    if not found:
        raise DataError(f"The table has no column {name!r}. {_suggest_column(table, name)}")
    if len(found) > 1:
        raise DataError(f"The table has {len(found)} columns named {name!r}. Rename all but one.")
    label = labels[found[0]]
    # By label is quicker, but before pandas 3 it gives a Series that the table keeps.
    values = table[label] if type(label) is str and _GIVES_NEW_SERIES else table.iloc[:, found[0]]
    note = note_of(table, values.name)
    if "fault" in note and is_text(values):
        raise DataError(note["fault"])
    values = plain_values(values if note.get("as_is") else corrected(values, note))
    values.attrs = {"note": note}
    return values


def _suggest_column(table: pd.DataFrame, name: str) -> str:
    def letters(label: object) -> str:
        return re.sub(r"[\W_]", "", str(label)).lower()

    if name in table.index.names:
        return "It is the table's index: pass table.reset_index()."
    alike = [label for label in table.columns if letters(label) == letters(name)]
    if alike:
        return f"Did you mean {alike[0]!r}? Write it as `{alike[0]}`, with the backticks."
    return choices(name, table.columns)


def positions(table: pd.DataFrame, name: str) -> list[int]:
    return places_among(table.columns.tolist(), name)


def places_among(labels: list[Any], name: str) -> list[int]:
    """Where the columns of this name are, however their accents are composed."""
    return [i for i, label in enumerate(labels) if unicodedata.normalize("NFC", str(label)) == name]


def holds_words(values: pd.Series) -> bool:
    words = is_text(values) and not codes_of(values)
    return words and bool(np.isnan(parse_numbers(values, {})).all())


def as_numbers(values: pd.Series) -> np.ndarray:
    if values.dtype.kind == "M":
        raise DataError(
            f"{values.name!r} holds dates. Subtract another date to get days, as in "
            f"Surv(end - begin, status) or I({spelled(values)} - as.Date('2020-01-01'))."
        )
    if not is_text(values):
        return floats_in(values)
    if codes := codes_of(values):
        numbers = values.astype(object).map(codes).to_numpy(float, na_value=np.nan)
    else:
        numbers = parse_numbers(values, {})
    if np.isnan(numbers).all() and holds_durations(values):
        with suppress(ValueError, OverflowError):
            numbers = (pd.to_timedelta(values.astype(object)) / DAY).to_numpy(float)
    remedy = (
        "Write plain numbers there, and empty a cell only if nothing is known of its value. "
        "A censored time, such as 12+, is 12 with a status of 0."
    )
    refuse(values, np.isnan(numbers) & values.notna().to_numpy(), "is not a number", remedy)
    return numbers


def as_truths(values: pd.Series, is_status: bool = False) -> np.ndarray:
    """Booleans from 0/1, TRUE/FALSE or yes/no. Nothing may say that a status's 1 is censored."""
    numbers = parse_numbers(values, _FLAGS) if is_text(values) else as_numbers(values)
    name, bad = spelled(values), (numbers != 0) & (numbers != 1)
    if bad.any():
        distinct = as_labels(values.dropna().drop_duplicates().iloc[:50]).tolist()
        condition = f"Say which values are meant, as in {name} == value or {name} %in% c(...)."
        remedy = status.ask_for_event(name, distinct) if is_status else condition
        refuse(values, bad, "is not 0/1, TRUE/FALSE or yes/no", remedy)
    if is_status and "note" in values.attrs and not is_as_stored(values):
        status.check_meaning(name, {} if is_text(values) else labels_of(values))
    return numbers == 1


def holds_dates(values: pd.Series) -> bool:
    if not is_text(values):
        return values.dtype.kind == "M"
    first = values.dropna().iloc[:20].astype(str)
    return bool(first.str.lower().str.match(_DATE).any())


def check_not_packed_dates(values: pd.Series) -> None:
    """20200201 - 20200131 is 70, not one day."""
    numbers = as_numbers(values)
    year, month, day = numbers // 10_000, numbers // 100 % 100, numbers % 100
    valid = (abs(year - 2000) <= 150) & np.isin(month, range(1, 13)) & np.isin(day, range(1, 32))
    if valid.all():
        name = spelled(values)
        raise DataError(
            f"{values.name!r} seems to hold dates written as YYYYMMDD, whose difference is not in "
            f"days. Write as.Date({name}, '%Y%m%d'), or as.numeric({name}) if not."
        )


def as_dates(values: pd.Series, layout: str = "ISO8601") -> pd.Series:
    """Instants without a time zone. Text is read unasked only if its layout is beyond doubt."""
    if values.dtype.kind == "M":
        dates = pd.to_datetime(values, utc=True)
    else:
        text = as_labels(values.dropna()).astype(str).str.strip()
        try:
            parsed = pd.to_datetime(text, format=layout, errors="coerce", utc=True)
        except Exception as error:  # A bad layout surfaces as several kinds of error.
            raise DataError(f"{layout!r} is not a date format such as '%d/%m/%Y'.") from error
        # pandas would take a bare year or month for its first day.
        bad = parsed.isna().to_numpy() | ((layout == "ISO8601") & (text.str.len() < 8).to_numpy())
        if bad.any():
            fitting = date_layouts(text)
            # A month's name and a full year leave nothing to guess.
            if layout == "ISO8601" and fitting and re.search("%[bB].*%Y", fitting[0]):
                return as_dates(values, fitting[0])
            refuse(text, bad, "cannot be read as a date", _date_advice(spelled(values), fitting))
        present = values.notna().to_numpy()
        spread = parsed.array.take(np.where(present, present.cumsum() - 1, -1), allow_fill=True)
        dates = pd.Series(spread, index=values.index, name=values.name)
    return dates.dt.tz_localize(None).dt.as_unit("us")


def _date_advice(name: str, layouts: list[str]) -> str:
    if not layouts:
        return "Write them all as year-month-day, such as 2020-03-21."
    written = (
        f"as.Date({name}, {layout!r}) if the {_FIRST[layout[1].lower()]} comes first"
        for layout in layouts
    )
    return f"Give the layout: {', or '.join(written)}."


def as_labels(values: pd.Series) -> pd.Series:
    """Plain values to group by: no categories, and 7 rather than 7.0."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        plain, attrs = from_objects(pd.Series(values.cat.categories, dtype=object)), values.attrs
        values = plain.reindex(values.cat.codes).set_axis(values.index).rename(values.name)
        values.attrs = attrs
    if values.dtype.kind in "biuf" and not values.hasnans:
        numbers = values.to_numpy()
        if values.dtype.kind == "f" and (numbers == np.round(numbers)).all():
            remedy = (
                "As floats they may have lost their last digits, which no conversion brings "
                "back. Take them from their source again, as text or integers."
            )
            too_long = np.abs(numbers) >= 2.0 ** (np.finfo(numbers.dtype).nmant + 1)
            refuse(values, too_long, "is too large to tell labels apart", remedy)
            numbers = numbers.astype(np.int64)
        return pd.Series(numbers, index=values.index, name=values.name)
    return values


def locate(levels: pd.Index, values: pd.Series) -> np.ndarray:
    """Each value's place among the levels, or -1. A file may give 7 where the fit saw "7"."""
    values = as_labels(values)
    if levels.dtype.kind == "M":
        return pd.to_datetime(levels, utc=True).tz_localize(None).get_indexer(as_dates(values))
    codes, distinct = pd.factorize(values)
    numeric, text = levels.dtype.kind in "biuf", levels.astype(str)
    places = np.full(len(distinct), -1) if numeric else text.get_indexer(distinct.astype(str))
    # Among other levels, "F" is not FALSE.
    words = _FLAGS if numeric or text.str.lower().isin(_FLAGS).all() else {}

    def key(label: object, digits: int) -> object:
        """What two spellings of one label share. Python's integers keep every digit of an id."""
        cell = _POINT_ZERO.sub(r"\1", unicodedata.normalize("NFC", str(label)).strip())
        # As text, 1.10 is not 1.1, and 007 is not 7.
        if not numeric and (is_text(values) or re.match(r"0\d", cell)):
            return cell
        with suppress(ValueError):
            return int(cell)
        with suppress(ValueError):
            return float(f"{float(cell):.{digits}g}")
        return words.get(cell.lower(), cell)

    if numeric and values.dtype.kind == levels.dtype.kind:
        places = levels.get_indexer(distinct)
    for digits in (17, 12):  # A number may have lost its last digits in a file.
        if len(left := np.flatnonzero(places < 0)):
            keys = pd.Index([key(level, digits) for level in levels.tolist()], object)
            known = {label: place for place, label in enumerate(keys)}
            known |= dict.fromkeys(keys[keys.duplicated()], -1)
            places[left] = [known.get(key(cell, digits), -1) for cell in distinct[left].tolist()]
    return np.append(places, -1)[codes]


def check_spelling(values: pd.Series, levels: pd.Index) -> None:
    """Refuse levels that differ only in case or spaces, or in a last full stop or comma."""
    if levels.dtype.kind in "biufM":
        return
    text = levels.astype(str).str.normalize("NFKC")
    keys = text.str.lower().str.replace(r"\s+|(?<=\w)[.,]\s*$", "", regex=True)
    if not is_as_stored(values):
        keys = keys.str.replace(_POINT_ZERO.pattern, r"\1", regex=True)
    if keys.has_duplicates:
        twins = levels[keys == keys[keys.duplicated()][0]]
        counts = values[values.isin(twins)].value_counts()
        usual = counts.index[0]
        refuse(
            values,
            values.isin(twins.drop(usual)).to_numpy(),
            f"differs from its level {usual!r} only in case, spaces, a last stop or .0",
            f"Spell them alike or, if they really differ, write I({spelled(values)}).",
        )


def check_not_numbers(values: pd.Series) -> None:
    """Refuse to make a factor of text that was meant as numbers or dates."""
    name = spelled(values)
    if holds_dates(values):
        as_numbers(as_dates(values))
    numbers = parse_numbers(values, {})
    words = np.isnan(numbers)
    choice = f"Write as.numeric({name}) for one coefficient, or factor({name}) for one a level."
    durations = holds_durations(values) and not is_as_stored(values)
    if not words.any() or (durations and values.nunique() > FEW_LEVELS):
        raise DataError(f"{values.name!r} holds numbers stored as text. {choice}")
    if durations:
        warn(f"{values.name!r} holds durations as text, and was read as a factor. {choice}")
    distinct = pd.Series(values[words].unique()).astype(str).str.strip()
    few = len(np.unique(numbers[~words])) + distinct.str.fullmatch(_QUANTITY).sum() <= FEW_LEVELS
    bands = distinct.str.fullmatch(_RANGE).all()
    if not few or (words.mean() < 0.5 and not bands):
        remedy = (
            "Write plain numbers there, and empty a cell only if nothing is known of its value. "
            f"If these are levels, write factor({name})."
        )
        refuse(values, words, "holds numbers, but has text", remedy)
