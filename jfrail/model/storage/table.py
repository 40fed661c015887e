"""A DataFrame as JSON data and plain arrays, with its dtypes, categories and labels."""

import contextlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jfrail.data.tables.notes import with_notes
from jfrail.model.storage.cells import decode_cell, encode_cell, zone_name

Record = dict[str, Any]

_MASKED = (pd.arrays.IntegerArray, pd.arrays.FloatingArray, pd.arrays.BooleanArray)


class TableWriter:
    """Collects the arrays that its records refer to by name."""

    def __init__(self, prefix: str = "table") -> None:
        self.prefix = prefix
        self.arrays: dict[str, np.ndarray] = {}
        self.unknown: set[str] = set()
        """Classes of values that could be kept only as text."""

    def table(self, table: pd.DataFrame) -> Record:
        return {
            "index": self._index(table.index),
            "columns": self._index(table.columns),
            "values": [self._values(column) for _, column in table.items()],
            "attrs": encode_cell(table.attrs, self.unknown),
            "corrected": True,
        }

    def _array(self, values: Any) -> str:
        name = f"{self.prefix}/{len(self.arrays)}"
        self.arrays[name] = np.asarray(values)
        return name

    def _index(self, index: pd.Index) -> Record:
        names = {"names": encode_cell(list(index.names), self.unknown)}
        if isinstance(index, pd.RangeIndex):
            return names | {"range": [index.start, index.stop, index.step]}
        if isinstance(index, pd.MultiIndex):
            levels = [self._index(level) for level in index.levels]
            return names | {"levels": levels, "codes": list(map(self._array, index.codes))}
        return names | {"values": self._values(index)}

    def _values(self, values: pd.Series | pd.Index) -> Record:
        dtype, array = values.dtype, values.array
        if isinstance(dtype, np.dtype) and dtype.kind != "O":
            return {"array": self._array(values)}
        if isinstance(dtype, pd.CategoricalDtype):
            return {
                "codes": self._array(array.codes),
                "categories": self._index(dtype.categories),
                "ordered": bool(dtype.ordered),
            }
        if isinstance(dtype, pd.DatetimeTZDtype):
            return {"array": self._array(array.tz_convert(None)), "zone": zone_name(dtype.tz)}
        if isinstance(array, _MASKED):
            filled = array.to_numpy(dtype.numpy_dtype, na_value=0)
            return {"array": self._array(filled), "mask": self._array(array.isna())}
        try:
            items, kind = array.tolist(), str(dtype)
        except (OverflowError, ValueError, LookupError):  # Arrow has dates that Python has not.
            self.unknown.add(str(dtype))
            column = array.__arrow_array__()
            items = [column[i : i + 1].combine_chunks().to_string() for i in range(len(column))]
            kind = "object"
        return {"cells": [encode_cell(item, self.unknown) for item in items], "dtype": kind}


def read_frame(record: Record, arrays: Mapping[str, np.ndarray]) -> pd.DataFrame:
    columns = dict(enumerate(_values(column, arrays) for column in record["values"]))
    table = pd.DataFrame(columns)
    table.index, table.columns = (_index(record[axis], arrays) for axis in ("index", "columns"))
    table.attrs = decode_cell(record["attrs"])
    if record.get("corrected"):
        return table
    # The model was fitted to these values as they stand, float32's stray digits and all.
    return with_notes(table, {label: {"as_is": True} for label in table.columns})


def _index(record: Record, arrays: Mapping[str, np.ndarray]) -> pd.Index:
    if "range" in record:
        index = pd.RangeIndex(*record["range"])
    elif "levels" in record:
        levels = [_index(level, arrays) for level in record["levels"]]
        index = pd.MultiIndex(levels, [arrays[name] for name in record["codes"]])
    else:
        values = _values(record["values"], arrays)
        index = pd.Index(values, dtype=values.dtype, tupleize_cols=False)
    return index.set_names(decode_cell(record["names"]))


def _values(record: Record, arrays: Mapping[str, np.ndarray]) -> pd.Series:
    if "categories" in record:
        categories, codes = _index(record["categories"], arrays), arrays[record["codes"]]
        return pd.Series(pd.Categorical.from_codes(codes, categories, record["ordered"]))
    if "cells" in record:
        cells = pd.Series(np.fromiter(map(decode_cell, record["cells"]), object), dtype=object)
        # Where this pandas or its extras lack the dtype, the same values stay as objects.
        with contextlib.suppress(TypeError, ValueError, ImportError, NotImplementedError):
            typed = cells.astype(record["dtype"])
            # Before pandas 3, "str" would spell out the missing values.
            return cells if typed.dtype == object else typed
        return cells
    values = arrays[record["array"]]
    if "zone" in record:
        return pd.Series(values).dt.tz_localize("UTC").dt.tz_convert(record["zone"])
    if "mask" in record:
        return pd.Series(pd.array(values)).mask(arrays[record["mask"]])
    return pd.Series(values)
