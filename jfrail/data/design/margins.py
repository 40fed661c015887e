"""What an interaction spans beside the other terms and the strata, here and in R."""

from collections.abc import Collection, Iterator
from itertools import combinations

from jfrail.data.design.algebra import FormulaTerm
from jfrail.data.design.syntax import Node

Product = frozenset[Node]
"""The columns that multiply these variables, each factor without its reference level."""


def absorbed_terms(
    terms: Collection[FormulaTerm], stratifying: Collection[Node]
) -> list[FormulaTerm]:
    """The margins of interactions that the strata's baselines hold, as g is in arm:g + strata(g).

    A term of stratifying variables that is in no such interaction is a mistake, and is not listed.
    """
    margins = [tuple(x for x in term if x in stratifying) for term in terms]
    margins = [margin for margin, term in zip(margins, terms, strict=True) if margin != term]
    own = [term for term in terms if any({*term} <= {*margin} for margin in margins)]
    return list({frozenset(term): term for term in [*margins, *own] if term}.values())


def _products(term: FormulaTerm, whole: Collection[Node]) -> set[Product]:
    """A factor that keeps its `whole` set of levels spans the term without it too."""
    optional = [x for x in term if x in whole]
    return {
        frozenset(term) - set(left_out)
        for size in range(len(optional) + 1)
        for left_out in combinations(optional, size)
    }


def coding_notes(
    terms: Collection[FormulaTerm],
    factors: Collection[Node],
    logicals: Collection[Node],
    stratifying: Collection[Node],
) -> Iterator[str]:
    """Where R's model matrix would span something else.

    R takes a logical for a factor. It drops a factor's reference level from a term whenever the
    rest of the term is part of an earlier one, even if that earlier one does not span it.
    """
    ordered = sorted(terms, key=len)
    ours = {term: _products(term, factors) for term in ordered}
    theirs = {}
    for place, term in enumerate(ordered):
        earlier = [set(), *map(set, ordered[:place])]
        levelled = [x for x in term if x in factors or x in logicals]
        whole = [x for x in levelled if not any({*term} - {x} <= other for other in earlier)]
        theirs[term] = _products(term, whole)
    here, there = (set[Product]().union(*spans.values()) for spans in (ours, theirs))
    for term in ordered:
        spelled = ":".join(x.enclosed for x in term)
        if lost := [x for x in theirs[term] - here if not x <= set(stratifying)]:
            flags = [x for x in term if x in logicals and any(x not in product for product in lost)]
            numeric, factor = (
                ":".join(f"{name}({x.text})" if x in flags else x.enclosed for x in term)
                for name in ("as.numeric", "factor")
            )
            yield (
                f"In {spelled} a logical is 0 or 1, so there is no effect where "
                f"{' or '.join(x.enclosed for x in flags)} is FALSE, and R would fit one. Write "
                f"{numeric} to keep this, or {factor} for R's."
            )
        if extra := [x for x in ours[term] - there if not x <= set(stratifying)]:
            added = " + ".join(sorted(":".join(x.enclosed for x in term if x in y) for y in extra))
            yield (
                f"{spelled} has an effect for every level, where R would leave out the reference "
                f"level's. Add {added} to the formula, and both fit this model. For R's, write "
                "each other level as a number, as in as.numeric(g == 'b')."
            )
