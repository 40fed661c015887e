"""`Design`, and the steps that build one."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from jfrail.core import limits
from jfrail.core.errors import DataError, warn
from jfrail.data.design import checks
from jfrail.data.design import covariates as coding
from jfrail.data.design.algebra import FormulaTerm
from jfrail.data.design.arrays import Covariates, Outcome
from jfrail.data.design.bars import check_named
from jfrail.data.design.columns import find_column, locate, refuse
from jfrail.data.design.evaluate import Evaluator, Memory
from jfrail.data.design.formula import Formula, read_formula
from jfrail.data.design.functions import needed_columns
from jfrail.data.design.grouping_notes import grouping_notes
from jfrail.data.design.groupings import Grouping, encode_groupings, read_groupings
from jfrail.data.design.margins import absorbed_terms
from jfrail.data.design.missing import complete_rows, describe_gaps, gaps_in
from jfrail.data.design.new_data import labelled_rows, like_fitted
from jfrail.data.design.outcome import add_entry, both_sides_notes, read_outcome
from jfrail.data.design.records import Record, read_clusters
from jfrail.data.design.request import Request
from jfrail.data.design.states import ONLY_OUTCOME, States
from jfrail.data.design.subjects import grouping_of_subjects
from jfrail.data.design.timelines import read_timelines
from jfrail.data.design.writeback import write_outcomes
from jfrail.data.tables import as_table


@dataclass(frozen=True, eq=False)
class Design:
    """A formula applied to a table: checked arrays, their labels, and the coding for new data."""

    formula: str
    table: pd.DataFrame = field(repr=False)
    """The rows kept, with their original index and every column."""
    outcome: Outcome = field(repr=False)
    covariates: Covariates = field(repr=False)
    coef_names: list[str]
    terms: tuple[coding.CodedTerm, ...] = field(repr=False)
    clusters: pd.Index
    """Sorted labels. With no cluster term each row is one."""
    cluster_name: str | None
    strata: pd.Index | None
    subject: np.ndarray | None = field(repr=False)
    """Each row's subject as a code, where it is declared, or Gaps() or other outcomes need it."""
    columns: list[str]
    """Every column that the formula uses."""
    notes: tuple[str, ...]
    """What the user should be warned of."""
    parsed: Formula = field(repr=False)
    memory: Memory = field(repr=False)
    absorbed: list[FormulaTerm] = field(repr=False)
    """The margins of interactions that the strata's baselines hold."""
    groupings: tuple[Grouping, ...] = field(default=(), repr=False)
    """The groups that have normal effects, in the formula's order."""
    subject_name: str | None = None
    """The model's `subject` option."""

    @property
    def request(self) -> Request:
        return Request(self.formula, subject=self.subject_name)

    @property
    def frailty_notes(self) -> list[str]:
        """What the user should be warned of if the model has a frailty."""
        if self.cluster_name or self.subject is None or pd.Index(self.subject).is_unique:
            return []
        return [
            "Some subjects have several rows, but with no cluster() term each row has a frailty "
            "of its own. Add cluster(id), with the column of the subjects' ids, or pass "
            "frailty='none'."
        ]

    @property
    def states(self) -> States:
        return ONLY_OUTCOME

    @property
    def outcomes(self) -> dict[str, "Design"]:
        """As a `JointDesign` has them. A model's only outcome has no name."""
        return {"": self}

    def encode(
        self, newdata: object, *, need_cluster: bool = False, need_groups: Collection[str] = ()
    ) -> Covariates:
        """Code new rows as the fitted ones were.

        An unseen cluster is -1. So is one that is not given, unless `need_cluster` makes that an
        error. The same goes for a grouping's level, and the names in `need_groups`.
        """
        formula = self.parsed
        check_named(need_groups, formula.groups, formula.cluster)
        table = like_fitted(as_table(newdata), self.table, formula.right_columns)
        data = Evaluator(table, self.memory)
        if not len(data.table):
            raise DataError("The new data have no rows.")
        parts = [x for group in formula.groups if group.name in need_groups for x in group.parts]
        cluster = formula.cluster if need_cluster else None
        needed = needed_columns(*formula.predictors, cluster, *parts)
        if gaps := describe_gaps(gaps_in(needed, data), data.table.index):
            raise DataError(f"In the new data, {gaps}. Fill in or remove those rows.")
        variables = {node: coding.read_variable(node, data) for node in formula.variables}
        level, z = encode_groupings(formula, self.groupings, data)
        return Covariates(
            x=coding.model_matrix(formula, variables, data.table.index, self.absorbed)[0],
            offset=coding.read_offset(formula, data),
            stratum=coding.read_strata(formula, data, self.strata)[0],
            cluster=self._known_clusters(data),
            level=level,
            z=z,
        )

    def take(self, rows: np.ndarray) -> "Design":
        """These rows (positions or a mask) alone, with the same coding, labels and codes."""
        return replace(
            self,
            table=self.table.iloc[rows],
            outcome=self.outcome.take(rows),
            covariates=self.covariates.take(rows),
            subject=None if self.subject is None else self.subject[rows],
            notes=(),
        )

    def of_clusters(self, codes: np.ndarray) -> "Design":
        """The rows of these clusters alone. The codes are sorted, and are numbered afresh."""
        part = self.take(np.isin(self.covariates.cluster, codes))
        cluster = np.searchsorted(codes, part.covariates.cluster)
        covariates = replace(part.covariates, cluster=cluster)
        return replace(part, covariates=covariates, clusters=self.clusters[codes])

    def with_outcome(self, rows: np.ndarray, outcome: Outcome) -> pd.DataFrame:
        """`table.iloc[rows]`, with `outcome` written so that the same formula reads it back."""
        return write_outcomes([(self.parsed, outcome)], Evaluator(self.table, self.memory), rows)

    def groups(self, by: str | None) -> dict[Any, np.ndarray]:
        """The rows of each value of a column, in order."""
        if by is None:
            return {"all": np.arange(len(self.table))}
        if not isinstance(by, str):
            raise DataError(f"by is the name of one column of the data; got {by!r}.")
        values = find_column(self.table, by)
        refuse(values, values.isna().to_numpy(), "is missing", "Group by a complete column.")
        codes, labels = pd.factorize(values, sort=True)
        few = limits.FACTOR_LEVELS._replace(remedy="Cut it into a few groups.")
        limits.check(few, len(labels), repr(by))
        return {label: np.flatnonzero(codes == code) for code, label in enumerate(labels)}

    def warn_if_outcome(self, column: str | None) -> None:
        # A row's start is known before its events, and so is the end of a counted interval.
        ends = self.parsed.response[-1 if self.outcome.kind == "counts" else -2 :]
        if any(column in node.columns for node in ends):
            warn(
                f"{column!r} is part of the outcome, so sorting rows by it makes even the right "
                "model look wrong. Use a column that is known at the start of each row, such as a "
                "covariate."
            )

    def _known_clusters(self, data: Evaluator) -> np.ndarray:
        node, codes = self.parsed.cluster, np.full(len(data.table), -1)
        if node is not None:
            given, rows = labelled_rows([node], data)
            if given.any():
                codes[given] = locate(self.clusters, rows.series(node))
        return codes


