"""What every structure gives: a covariance among levels, split into independent sets."""

import inspect
import re
from abc import ABC, abstractmethod
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from jfrail.core.errors import DataError, JfrailError, ModelError, choices

if TYPE_CHECKING:
    from jaxtyping import Float, Int

Record = tuple[dict[str, Any], dict[str, pd.DataFrame]]

_KINDS: dict[str, type["Structure"]] = {}
"""The only classes that text or a file can name."""
_CALL = re.compile(r"(\w+)\s*(?:\((.*)\))?", re.DOTALL)
_ARGUMENT = re.compile(
    r"""\s*(?:(\w+)\s*=\s*)?(?:'([^']*)'|"([^"]*)"|([^\s,'"=][^,=]*?))\s*(?:,\s*|$)"""
)


class Blocks(NamedTuple):
    """Connected sets of levels, all of one size n. Levels in different sets are independent."""

    members: "Int[np.ndarray, 'set n']"
    """Indices into `Covariance.levels`."""
    axes: "Float[np.ndarray, 'set n n']"
    """Orthonormal eigenvectors, in columns."""
    variances: "Float[np.ndarray, 'set n']"
    """Eigenvalues, ascending, and exactly 0 for a null direction."""


class Covariance(NamedTuple):
    """Among the levels, when the sd is 1."""

    levels: pd.Index
    """The given ones first, in their order, and then any that have no rows."""
    sets: tuple[Blocks, ...]
    """One for each size, with every level in exactly one. None at all means the identity."""
    has_share: bool = False
    """BYM2: the variance along an axis is (1 - share) + share * variances."""
    typical: float = 1.0
    """The variance of a new level."""
    notes: tuple[str, ...] = ()
    """Warnings for the user."""


class Structure(ABC):
    name: ClassVar[str]

    def __init_subclass__(cls) -> None:
        if cls.__module__.startswith("jfrail."):
            _KINDS[cls.name] = cls

    @abstractmethod
    def covariance(self, levels: pd.Index, group: str) -> Covariance:
        """Among the levels that have rows, and any that they need. `group` is for messages."""

    @abstractmethod
    def record(self) -> Record:
        """JSON settings and plain tables, from which `restored` builds this again exactly."""

    @classmethod
    def from_record(cls, settings: Mapping[str, Any], tables: Mapping[str, pd.DataFrame]) -> Self:
        return cls(**tables, **settings)


class Normal(Structure):
    """Effects that are independent from level to level, which is the default."""

    name = "normal"

    def covariance(self, levels: pd.Index, group: str) -> Covariance:
        return Covariance(levels, ())

    def record(self) -> Record:
        return {}, {}

    def __repr__(self) -> str:
        return "Normal()"


def _kind(name: str) -> type[Structure]:
    if name not in _KINDS:
        raise ModelError(f"Unknown kind of effects {name!r}. {choices(name, _KINDS)}")
    return _KINDS[name]


def restored(
    name: str, settings: Mapping[str, Any], tables: Mapping[str, pd.DataFrame]
) -> Structure:
    """The structure whose `record` gave these."""
    try:
        return _kind(name).from_record(settings, tables)
    except JfrailError:
        raise
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise DataError(f"The stored {name} effects are damaged: {error}") from error


def read_structure(given: Any, home: Path | None = None) -> Structure:
    """An object as it is, or one from a class or from text, which is read and never run.

    A file that the text names is looked for from the folder `home`.
    """
    if isinstance(given, Structure):
        return given
    if isinstance(given, type) and issubclass(given, Structure):
        return _built(given, [], {})
    if not isinstance(given, str):
        raise ModelError(
            "Effects must be jf.effects.Normal(), Spatial(edges), Pedigree(table) or "
            f"Correlated(matrix), and not a {type(given).__name__}."
        )
    unreadable = ModelError(
        f"Cannot read the effects {given!r}. Write a name, with a file and any settings in "
        "brackets, such as spatial('edges.csv', kind=icar), pedigree('family.csv', father=dad) or "
        "correlated('matrix.csv'). Put quotes around a name that holds a comma or an equals sign."
    )
    if not (call := _CALL.fullmatch(given.strip())):
        raise unreadable
    kind, rest = _kind(call[1].lower()), (call[2] or "").strip()
    arguments: list[str] = []
    settings: dict[str, str] = {}
    # Python's own parser would refuse a bare path, and take C:\new for an escape.
    while rest:
        if not (found := _ARGUMENT.match(rest)) or found[1] in settings:
            raise unreadable
        value, rest = found[2] or found[3] or found[4] or "", rest[found.end() :]
        if found[1]:
            settings[found[1]] = value
        else:
            arguments.append(value)
    if home:
        files = [name for name in [*inspect.signature(kind).parameters][:1] if name in settings]
        settings |= {name: str(home / Path(settings[name]).expanduser()) for name in files}
        arguments[:1] = [str(home / Path(name).expanduser()) for name in arguments[:1]]
    return _built(kind, arguments, settings)


def _built(kind: type[Structure], arguments: list[str], settings: dict[str, str]) -> Structure:
    signature = inspect.signature(kind)
    try:
        signature.bind(*arguments, **settings)
    except TypeError:
        if not signature.parameters:
            raise ModelError(f"{kind.__name__} effects have no settings.") from None
        first, *others = signature.parameters
        named = f" Its settings, given by name, are: {', '.join(others)}." if others else ""
        raise ModelError(
            f"{kind.__name__} takes one table or file, as in {kind.name}('{first}.csv') or "
            f"jf.effects.{kind.__name__}({first}).{named}"
        ) from None
    return kind(*arguments, **settings)
