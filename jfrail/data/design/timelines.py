"""From formulas and tables to the subjects' checked histories, before any covariate is coded."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from jfrail.core.errors import DataError, FormulaError
from jfrail.data.design.clocks import on_own_clock
from jfrail.data.design.columns import name_rows
from jfrail.data.design.coverage import follow_up_notes, instant_notes
from jfrail.data.design.endings import undeclared_notes
from jfrail.data.design.evaluate import Evaluator, Memory
from jfrail.data.design.formula import Formula
from jfrail.data.design.functions import needed_columns
from jfrail.data.design.identify import NAME_THEM, with_subjects
from jfrail.data.design.matching import check_some_shared
from jfrail.data.design.missing import incomplete_rows, known_events
from jfrail.data.design.never_entered import check_later_starts
from jfrail.data.design.order import Paths, check_order
from jfrail.data.design.outcome import add_entry, read_outcome
from jfrail.data.design.records import Record, Records, about, read_clusters, read_labels
from jfrail.data.design.states import States

Masks = dict[str, np.ndarray]


def read_timelines(
    formulas: Mapping[str, Formula],
    tables: Mapping[str, pd.DataFrame],
    states: States,
    shares_table: bool,
    missing: str,
) -> tuple[dict[str, Record], list[str]]:
    """The records of a fit, and the notes that are about more than one outcome."""
    formulas = _with_one_subject(formulas)
    check_later_starts(formulas, tables, states, shares_table)
    gone, dropped = Masks(), {}
    for name, parsed in formulas.items():
        with about(name):
            gone[name], dropped[name] = incomplete_rows(parsed, Evaluator(tables[name]), missing)
    if shares_table:
        in_any = np.logical_or.reduce(list(gone.values()))
        gone = Masks.fromkeys(gone, np.asarray(in_any))

    def read() -> tuple[dict[str, Record], list[str]]:
        for name in (name for name in gone if gone[name].all()):
            with about(name):
                raise DataError("No subject is complete in every outcome. Fill in the empty cells.")
        kept = {name: x[~gone[name]] if gone[name].any() else x for name, x in tables.items()}
        return read_records(formulas, kept, states, shares_table)

    records, notes = read()
    if any(dropped.values()) and (states.moving or any(x.gaps for x in formulas.values())):
        incomplete, gone = gone, _whole_subjects(records, tables, gone)
        records, notes = read()
        notes.insert(0, _dropped_note(formulas, tables, incomplete, gone))
    first = next(iter(records.values()))
    if first.parsed.cluster and not shares_table:
        places = {name: np.unique(own.cluster) for name, own in records.items()}
        check_some_shared(first.parsed.cluster.label, first.clusters, places)
    paths = check_order(records, states)
    notes += follow_up_notes(records, states, paths)
    if len(records) > 1:
        notes += undeclared_notes(records)
    for (name, own), source in zip(list(records.items()), states.source, strict=True):
        said = tuple(instant_notes(name, records, source, states))
        records[name] = own._replace(dropped=tuple(dropped[name]), notes=said)
    return on_own_clocks(records, states, paths), notes


def read_records(
    formulas: Mapping[str, Formula],
    tables: Mapping[str, pd.DataFrame],
    states: States,
    shares_table: bool,
    memories: Mapping[str, Memory] | None = None,
) -> tuple[dict[str, Record], list[str]]:
    """Complete rows on the calendar, with their subjects. Their order is not yet checked."""
    codes, clusters = _clusters(next(iter(formulas.values())), tables, shares_table)
    records = {}
    for place, (name, parsed) in enumerate(formulas.items()):
        data = Evaluator(tables[name], memories[name] if memories else None)
        with about(name):
            outcome, _ = add_entry(read_outcome(parsed, data), parsed, data, codes[name])
        own = codes[name]
        records[name] = Record(parsed, data, outcome, own, clusters, own, moves=states.moves(place))
    return with_subjects(records, states, shares_table)


def on_own_clocks(records: Records, states: States, paths: Paths) -> dict[str, Record]:
    timed = dict(records)
    for place, (name, own) in enumerate(records.items()):
        if own.parsed.gaps:
            with about(name):
                timed[name] = on_own_clock(own, paths.entered[states.source[place]])
    return timed


def _with_one_subject(formulas: Mapping[str, Formula]) -> dict[str, Formula]:
    """What one formula's entry() says of the subjects holds for all."""
    named = list(dict.fromkeys(own.subject for own in formulas.values() if own.subject))
    if len(named) > 1:
        raise FormulaError(
            f"The formulas' entry() terms name different subjects, {named[0].text} and "
            f"{named[1].text}. Name the same column in each."
        )
    return {name: replace(x, subject=named[0]) if named else x for name, x in formulas.items()}


def _clusters(
    parsed: Formula, tables: Mapping[str, pd.DataFrame], shares_table: bool
) -> tuple[Masks, pd.Index]:
    if parsed.cluster:
        return read_labels(parsed.cluster, tables)
    if shares_table:
        codes, clusters = read_clusters(parsed, Evaluator(next(iter(tables.values()))))
        return dict.fromkeys(tables, codes), clusters
    ends = np.cumsum([len(table) for table in tables.values()])
    rows = np.split(np.arange(ends[-1]), ends[:-1])
    return dict(zip(tables, rows, strict=True)), pd.RangeIndex(ends[-1])


def _whole_subjects(records: Records, tables: Mapping[str, pd.DataFrame], gone: Masks) -> Masks:
    """All the rows of each subject that has an incomplete one, lest its history be another."""
    first = next(iter(records.values()))
    if (node := first.ids.node) is None:
        if pd.Index(first.subject).is_unique:
            return gone
        raise DataError(
            "missing='drop' leaves out all the rows of a subject that has an incomplete one, and "
            f"so must know whose they are: {NAME_THEM}."
        )
    named = {}
    for name, table in tables.items():
        data = Evaluator(table)
        named[name] = ~data.gaps(needed_columns(node))
        # A row that is simply blank is nobody's.
        stray = ~named[name] & ~np.isnan(known_events(records[name].parsed, data))
        if stray.any():
            with about(name):
                raise DataError(
                    f"{node.label!r} is missing in {name_rows(table.index, stray)}, so some "
                    "subject's history would lack a part. Fill it in, or remove all the rows of "
                    "that subject."
                )
    codes, _ = read_labels(node, {name: table[named[name]] for name, table in tables.items()})
    incomplete = np.concatenate([codes[name][gone[name][named[name]]] for name in tables])
    whole = {name: rows.copy() for name, rows in gone.items()}
    for name, rows in whole.items():
        rows[named[name]] = np.isin(codes[name], incomplete)
    return whole


def _dropped_note(
    formulas: Mapping[str, Formula],
    tables: Mapping[str, pd.DataFrame],
    incomplete: Masks,
    gone: Masks,
) -> str:
    counts = []
    for name, parsed in formulas.items():
        events = known_events(parsed, Evaluator(tables[name]))[gone[name]]
        whose = f" of {name!r}" if name else ""
        counts.append(f"{len(events):,} rows{whose}, {np.nansum(events):,.0f} with an event")
    note = f"A subject with an incomplete row is left out altogether: in all, {'; '.join(counts)}."
    if any(0 < rows.sum() < gone[name].sum() for name, rows in incomplete.items()):
        note += (
            " Some of these rows are complete. A subject with more rows is likelier to have an "
            "incomplete one, which can bias the fit, so fill in the empty cells if you can."
        )
    return note
