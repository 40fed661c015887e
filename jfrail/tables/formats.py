"""Spreadsheets and statistical packages' files, read through the `files` extra."""

import warnings
import zipfile
from collections.abc import Callable
from contextlib import closing
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jfrail import limits
from jfrail.errors import DataError, choices, require, warn
from jfrail.tables.cells import type_columns
from jfrail.tables.layout import (
    SAMPLE_ROWS,
    check_size,
    drop_empty_rows,
    find_header,
    name_columns,
)


class Format(NamedTuple):
    name: str
    read: Callable[..., pd.DataFrame]
    options: tuple[str, ...] = ()
    """The options of `read_table` that `read` takes after the path, in order."""


def _choose(names: list[str], filled: list[str], sheet: str | int | None, file: Path) -> str:
    if sheet is None:
        if len(filled) > 1:
            raise DataError(
                f"{file.name} holds several tables ({', '.join(filled)}). Name one with the sheet "
                "option."
            )
        if not filled:
            raise DataError(f"{file.name} holds no table.")
        return filled[0]
    numbered = {str(number): name for number, name in enumerate(names, 1)}
    name = str(sheet) if sheet in names else numbered.get(str(sheet), str(sheet))
    if name not in names:
        raise DataError(f"{file.name} has no sheet {sheet!r}. {choices(sheet, names)}")
    return name


def _read_excel(
    file: Path, sheet: str | int | None, header_row: int | None, decimal: str | None
) -> pd.DataFrame:
    rows = _worksheet_rows(file, sheet)[(header_row or 1) - 1 :]
    rows = [row for row in rows if row]
    if not rows:
        raise DataError(f"That sheet of {file.name} is empty.")
    text = [["" if cell is None else str(cell) for cell in row] for row in rows[:SAMPLE_ROWS]]
    place = 0 if header_row else find_header(text, file.name)
    header = text[place]
    body = pd.DataFrame(rows[place + 1 :], dtype=object)
    body = body.reindex(columns=range(max(len(header), body.shape[1]))).astype(object)
    # Only cells typed as text are parsed: a cell that holds a number has no decimal mark.
    is_text = body.map(lambda cell: isinstance(cell, str))
    parsed = type_columns(body.where(is_text), dict(enumerate(header)), decimal, "")
    merged = body.mask(is_text, parsed.astype(object))
    table = drop_empty_rows(merged.where(merged.notna(), np.nan).infer_objects())
    return name_columns(table, header)


def _worksheet_rows(file: Path, sheet: str | int | None) -> list[list[Any]]:
    openpyxl = require("openpyxl", "files")
    with zipfile.ZipFile(file) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
    limits.check(limits.FILE_BYTES, unpacked, f"Unpacked, {file.name}")
    with closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book:
        for page in book.worksheets:
            page.reset_dimensions()  # Some programs write a wrong size, which would cut rows off.
        filled = [
            page.title
            for page in book.worksheets
            if any(set(row) - {None} for row in islice(page.values, SAMPLE_ROWS))
        ]
        rows: list[list[Any]] = []
        width = 0
        for cells in book[_choose(book.sheetnames, filled, sheet, file)].values:
            end = max((i + 1 for i, cell in enumerate(cells) if cell is not None), default=0)
            rows.append(list(cells[:end]))
            width = max(width, end)
            check_size(len(rows), width, file.name)
    return rows


def _read_parquet(file: Path) -> pd.DataFrame:
    with require("pyarrow.parquet", "files").ParquetFile(file) as source:
        check_size(source.metadata.num_rows, source.metadata.num_columns, file.name)
        table = source.read().to_pandas()
    return table.reset_index(drop=not any(table.index.names))


def _read_labelled(reader: str, file: Path, encoding: str | None) -> pd.DataFrame:
    """Stata, SAS and SPSS. Codes with value labels become factors, in the order of the codes."""
    read = partial(getattr(require("pyreadstat", "files"), reader), str(file), encoding=encoding)
    _, about = read(metadataonly=True)
    check_size(about.number_rows or 0, about.number_columns, file.name)
    table, about = read()
    for name, labels in about.variable_value_labels.items():
        codes = sorted(table[name].dropna().unique().tolist())
        named = {code: labels[code] for code in codes if code in labels}
        # 0/1 means the same as a number or a factor, and only as a number is it an event flag.
        if set(codes) <= {0, 1} or not named:
            continue
        if len(set(named.values())) == len(codes):
            table[name] = pd.Categorical(table[name].map(named), list(named.values()))
        else:
            code, label = list(named.items())[-1]
            warn(
                f"In {file.name}, only some values of {name!r} have their own label, such as "
                f"{code} for {label!r}. It was read as plain values: check for missing-value codes."
            )
    return table


def _r_dates(since_1970: np.ndarray, unit: str) -> pd.DatetimeIndex:
    # R's NA is a signalling NaN, which NumPy would warn of.
    with np.errstate(invalid="ignore"):
        return pd.to_datetime(np.ma.filled(since_1970 * 1.0, np.nan), unit=unit)


def _read_r(file: Path, sheet: str | int | None, encoding: str | None) -> pd.DataFrame:
    rdata = require("rdata", "files")
    classes = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "Date": lambda days, _: _r_dates(days, "D"),
        "POSIXct": lambda seconds, _: _r_dates(seconds, "s"),
    }
    with warnings.catch_warnings():
        # A tibble is read as the data frame that it also is, and a workspace as one list.
        warnings.filterwarnings("ignore", "Missing constructor|Wrong extension")
        content = rdata.read_rds(
            file, constructor_dict=classes, default_encoding=encoding or "utf8"
        )
    objects = content if isinstance(content, dict) else {file.stem: content}
    frames = {str(key): value for key, value in objects.items() if isinstance(value, pd.DataFrame)}
    table = frames[_choose(list(frames), list(frames), sheet, file)]
    return table.rename(columns=str).reset_index(drop=True)


_EXCEL = Format("Excel", _read_excel, ("sheet", "header_row", "decimal"))
_R = Format("R", _read_r, ("sheet", "encoding"))
FORMATS = {
    **dict.fromkeys([".xlsx", ".xlsm"], _EXCEL),
    **dict.fromkeys([".parquet", ".pq"], Format("Parquet", _read_parquet)),
    **dict.fromkeys([".rds", ".rda", ".rdata"], _R),
    ".dta": Format("Stata", partial(_read_labelled, "read_dta"), ("encoding",)),
    ".sas7bdat": Format("SAS", partial(_read_labelled, "read_sas7bdat"), ("encoding",)),
    ".xpt": Format("SAS", partial(_read_labelled, "read_xport"), ("encoding",)),
    ".sav": Format("SPSS", partial(_read_labelled, "read_sav"), ("encoding",)),
    ".zsav": Format("SPSS", partial(_read_labelled, "read_sav"), ("encoding",)),
}
UNREAD = (".xls", ".xlsb", ".ods", ".numbers", ".zip", ".json", ".pkl", ".pickle", ".feather")