def build_design(
    formula: str,
    table: pd.DataFrame,
    *,
    missing: str = "raise",
    effects: tuple[str, ...] = (),
    subject: str | None = None,
) -> Design:
    """Check a table against a formula. `missing="drop"` leaves out incomplete rows.

    `effects` names groups that are to have normal effects, which a lone (1 | g) otherwise has not.
    """
    return design_of(formula, as_table(table).copy(), missing, effects, subject)


def design_of(
    formula: str,
    table: pd.DataFrame,
    missing: str = "raise",
    effects: tuple[str, ...] = (),
    subject: str | None = None,
) -> Design:
    """`build_design` for a table that jfrail has made, and that nobody will change."""
    parsed = read_formula(formula, table.columns.tolist(), effects, subject)
    if not parsed.gaps and subject is None:
        return coded(formula, parsed, *complete_rows(parsed, table, missing))
    records, notes = read_timelines({"": parsed}, {"": table}, ONLY_OUTCOME, True, missing)
    design = coded(formula, parsed, records[""].data, list(records[""].dropped), records[""])
    return replace(design, notes=(*design.notes, *notes), subject_name=subject)


def coded(
    formula: str, parsed: Formula, data: Evaluator, notes: list[str], record: Record | None = None
) -> Design:
    """The design of complete rows, given a note of any others. A `record` has their outcome."""
    index, earlier = data.table.index, list(data.notes) if record else []
    cluster, clusters = read_clusters(parsed, data)
    stratum, strata = coding.read_strata(parsed, data)
    # Groups are the same groups however R would number them.
    data.notes[:] = earlier
    groupings, level, z = read_groupings(parsed, data)
    subject: np.ndarray | None
    if record:
        outcome, subject = record.outcome, record.subject
        cluster, clusters = record.cluster, record.clusters
    else:
        outcome, subject = add_entry(read_outcome(parsed, data), parsed, data, cluster)
    checks.check_events(parsed, outcome, cluster, clusters)
    cluster_name = parsed.cluster.label if parsed.cluster else None
    if not record and (level is None or parsed.cluster):
        checks.warn_of_sudden_events(parsed, outcome, cluster_name, cluster, clusters)
    elif not record and level is not None:
        place = grouping_of_subjects(outcome, level)
        name, levels = groupings[place].name, groupings[place].levels
        checks.warn_of_sudden_events(parsed, outcome, name, level[:, place], levels)
    variables = {node: coding.read_variable(node, data) for node in parsed.variables}
    stratifying = coding.stratifying_variables(parsed, variables, stratum)
    absorbed = absorbed_terms(parsed.terms, stratifying)
    x, coef_names, terms = coding.model_matrix(parsed, variables, index, absorbed)
    covariates = Covariates(x, coding.read_offset(parsed, data), stratum, cluster, level, z)
    coding.check_cells(parsed, variables, absorbed)
    checks.check_rank(covariates, coef_names)

    if notes and any(what in ("summary", "moments", "basis") for what, _ in data.memory):
        notes[0] += " Means, breaks and knots come from the rows kept, where R uses every row."
    notes += [*parsed.notes, *data.notes]
    notes += coding.difference_notes(parsed.terms, variables, stratifying, data)
    notes += both_sides_notes(parsed, outcome.on_calendar(), data)
    notes += record.notes if record else checks.idle_notes(outcome, outcome.idle, index)
    notes += checks.outcome_notes(parsed, outcome, parsed.gaps or bool(record and record.moves))
    notes += checks.group_notes(variables.values(), stratum, strata, outcome.total_events)
    if parsed.cluster:
        notes += checks.cluster_notes(parsed.cluster.label, clusters)
    notes += grouping_notes(parsed, groupings, covariates, variables, data)
    return Design(
        formula=formula,
        table=data.table,
        outcome=outcome,
        covariates=covariates,
        coef_names=coef_names,
        terms=terms,
        clusters=clusters,
        cluster_name=cluster_name,
        strata=strata,
        subject=subject,
        columns=[data.column(name).name for name in parsed.columns],
        notes=tuple(dict.fromkeys(notes)),
        parsed=parsed,
        memory=data.memory,
        absorbed=absorbed,
        groupings=groupings,
    )
