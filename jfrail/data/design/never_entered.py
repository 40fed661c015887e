"""A later transition whose start is left empty for those who never entered its state."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from jfrail.core.errors import DataError
from jfrail.data.design.columns import name_rows
from jfrail.data.design.evaluate import Evaluator
from jfrail.data.design.formula import Formula
from jfrail.data.design.functions import needed_columns
from jfrail.data.design.missing import known_events
from jfrail.data.design.records import about
from jfrail.data.design.states import States
from jfrail.data.design.syntax import Node, column_node


def check_later_starts(
    formulas: Mapping[str, Formula],
    tables: Mapping[str, pd.DataFrame],
    states: States,
    shares_table: bool,
) -> None:
    """Whatever `missing` says, since to drop these subjects would select on the outcome."""
    for (name, own), source in zip(formulas.items(), states.source, strict=True):
        if states.is_initial(source) or own.kind != "start_stop":
            continue
        data, start = Evaluator(tables[name]), own.response[0]
        with about(name):
            empty = data.gaps(needed_columns(start))
        if not empty.any():
            continue
        pairs = zip(formulas.items(), states.target, strict=True)
        ways_in = {key: parsed for (key, parsed), target in pairs if target == source}
        if shares_table and _is_unknown(empty, ways_in, data):
            continue
        with about(name):
            raise DataError(
                f"The start {start.label!r} is missing in {name_rows(data.table.index, empty)}. "
                "Leaving those subjects out would select on the outcome. If they never entered "
                f"the state {states.names[source]!r}, give them no time in it, with start = stop "
                f"and no event: write {_without_time(own, data, empty)}. For any who did enter "
                "it, fill in the time."
            )


def _is_unknown(empty: np.ndarray, ways_in: Mapping[str, Formula], data: Evaluator) -> bool:
    """Whether these rows do not say when the earlier state ended either, as others like them do."""
    unknown, never = np.zeros(len(empty), bool), np.ones(len(empty), bool)
    for name, parsed in ways_in.items():
        with about(name):
            unknown |= data.gaps(needed_columns(*parsed.response))
            never &= known_events(parsed, data) == 0
    return bool(unknown[empty].all() and not (never.any() and empty[never].all()))


def _without_time(parsed: Formula, data: Evaluator, empty: np.ndarray) -> str:
    def test(node: Node) -> str:
        names = [x for x in needed_columns(node) if data.gaps([x])[empty].any()]
        either = " | ".join(f"is.na({column_node(x).text})" for x in names)
        return f"({either})" if names[1:] else either

    def filled(node: Node) -> str:
        return f"ifelse({absent} & {test(node)}, 0, {node.text})" if test(node) else node.enclosed

    start, stop, event = parsed.response
    absent = test(start)
    return (
        f"{'Gaps' if parsed.gaps else 'Surv'}(ifelse({absent}, {filled(stop)}, {start.text}), "
        f"{filled(stop)}, {filled(event)} & !{absent})"
    )
