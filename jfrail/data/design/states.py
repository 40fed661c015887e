"""The states that a subject moves between, and the two that each outcome joins."""

import re
from collections.abc import Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from numbers import Integral
from typing import Any, NamedTuple

from jfrail.core.errors import ModelError
from jfrail.data.design.request import by_outcome

ALIVE, EVENT_FREE = "alive", "event-free"


class States(NamedTuple):
    """Hashable, so that it can be compiled in. The tuples after `names` run over the outcomes."""

    names: tuple[str, ...]
    """Every transition leads to a later one. A new subject starts in the first."""
    source: tuple[int, ...]
    """The state in which a subject is at risk of the outcome."""
    target: tuple[int, ...]
    """Where its event leads. That is the source, for an outcome that ends no other."""

    def moves(self, outcome: int) -> bool:
        return self.source[outcome] != self.target[outcome]

    @property
    def absorbing(self) -> tuple[int, ...]:
        return tuple(state for state in range(len(self.names)) if state not in self.source)

    @property
    def moving(self) -> tuple[int, ...]:
        """The outcomes whose events lead to another state."""
        return tuple(filter(self.moves, range(len(self.source))))

    def is_initial(self, state: int) -> bool:
        """Whether no transition leads to it."""
        return all(self.target[outcome] != state for outcome in self.moving)


ONLY_OUTCOME = States((ALIVE,), (0,), (0,))


def ended_by(outcomes: Sequence[str], ends: Sequence[str]) -> States:
    """One state at risk, and a state for each of the outcomes that end all the others."""
    first = EVENT_FREE if len(ends) == len(outcomes) else ALIVE
    if first in ends:
        raise ModelError(
            f"{first!r} is the name of the state before any event, so it cannot name an outcome. "
            "If it stands for no event, say so with censored=; if not, rename it."
        )
    names = (first, *ends)
    target = tuple(names.index(name) if name in ends else 0 for name in outcomes)
    return States(names, (0,) * len(outcomes), target)


def _is_name(state: object) -> bool:
    return isinstance(state, str | Integral) and bool(str(state).strip())


def _check_spelling(names: Sequence[str]) -> None:
    seen: dict[str, str] = {}
    for name in names:
        if (other := seen.setdefault(re.sub(r"[\s_]", "", name).casefold(), name)) != name:
            raise ModelError(
                f"transitions has the states {other!r} and {name!r}, which differ only in case or "
                "spacing. Spell them alike if they are one state, and otherwise rename one."
            )


def joined_by(outcomes: Sequence[str], transitions: Any) -> States:
    """From the user's `transitions`, which are checked."""
    example = "as in {'relapse': ('well', 'ill'), 'death': ('ill', 'dead')}"
    if not isinstance(transitions, Mapping):
        raise ModelError(f"transitions must be a dict from outcomes to two states, {example}.")
    pairs = by_outcome("transitions", transitions, outcomes)
    for name, pair in pairs.items():
        if not isinstance(pair, tuple | list) or len(pair) != 2 or not all(map(_is_name, pair)):
            raise ModelError(f"transitions needs two states for {name!r}, {example}.")
    if lacking := [name for name in outcomes if name not in pairs]:
        raise ModelError(f"transitions lacks {lacking[0]!r}. Give two states for every outcome.")
    edges = [(str(pairs[name][0]), str(pairs[name][1])) for name in outcomes]
    _check_spelling([state for edge in edges for state in edge])
    sorter: TopologicalSorter[str] = TopologicalSorter()
    for source, target in edges:
        sorter.add(source)
        sorter.add(target, source)
    try:
        names = tuple(sorter.static_order())
    except CycleError as error:
        raise ModelError(
            f"The transitions form a cycle, {' to '.join(error.args[1])}, and a subject may enter "
            "each state only once. Give a return a state of its own, such as 'recovered'. For "
            "events that recur until death, use terminal= in place of transitions=."
        ) from None
    source_of, target_of = zip(*(map(names.index, edge) for edge in edges), strict=True)
    return States(names, source_of, target_of)
