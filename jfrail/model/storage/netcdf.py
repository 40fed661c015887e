"""The container: JSON attributes, ArviZ's groups, and an archive of plain arrays.

It is written with h5netcdf alone, since importing xarray would slow every `jfrail fit --out`.
"""

import io
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import h5netcdf
import h5py
import numpy as np

from jfrail import __version__
from jfrail.core.errors import DataError
from jfrail.core.files import replacing
from jfrail.model.storage.groups import LIBRARY, NetcdfGroup

FORMAT_VERSION = 4
"""The latest that this release reads."""

_MARK = "jfrail_format"
_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_RECORDS = ("model", "run", "versions")
_ARCHIVE = "jfrail"


class Contents(NamedTuple):
    records: dict[str, Any]
    """JSON data under the names "model", "run" and "versions"."""
    groups: dict[str, NetcdfGroup]
    arrays: dict[str, np.ndarray]
    """Any dtype and shape, which NetCDF's own variables do not allow."""


def write(path: Path, contents: Contents, version: int) -> None:
    archive = io.BytesIO()
    np.savez(archive, **contents.arrays)  # type: ignore[arg-type]
    packed = NetcdfGroup({"arrays": (("byte",), np.frombuffer(archive.getbuffer(), np.uint8))}, {})
    with replacing(path) as draft, open(draft, "w+b") as raw, h5netcdf.File(raw, "w") as file:
        file.attrs[_MARK] = version
        for name in _RECORDS:
            file.attrs[name] = json.dumps(contents.records[name], default=np.generic.item)
        for name, group in (contents.groups | {_ARCHIVE: packed}).items():
            _write_group(file.create_group(name), group)


def _write_group(target: Any, group: NetcdfGroup) -> None:
    target.attrs.update(LIBRARY)
    target.dimensions = group.sizes
    for axis, labels in group.coordinates.items():
        dtype = h5py.string_dtype() if labels.dtype == object else labels.dtype
        target.create_variable(axis, (axis,), dtype, data=labels)
    for name, (axes, values) in group.variables.items():
        is_boolean = values.dtype == bool
        data = values.astype(np.int8) if is_boolean else values
        variable = target.create_variable(name, axes, data=data, fletcher32=True)
        if is_boolean:
            variable.attrs["dtype"] = "bool"


def is_netcdf(path: str | os.PathLike[str]) -> bool:
    with open(path, "rb") as file:
        return file.read(len(_SIGNATURE)) == _SIGNATURE


def read(path: Path) -> Contents:
    """A file that is damaged raises whatever the libraries do."""
    if not path.is_file():
        raise DataError(f"There is no file {str(path)!r}.")
    foreign = DataError(
        f"{path} is not a stored fit. Those are written by Fit.save and by jfrail fit --out."
    )
    if not is_netcdf(path):
        raise foreign
    # Through a file object HDF5 takes no lock, which network drives may refuse.
    with open(path, "rb") as raw, h5py.File(raw, "r") as file:
        if _MARK not in file.attrs:
            raise foreign
        if (version := int(np.ravel(file.attrs[_MARK])[0])) > FORMAT_VERSION:
            raise DataError(
                f"{path} has format version {version}, and jfrail {__version__} reads up to "
                f"version {FORMAT_VERSION}. Upgrade jfrail."
            )
        records = {name: json.loads(file.attrs[name]) for name in _RECORDS}
        groups = {name: _read_group(file[name]) for name in ("posterior", "sample_stats")}
        archive = io.BytesIO(file[_ARCHIVE]["arrays"][...])
    with np.load(archive, allow_pickle=False) as arrays:
        return Contents(records, groups, dict(arrays))


def _read_group(source: Mapping[str, Any]) -> NetcdfGroup:
    """The values alone: their labels follow from the model."""
    variables: dict[str, tuple[tuple[str, ...], np.ndarray]] = {
        name: ((), variable[...].astype(bool) if "dtype" in variable.attrs else variable[...])
        for name, variable in source.items()
        if variable.ndim > 1
    }
    return NetcdfGroup(variables, {})
