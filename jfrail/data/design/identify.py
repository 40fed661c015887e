"""Which rows are one subject's, across outcomes."""

from collections.abc import Iterator

import numpy as np

from jfrail.core.errors import DataError
from jfrail.data.design.records import Ids, Record, Records, about, overlapping_rows, read_labels
from jfrail.data.design.states import States
from jfrail.data.design.subjects import continues_histories, subjects_within
from jfrail.data.design.syntax import Node, parse

NAME_THEM = "name the column of the subjects' ids with the subject option, as in subject='id'"
# If no more than this share of the clusters seem to hold two subjects, a row may be a duplicate.
_FEW = 0.05
# So many clusters do not share a pattern by chance.
_MANY = 8


def with_subjects(
    records: Records, states: States, shares_table: bool
) -> tuple[dict[str, Record], list[str]]:
    """As declared; else the clusters or levels, if their rows do not overlap; else chains of rows.

    Where the rows of a subject so found do overlap, `check_order` refuses them.
    """
    first = next(iter(records.values())).parsed
    if first.subject:
        found = _named_by(first.subject, records)
        if first.cluster:
            _check_one_cluster(found, first.subject, first.cluster)
        return found, []
    options = [_named_by(node, records) for node in _candidates(records)]
    options.sort(key=lambda found: len(next(iter(found.values())).ids.labels))
    for found in options:
        if not any(overlapping_rows(own.outcome, own.subject).any() for own in found.values()):
            return found, []
    has_gaps = any(own.parsed.gaps for own in records.values())
    notes: list[str] = []
    if options and states.moving:
        finest = options[-1]
        for name, own in finest.items():
            if not own.moves:
                _check_not_gap_times(name, own)
        if not shares_table or any(map(_seldom_overlaps, finest.values())):
            return finest, []
        notes += list(_duplicate_notes(finest))[:1]
    if not shares_table and states.moving:
        raise DataError(
            f"Nothing says which rows of the tables are one subject's: {NAME_THEM}, and give "
            "every table that column."
        )
    groups = {name: (options[-1][name].subject if options else None) for name in records}
    found, doubtful = _chained(records, groups, states, shares_table)
    for name, own in found.items():
        if has_gaps and not own.ids.are_certain:
            with about(name):
                raise DataError(
                    "Gaps() must know which rows are one subject's, and no cluster() term tells, "
                    f"since there is none or its rows overlap in time: {NAME_THEM}."
                )
    if doubtful:
        notes.append(
            "Some rows start where several others stop, so the subjects are a guess. Simulations "
            f"and checks rest on it: {NAME_THEM}."
        )
    return found, notes


def _candidates(records: Records) -> list[Node]:
    first, *others = (own.parsed for own in records.values())
    if first.cluster:
        return [first.cluster]
    everywhere = (x for x in first.groups if all(x in own.groups for own in others))
    return [parse(group.text) for group in everywhere]


def _named_by(node: Node, records: Records) -> dict[str, Record]:
    codes, labels = read_labels(node, {name: own.data.table for name, own in records.items()})
    ids = Ids(node, labels)
    return {name: own._replace(subject=codes[name], ids=ids) for name, own in records.items()}


def _check_one_cluster(records: Records, subject: Node, cluster: Node) -> None:
    home = np.zeros(len(next(iter(records.values())).ids.labels), int)
    for own in reversed(list(records.values())):
        home[own.subject[::-1]] = own.cluster[::-1]
    for name, own in records.items():
        if (away := own.cluster != home[own.subject]).any():
            with about(name):
                raise DataError(
                    f"{subject.label!r} puts one subject in two clusters, in {own.rows(away)}. "
                    "Give every subject one cluster or, if the ids start afresh in each, pass "
                    f"subject='{cluster.label}:{subject.label}'."
                )


def _seldom_overlaps(record: Record) -> bool:
    """Whether most groups of several rows are one history, so that the rest are mistakes."""
    overlapping = np.unique(record.subject[overlapping_rows(record.outcome, record.subject)])
    several = np.bincount(record.subject[~record.outcome.idle]) > 1
    return 0 < 2 * len(overlapping) < several.sum()


def _check_not_gap_times(name: str, record: Record) -> None:
    """frailtypack adds up such rows for the time of death. Here each would be a subject."""
    outcome, group = record.outcome, record.subject
    censored = np.bincount(group, outcome.total_events == 0)[np.bincount(group) > 1]
    if not outcome.start.any() and len(censored) >= _MANY and np.mean(censored <= 1) > 0.98:
        with about(name):
            raise DataError(
                f"The rows of one {record.ids.node and record.ids.node.label} seem to be the times "
                f"between its events: see {record.response} in "
                f"{record.rows(overlapping_rows(outcome, group))}. Add them up into a start and a "
                "stop for each row, and write Gaps(start, stop, event). If the rows are of "
                f"different subjects, {NAME_THEM}."
            )


def _duplicate_notes(records: Records) -> Iterator[str]:
    for own in records.values():
        rows = overlapping_rows(own.outcome, own.subject)
        if 0 < len(np.unique(own.subject[rows])) <= _FEW * len(own.ids.labels):
            yield (
                f"Nearly every cluster is one subject, but others were taken to be in "
                f"{own.rows(rows)}, since their times overlap. Remove any row that is given twice "
                f"or, if these are subjects of their own, {NAME_THEM}."
            )


def _chained(
    records: Records, groups: dict[str, np.ndarray | None], states: States, shares_table: bool
) -> tuple[dict[str, Record], bool]:
    """With the subjects that the rows' times suggest, and whether they could well be others."""
    if not shares_table:
        # Outcomes that end no other need not have the same subjects.
        found, count, doubtful = {}, 0, False
        for name, own in records.items():
            codes, ids, doubt = _chains([own], groups[name])
            found[name] = own._replace(subject=count + codes, ids=ids)
            count, doubtful = count + int(codes.max()) + 1, doubtful or doubt
        return found, doubtful
    pairs = zip(records.values(), states.source, strict=True)
    earliest = [own for own, source in pairs if states.is_initial(source)]
    codes, ids, doubtful = _chains(earliest or [*records.values()], next(iter(groups.values())))
    return {name: own._replace(subject=codes, ids=ids) for name, own in records.items()}, doubtful


def _chains(records: list[Record], groups: np.ndarray | None) -> tuple[np.ndarray, Ids, bool]:
    """For outcomes of the same rows."""
    rows = np.arange(len(records[0].cluster))
    split = [own.outcome for own in records if own.outcome.kind in ("start_stop", "counts")]
    if not split or not split[0].start.any():
        return rows, Ids(), False
    outcome, is_grouped = split[0], groups is not None
    groups = np.zeros_like(rows) if groups is None else groups
    continues = continues_histories(outcome, groups)
    if len(split) < len(records) and not continues:
        # An outcome such as Surv(time, event) gives a whole history in each row.
        return rows, Ids(), False
    if not overlapping_rows(outcome, groups).any():
        return np.unique(groups, return_inverse=True)[1], Ids(), False
    subjects = subjects_within(outcome, groups, is_grouped, recurrent=continues or None)
    codes = subjects.codes if subjects.recurrent else rows
    return codes, Ids(are_certain=False), subjects.recurrent and subjects.doubtful
