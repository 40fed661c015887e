"""One column as numbers, flags, dates or labels, or an error that names the rows at fault."""

import re
import unicodedata

import numpy as np
import pandas as pd
from pandas.api import types

from jfrail.errors import DataError, choices
from jfrail.tables.cells import MISSING

DAY = np.timedelta64(1, "D")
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
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = (
    r"\s*(?:\d{4}[-/.]\d\d?[-/.]\d|\d\d?[-/.]\d\d?[-/.]\d\d"
    rf"|\d\d?[- ]?{_MONTH}[- ]?\d\d|{_MONTH} \d\d?,? \d\d)"
)
_QUANTITY = r"[$€£]? ?[-+−]?\d[\d.,]*(?: ?%| \D{1,8}|[a-z]{1,3})?"
_RANGE = r"[<>≤≥]=? ?[\d.]+|[\d.]+ ?(?:[-–] ?[\d.]+|\+)"


def name_rows(index: pd.Index, bad: np.ndarray) -> str:
    """Such as "2 rows (index 3, 17)"."""
    labels = index[np.asarray(bad)]
    listed = ", ".join(map(str, labels[:5])) + (", ..." if len(labels) > 5 else "")
    return f"{len(labels):,} row{'s' * (len(labels) != 1)} (index {listed})"


def refuse(values: pd.Series, bad: np.ndarray, fault: str, remedy: str) -> None:
    """Raise if any row is `bad`, showing the first values at fault."""
    if bad.any():
        shown = ", ".join(map(repr, values[bad].drop_duplicates().iloc[:4].tolist()))
        where = name_rows(values.index, bad)
        raise DataError(f"{values.name!r} {fault} in {where}: {shown}. {remedy}")


def find_column(table: pd.DataFrame, name: str) -> pd.Series:
    """The column with its missing values marked, durations in days and any mixture as text."""
    found = positions(table, name)
    if not found:
        raise DataError(f"The table has no column {name!r}. {_suggest_column(table, name)}")
    if len(found) > 1:
        raise DataError(f"The table has {len(found)} columns named {name!r}. Rename all but one.")
    values = table.iloc[:, found[0]]
    if values.dtype == object:
        values = _from_objects(values)
    if values.dtype.kind == "m":
        return (values / DAY).astype(float)
    if values.dtype.kind == "c":
        raise DataError(f"{name!r} holds complex numbers. Give it real ones.")
    if values.dtype.kind in "biufM":
        return values
    codes, distinct = pd.factorize(values)
    blank = distinct.astype(str).str.strip().isin(MISSING)
    return values.mask(np.append(blank, True)[codes]) if blank.any() else values


def _suggest_column(table: pd.DataFrame, name: str) -> str:
    def letters(label: object) -> str:
        return re.sub(r"[\W_]", "", str(label)).lower()

    alike = [label for label in table.columns if letters(label) == letters(name)]
    if alike:
        return f"Did you mean {alike[0]!r}? Write it as `{alike[0]}`, with the backticks."
    return choices(name, table.columns)


def positions(table: pd.DataFrame, name: str) -> list[int]:
    """Where the columns of this name are, however their accents are composed."""
    labels = (unicodedata.normalize("NFC", str(label)) for label in table.columns.tolist())
    return [place for place, label in enumerate(labels) if label == name]


def _from_objects(values: pd.Series) -> pd.Series:
    kind = types.infer_dtype(values, skipna=True)
    if kind in ("integer", "boolean"):
        return values.convert_dtypes()
    if kind in ("floating", "mixed-integer-float", "decimal", "empty"):
        return pd.to_numeric(values).astype(float)
    if kind in ("date", "datetime", "datetime64"):
        return pd.to_datetime(values, utc=True)
    if kind in ("timedelta", "timedelta64"):
        return pd.to_timedelta(values)
    return values if kind == "string" else values.map(str, na_action="ignore")


def is_text(values: pd.Series) -> bool:
    return values.dtype.kind not in "biufM"


def _parse_numbers(values: pd.Series, words: dict[str, float]) -> np.ndarray:
    codes, distinct = pd.factorize(values)
    text = pd.Series(distinct.astype(str)).str.strip().str.lower()
    numbers = pd.to_numeric(text, errors="coerce").astype(float).fillna(text.map(words))
    return np.append(numbers.to_numpy(float), np.nan)[codes]


def holds_words(values: pd.Series) -> bool:
    return is_text(values) and bool(np.isnan(_parse_numbers(values, {})).all())


def as_numbers(values: pd.Series) -> np.ndarray:
    if values.dtype.kind == "M":
        raise DataError(
            f"{values.name!r} holds dates. Subtract another date to get days, as in "
            f"Surv(end - begin, status) or I({values.name} - as.Date('2020-01-01'))."
        )
    if not is_text(values):
        return values.to_numpy(float, na_value=np.nan)
    numbers = _parse_numbers(values, {})
    remedy = "Correct those cells, or empty them to mark them as missing."
    refuse(values, np.isnan(numbers) & values.notna().to_numpy(), "is not a number", remedy)
    return numbers


