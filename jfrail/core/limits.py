"""The largest inputs that jfrail accepts. Each is checked before the memory is asked for."""

from typing import NamedTuple

from jfrail.core.errors import DataError, FormulaError, JfrailError, ModelError


class Limit(NamedTuple):
    most: int
    what: str
    remedy: str
    error: type[JfrailError] = DataError


FILE_BYTES = Limit(4 * 2**30, "bytes", "Save only the rows and columns that the model needs.")
ROWS = Limit(50_000_000, "rows", "Fit a sample of the clusters, or merge rows with Counts().")
COLUMNS = Limit(20_000, "columns", "Keep only the columns that the model needs.")
TABLE_CELLS = Limit(1_000_000_000, "cells", "Keep only the columns that the model needs.")
COEFFICIENTS = Limit(2_000, "coefficients", "Use fewer terms or interactions.", FormulaError)
DESIGN_CELLS = Limit(500_000_000, "cells (rows × coefficients)", "Use fewer rows or terms.")
FACTOR_LEVELS = Limit(1_000, "levels", "Merge levels or, if it is an id, put it in cluster().")
CLUSTER_EVENTS = Limit(1_000_000, "events", "Check the cluster and event columns.")
FORMULA_LENGTH = Limit(50_000, "characters", "Use fewer terms or shorter names.", FormulaError)
FORMULA_DEPTH = Limit(50, "levels of nesting", "Compute that column beforehand.", FormulaError)
INTERACTION_ORDER = Limit(8, "variables", "Use lower-order interactions.", FormulaError)
BASIS_SIZE = Limit(50, "columns", "Lower its degree or its df.", FormulaError)
TOTAL_DRAWS = Limit(10_000_000, "draws (chains × draws)", "Ask for fewer.", ModelError)
SCENARIOS = Limit(10_000, "scenarios", "Use fewer factors or levels.", ModelError)
DATA_SETS = Limit(100_000_000, "data sets (scenarios × replicates)", "Ask for fewer.", ModelError)
ESTIMANDS = Limit(200, "estimands, counting each time", "Ask for fewer times.", ModelError)
_FEWER_RELATED = "Merge regions, fit fewer families, or leave out the most distant links."
RELATED_LEVELS = Limit(3_500, "levels", _FEWER_RELATED)
RELATED_PAIRS = Limit(50_000_000, "pairs of levels within connected sets", _FEWER_RELATED)
ANCESTORS = Limit(50_000, "members and ancestors", "Leave out the earliest generations.")
OUTCOMES = Limit(20, "outcomes", "Check the column of causes, or merge rare ones.", ModelError)
GROUPINGS = Limit(8, "groupings", "Give normal effects to fewer groups.", FormulaError)
GROUPING_COLUMNS = Limit(10, "columns", "Let fewer terms vary by group.", FormulaError)
EFFECTS = Limit(200_000, "effects (levels × columns)", "Put the smallest groups in cluster().")
_NO_MAXIMUM = "So mle() and map() would take too long. Use sample()."
LAPLACE_EFFECTS = Limit(1_000, "linked effects' worth of work", _NO_MAXIMUM, ModelError)
LAPLACE_PAIRS = Limit(5_000_000, "pairs of effects within clusters", _NO_MAXIMUM, ModelError)
EVIDENCE_EFFECTS = Limit(200, "normal effects", "Use jf.compare instead.", ModelError)


def check(limit: Limit, size: int, subject: str) -> None:
    """Refuse a `size` past the limit. `subject` opens the message, as in "The table"."""
    if size > limit.most:
        raise limit.error(
            f"{subject} has {size:,} {limit.what}, and the limit is {limit.most:,}. {limit.remedy}"
        )
