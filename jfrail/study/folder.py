"""A study's folder: `study.json` says what is run, and `results.jsonl` has a line a replicate."""

import contextlib
import hashlib
import json
import math
import os
import sys
from collections.abc import Iterable, Iterator, Mapping, Set
from pathlib import Path
from typing import Any, BinaryIO

import jax
import numpy as np
import pandas as pd

import jfrail
from jfrail.core.errors import JfrailError, some, warn
from jfrail.core.files import replacing
from jfrail.core.parts import EDITION, Part
from jfrail.effects.base import Structure

FORMAT = 2
_BY_SCENARIO = ("scenarios", "functions")
Record = dict[str, Any]
"""One replicate as JSON data. Its keys "scenario" and "replicate" say which."""


def as_data(value: Any) -> Any:
    """As strict JSON, for telling whether two studies are the same."""
    if isinstance(value, pd.DataFrame):
        text = value.to_csv(lineterminator="\n").encode(errors="replace")
        return {"rows": len(value), "sha256": hashlib.sha256(text).hexdigest()}
    if isinstance(value, Part):
        return {"name": value.name, **as_data(value.settings())}
    if isinstance(value, Structure):
        settings, tables = value.record()
        return {"name": value.name, **as_data(settings | tables)}
    if isinstance(value, Mapping):
        return {str(key): as_data(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [as_data(item) for item in value]
    if hasattr(value, "tolist"):
        return as_data(value.tolist())
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, Set):
        return sorted(map(repr, value))
    if callable(value) and not hasattr(value, "log_prob"):
        return "function"  # What it does is kept apart, under "functions".
    leaves = [leaf for leaf in jax.tree.leaves(value) if leaf is not value]
    return {"name": getattr(value, "family", type(value).__name__), "arguments": as_data(leaves)}


def described_scenario(given: Mapping[str, Any], formula: Any) -> Record:
    """The order of covariates and levels sets the draws, and equal dicts may differ in it."""
    laws = {**(given.get("covariates") or {}), **(given.get("cluster_covariates") or {})}
    tables = [law for law in (*laws.values(), given.get("size")) if isinstance(law, Mapping)]
    # In the simplest design, the formula is made from that order.
    is_lost = "data" not in given and ("formula" in given or tables)
    order = {"order": [list(map(str, table)) for table in (laws, *tables)]} if is_lost else {}
    return with_order({**given, "formula": formula, **order})


def with_order(given: Mapping[str, Any]) -> Record:
    """The first of several outcomes sets the scale of the frailty."""
    formula = given.get("formula")
    return {**given, **({"outcomes": list(formula)} if isinstance(formula, Mapping) else {})}


def number(value: Any) -> float | None:
    """JSON has no NaN or infinity."""
    return float(value) if np.isfinite(value) else None


def agree(one: Mapping[str, list[Any]], other: Mapping[str, list[Any]]) -> bool:
    """Whether named lists of numbers are the same, but for another machine's rounding."""
    return one.keys() == other.keys() and all(
        len(one[key]) == len(other[key])
        and np.allclose(np.array(one[key], float), np.array(other[key], float), 1e-6, 1e-9, True)
        for key in one
    )


def edition_in(path: str | os.PathLike[str] | None) -> int:
    """The edition of the default priors that a study began with. `Folder` reports any damage."""
    with contextlib.suppress(OSError, ValueError, TypeError, AttributeError, RecursionError):
        if path is not None:
            header = json.loads((Path(path).expanduser() / "study.json").read_bytes())
            return int(header.get("edition", 1))
    return EDITION


class Folder:
    """Use it as a context manager, which keeps other runs out."""

    def __init__(self, path: str | os.PathLike[str], description: Mapping[str, Any]) -> None:
        self.path, self.description = Path(path).expanduser(), as_data(description)
        self.header, self.results = self.path / "study.json", self.path / "results.jsonl"
        self.others: Set[str] = set()
        """The stored scenarios that this run does not ask for."""

    def __enter__(self) -> "Folder":
        with contextlib.ExitStack() as undo:
            try:
                self.path.mkdir(parents=True, exist_ok=True)
                if not self.header.exists():
                    self._start()
                self._stored()  # Another program's study.json must not gain a file beside it.
                self.file: BinaryIO = undo.enter_context(open(self.results, "ab+"))
                if not _lock(self.file):
                    raise JfrailError(
                        f"Another run is writing to {self.path}. Wait for it, or stop it."
                    )
                self._join(self._stored())
            except OSError as error:
                raise JfrailError(
                    f"Cannot keep a study in {self.path}: {error.strerror}. Choose another folder."
                ) from error
            undo.pop_all()
        # A kill may have torn the last line, whose replicate is then run again.
        self.file.seek(0)
        self.file.truncate(sum(len(line) for line in self.file if line.endswith(b"\n")))
        return self

    def __exit__(self, *error: object) -> None:
        self.file.close()

    def _start(self) -> None:
        if any(not entry.name.startswith(".") for entry in self.path.iterdir()):
            raise JfrailError(f"{self.path} holds other files. Give a new or empty folder.")
        version = {"format": FORMAT, "jfrail": jfrail.__version__, "edition": EDITION}
        self._write(version | {"study": self.description})

    def _write(self, header: Record) -> None:
        with replacing(self.header) as draft:
            draft.write_text(json.dumps(header, indent=1) + "\n")

    def _stored(self) -> Record:
        try:
            header = json.loads(self.header.read_bytes())
            if header["format"] <= FORMAT:
                study = dict(header["study"])
                study |= {key: dict(study[key]) for key in _BY_SCENARIO if key in study}
                return header | {"study": study, "jfrail": header["jfrail"]}
        except (ValueError, KeyError, TypeError, RecursionError):
            raise JfrailError(f"{self.header} is not a study's. Choose another folder.") from None
        raise JfrailError(f"{self.path} was written in a newer format. Upgrade jfrail.")

    def _join(self, header: Record) -> None:
        """Refuse another study, and add any new scenarios, on which no stored replicate depends."""
        stored, asked = header["study"], self.description
        old, new = stored.get("scenarios", {}), asked.get("scenarios", {})
        shared = [name for name in new if name in old]
        keys = [key for key in asked | stored if key not in _BY_SCENARIO]
        changed = [key for key in keys if stored.get(key) != asked.get(key)]
        if unlike := [repr(name) for name in shared if old[name] != new[name]]:
            changed.append(f"scenarios ({some(unlike, 2)})")
        elif (old or new) and not shared:
            changed.append("scenarios, none of which it holds")
        if changed := changed or self._changed_functions(stored.get("functions", {}), shared):
            raise JfrailError(
                f"{self.path} holds a different study: it differs in {', '.join(changed)}. "
                f"Choose another folder, or see {self.header.name} for what was run."
            )
        if (version := header["jfrail"]) != jfrail.__version__:
            warn(f"{self.path} was begun with jfrail {version}, whose draws may differ from these.")
        if len(shared) < len(new):
            joined = {k: asked[k] | stored.get(k, {}) for k in _BY_SCENARIO if k in asked}
            self._write(header | {"study": stored | joined})
        self.others = old.keys() - new.keys()

    def _changed_functions(self, stored: Record, scenarios: list[str]) -> list[str]:
        """Other results are another study. Other code with the same results draws a warning."""
        edited: dict[str, bool] = {}
        for scenario in scenarios:
            for name, new in self.description.get("functions", {}).get(scenario, {}).items():
                try:
                    old = stored[scenario][name]
                    is_same, code = agree(old["gave"], new["gave"]), old["code"]
                except (ValueError, KeyError, TypeError, AttributeError):
                    is_same = False
                if not is_same:
                    return [f"what {name} gives for an early replicate of {scenario!r}"]
                edited |= {name: True} if code != new["code"] else {}
        if edited:
            warn(
                f"The code of {' and '.join(edited)}, or the version of Python, has changed since "
                f"{self.path} was begun. One replicate of each scenario came out as before, so the "
                "stored ones are kept. If others would not, choose another folder."
            )
        return []

    def append(self, records: Iterable[Record]) -> None:
        self.file.write("".join(json.dumps(record) + "\n" for record in records).encode())
        self.file.flush()

    def read(self, scenarios: list[str], replicates: int) -> Iterator[Record]:
        """Each of the first `replicates` once, in the order in which they were finished."""
        seen = {name: bytearray(replicates) for name in scenarios}
        self.file.seek(0)
        for place, line in enumerate(self.file, 1):
            try:
                record = json.loads(line)
                if record["scenario"] in self.others:
                    continue
                flags, index = seen[record["scenario"]], record["replicate"]
                is_wanted = 0 <= index < replicates and not flags[index]
            except (ValueError, KeyError, TypeError, RecursionError):
                raise JfrailError(
                    f"Line {place} of {self.results} is damaged. Delete that line, and its "
                    "replicate will be run again."
                ) from None
            if is_wanted:
                flags[index] = True
                yield record


def _lock(file: BinaryIO) -> bool:
    """The system lets go when a process dies. Where it has no locks, `read` drops repeats."""
    if sys.platform != "win32":
        import fcntl

        with contextlib.suppress(OSError):
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                return False
    return True