def as_flags(values: pd.Series) -> np.ndarray:
    """Booleans from 0/1, TRUE/FALSE or yes/no."""
    numbers = _parse_numbers(values, _FLAGS) if is_text(values) else as_numbers(values)
    bad = (numbers != 0) & (numbers != 1)
    if bad.any():
        code = 2 if (numbers == 2).any() else values[bad].iloc[:1].tolist()[0]
        remedy = f"Say which value marks an event, as in {values.name} == {code!r}."
        refuse(values, bad, "is not 0/1, TRUE/FALSE or yes/no", remedy)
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
        raise DataError(
            f"{values.name!r} seems to hold dates written as YYYYMMDD, whose difference is not in "
            f"days. Write as.Date({values.name}, '%Y%m%d'), or as.numeric({values.name}) if not."
        )


def as_dates(values: pd.Series, layout: str = "ISO8601") -> pd.Series:
    """Instants without a time zone. Only year-month-day text is read unasked."""
    if values.dtype.kind == "M":
        dates = pd.to_datetime(values, utc=True)
    else:
        text = as_labels(values.dropna()).astype(str).str.strip()
        try:
            parsed = pd.to_datetime(text, format=layout, errors="coerce", utc=True)
        except Exception as error:  # A bad layout surfaces as several kinds of error.
            raise DataError(f"{layout!r} is not a date format such as '%d/%m/%Y'.") from error
        remedy = f"Correct them, or give the layout, as in as.Date({values.name}, '%d/%m/%Y')."
        # pandas would take a bare year or month for its first day.
        bad = parsed.isna().to_numpy() | ((layout == "ISO8601") & (text.str.len() < 8).to_numpy())
        refuse(text, bad, "cannot be read as a date", remedy)
        present = values.notna().to_numpy()
        spread = parsed.array.take(np.where(present, present.cumsum() - 1, -1), allow_fill=True)
        dates = pd.Series(spread, index=values.index, name=values.name)
    return dates.dt.tz_localize(None).dt.as_unit("us")


def as_labels(values: pd.Series) -> pd.Series:
    """Plain values to group by: no categories, and 7 rather than 7.0."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        plain = _from_objects(pd.Series(values.cat.categories, dtype=object))
        values = plain.reindex(values.cat.codes).set_axis(values.index).rename(values.name)
    if values.dtype.kind in "biuf" and not values.hasnans:
        numbers = values.to_numpy()
        if values.dtype.kind == "f" and (numbers == np.round(numbers)).all():
            remedy = "Store it as text or integers, which keep every digit."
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
    if levels.dtype.kind not in "biuf":
        return levels.astype(str).get_indexer(values.astype(str))
    if is_text(values):
        return levels.astype(float).get_indexer(_parse_numbers(values, _FLAGS))
    if "b" in (levels.dtype.kind, values.dtype.kind):
        return levels.astype(float).get_indexer(as_numbers(values))
    return levels.get_indexer(values)


def check_spelling(values: pd.Series, levels: pd.Index) -> None:
    """Refuse levels that differ only in case or spaces, or in a last full stop or comma."""
    if levels.dtype.kind in "biufM":
        return
    text = levels.astype(str).str.normalize("NFKC")
    keys = text.str.lower().str.replace(r"\s+|(?<=\w)[.,]\s*$", "", regex=True)
    if keys.has_duplicates:
        twins = levels[keys == keys[keys.duplicated()][0]]
        counts = values[values.isin(twins)].value_counts()
        usual = counts.index[0]
        refuse(
            values,
            values.isin(twins.drop(usual)).to_numpy(),
            f"differs from its level {usual!r} only in case, spaces or a last stop",
            f"Spell them alike or, if they really differ, write I({values.name}).",
        )


def check_not_numbers(values: pd.Series) -> None:
    """Refuse to make a factor of text that was meant as numbers or dates."""
    name = values.name
    if holds_dates(values):
        as_numbers(as_dates(values))
    numbers = _parse_numbers(values, {})
    words = np.isnan(numbers)
    if not words.any():
        raise DataError(
            f"{name!r} holds numbers stored as text. Write as.numeric({name}) for one "
            f"coefficient, or factor({name}) for one a level."
        )
    distinct = pd.Series(values[words].unique()).astype(str).str.strip()
    few = len(np.unique(numbers[~words])) + distinct.str.fullmatch(_QUANTITY).sum() <= 10
    bands = distinct.str.fullmatch(_RANGE).all()
    if not few or (words.mean() < 0.5 and not bands):
        remedy = f"Correct or empty those cells or, if these are levels, write factor({name})."
        refuse(values, words, "holds numbers, but has text", remedy)
