"""A data set as arrays alone."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jfrail.core.arrays import is_traced, namespace
from jfrail.core.errors import ModelError, choices
from jfrail.data.design.arrays import Covariates, Outcome

_OUTCOME = ("start", "stop", "event", "upper")


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Data:
    """A pytree of arrays, in the table's row order and the user's units.

    A row is at risk on (start, stop]. None stands for a column that the model does not read.
    """

    x: Any
    offset: Any
    start: Any
    stop: Any
    event: Any
    """1 for an event at `stop`; for a `Counts` outcome, the number in (start, stop]."""
    upper: Any
    """Where finite, one event fell in (stop, upper]."""
    entry: Any
    """The time of delayed entry, on a subject's first row alone."""
    stratum: Any
    cluster: Any
    counted: bool = field(metadata={"static": True})
    made_for: Any = field(default=None, metadata={"static": True})
    """The traits of the model that the layout depends on."""
    layout: Any = None
    follow_up: Any = None
    overflow: Any = False
    """Whether a simulation gave more events than there was room for."""
    level: Any = None
    """For normal effects: each row's level in each grouping, and all their columns."""
    z: Any = None
    slopes: tuple[tuple[int, int | None], ...] = field(default=(), metadata={"static": True})
    """Each column of `z` that is no intercept, with the column of `x` that is the same, if any."""
    origin: Any = None
    """For `Gaps`, whose `start` and `stop` are on the baseline's clock: when that read 0."""

    def replace(self, **columns: Any) -> "Data":
        """A copy with other values in some columns, which keep their shapes and types.

        A subject that entered at the start of its first row enters at that row's new start.
        A random slope follows its covariate in `x`, unless `z` is given too.
        """
        known = [
            n for n in ("x", "z", "offset", "origin", *_OUTCOME) if getattr(self, n) is not None
        ]
        for name, values in columns.items():
            if name not in known:
                raise ModelError(f"These data have no {name!r} to replace. {choices(name, known)}")
            xp, old = jnp if is_traced(values) else np, getattr(self, name)
            if (values := xp.asarray(values, float)).shape != old.shape:
                raise ModelError(
                    f"{name} has shape {values.shape}, but needs {old.shape}. For other rows or "
                    "covariates, make another model."
                )
            if name == "event":  # A cast must not make a fraction or a NaN look possible.
                values = xp.where(values == xp.round(values), values, -1)
            columns[name] = jnp.asarray(values, old.dtype)
        if "x" in columns and "z" not in columns and self.slopes:
            columns["z"] = self._following(columns["x"])
        if "start" in columns and self.entry is not None:
            start, follows = columns["start"], self.follow_up.enters & (self.entry == self.start)
            columns["entry"] = jnp.where(follows | (start < self.entry), start, self.entry)
        new = dataclasses.replace(self, **columns)
        if columns.keys() & _OUTCOME and not is_traced(new._outcome):
            _check(_possible(*jax.device_get(new._outcome), counted=self.counted))
        return new

    def _following(self, x: Any) -> Any:
        places, sources = zip(*self.slopes, strict=True)
        if None in sources:
            raise ModelError(
                "A random slope's column is not one of x, so it cannot follow the new values. "
                "Replace z in the same call, or pass z=data.z to keep it."
            )
        return jnp.asarray(self.z).at[:, np.array(places)].set(x[:, np.array(sources)])

    def guarded(self) -> "Data":
        """The same, except that a row with an impossible outcome has an undefined likelihood."""
        possible = _possible(*self._outcome, counted=self.counted)
        xp = namespace(possible, self.offset)
        offset = xp.where(possible, self.offset, xp.nan)
        # With no event, a row of no length would be skipped.
        return dataclasses.replace(self, offset=offset, event=xp.where(possible, self.event, 1))

    @property
    def _outcome(self) -> list[Any]:
        return [getattr(self, name) for name in _OUTCOME]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class JointData(Mapping[str, Data]):
    """A pytree that maps the name of each outcome to its arrays."""

    names: tuple[str, ...] = field(metadata={"static": True})
    outcomes: tuple[Data, ...]

    def __getitem__(self, name: str) -> Data:
        if name not in self.names:
            raise KeyError(f"There is no outcome {name!r}. {choices(name, self.names)}")
        return self.outcomes[self.names.index(name)]

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)

    @property
    def overflow(self) -> Any:
        """Whether a simulation gave more events than there was room for, in any outcome."""
        return jnp.stack([own.overflow for own in self.outcomes]).any(axis=0)

    def replace(self, outcome: str | None = None, /, **columns: Any) -> "JointData":
        """A copy in which one outcome has other values in some columns."""
        if outcome not in self.names:
            raise ModelError(
                f"Name the outcome first, as in data.replace({self.names[-1]!r}, offset=...). The "
                f"outcomes are {', '.join(self.names)}."
            )
        new = (own.replace(**columns) if name == outcome else own for name, own in self.items())
        return JointData(self.names, tuple(new))


def together(names: Sequence[str], outcomes: Sequence[Data]) -> Data | JointData:
    """As the user holds them. An only outcome is named ""."""
    return outcomes[0] if "" in names else JointData(tuple(names), tuple(outcomes))


def _possible(start: Any, stop: Any, event: Any, upper: Any, *, counted: bool) -> Any:
    xp = namespace(start, stop, event, upper)
    most = xp.where(stop > 0, xp.inf if counted else 1, 0)
    possible = (start >= 0) & (start <= stop) & (stop < xp.inf) & (event >= 0) & (event <= most)
    if upper is None:
        return possible
    return possible & (stop < upper) & ((event == 0) | (upper == xp.inf))


def _check(possible: np.ndarray) -> None:
    if len(rows := np.flatnonzero(~possible)):
        raise ModelError(
            f"The outcome is impossible in {len(rows):,} of the rows, the first being row "
            f"{rows[0]}. Times must be finite, with 0 <= start <= stop (< upper), and event must "
            "be 0 or 1, or a count for Counts. Replace related columns in one call."
        )


def data_of(outcome: Outcome, covariates: Covariates) -> Data:
    """Columns that say nothing are left out, which spares the likelihood their cost."""

    def unless_zero(values: np.ndarray) -> np.ndarray | None:
        return values if values.any() else None

    return Data(
        covariates.x,
        unless_zero(covariates.offset),
        unless_zero(outcome.start),
        outcome.stop,
        outcome.events + outcome.counts,
        outcome.upper if outcome.bracketed.any() else None,
        unless_zero(outcome.entry),
        covariates.stratum,
        covariates.cluster,
        counted=bool(outcome.kind == "counts" or outcome.counts.any()),
        level=covariates.level,
        z=covariates.z,
    )
