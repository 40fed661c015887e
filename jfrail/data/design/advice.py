"""What to write in place of a function that R users know and a formula here does not have."""

from collections.abc import Collection

from jfrail.core.errors import suggestion
from jfrail.data.design.syntax import Node

FRAILTIES = ("cluster", "|", "frailty", "frailty.gamma", "frailty.gaussian", "frailty.t")
SPECIALS = (*FRAILTIES, "strata", "offset", "entry")
SPLIT = (
    "For an effect that changes with time, split each subject's follow-up into rows at cut times, "
    "such as 100, and write Surv(start, stop, event) ~ {x} + {x}:I(start >= 100) + cluster(id). "
    "The cluster term lets a subject's rows share one frailty."
)
_MERGE = (
    "Merge or rename levels with factor({x}, levels=c('a', 'b', 'c'), labels=c('a', 'z', 'z'))."
)
_GROUPS = "Write cut({x}, quantile({x}, 0:4/4), include.lowest=TRUE), here for quartiles."
_TEXT = "Write ifelse(is.na({x}), 'missing', as.character({x}))."
# {x} is the first argument, {all} lists them, and {sum} adds them as terms.
_INSTEAD = {
    "tt": SPLIT,
    "pspline s": "Write ns({x}, df={df}), a spline with no penalty.",
    "cr": "Write ns({x}, df={df}).",
    "rcs rcspline.eval": "Write ns({x}, df={rcs}), a restricted cubic spline with its knots at "
    "evenly spaced quantiles, or choose them: ns({x}, knots=c(...), Boundary.knots=c(...)).",
    "pol": "Write poly({x}, {degree}, raw=TRUE).",
    "polym": "Write each power and product, as in poly(a, 2) + poly(b, 2) + a:b.",
    "lsp lspline": "Write {x} + pmax({x} - knot, 0), with a term for each knot.",
    "ridge": "Write {ridged}, and shrink with priors={shrinking}. The sd is 1 / sqrt(theta).",
    "cbind": "Write {sum}.",
    "strat stratum stratify": "Write strata({all}).",
    "catg scored as_factor as.category Categorical": "Write factor({x}).",
    "fct_relevel": "Write relevel(factor({x}), ref={second}).",
    "fct_rev": "Write factor({x}, levels=rev(levels(factor({x})))).",
    "fct_collapse fct_recode fct_lump recode": _MERGE,
    "ntile cut2 qcut quantcut cut_number": _GROUPS,
    "tcut": "Write cut({all}) for the group at the start. For one that changes with time, split "
    "the follow-up into start-stop rows.",
    "replace": "Write ifelse({second}, {last}, {x}).",
    "findInterval": "Write I(cut({x}, c(-Inf, {second}, Inf), right=F, labels=F) - 1).",
    "case_when fcase switch if": "Write ifelse(test, yes, ifelse(test, yes, no)).",
    "between": "Write I({x} >= {second} & {x} <= {last}).",
    "addNA fct_explicit_na": _TEXT,
    "coalesce replace_na": "Write ifelse(is.na({x}), {second}, {x}).",
    "ln": "Write log({x}).",
    "ceil": "Write ceiling({x}).",
    "logit": "Write qlogis({x}).",
    "pow power": "Write I({x}^{second}).",
    "std": "Write sd({x}).",
    "standardize zscore": "Write scale({x}).",
    "unclass int": "Write as.integer({x}).",
    "isTRUE": "Write I({x}).",
    "Q": "Put the column's name in backticks.",
    "rep": "For one number in every row, write that number. Make anything else a column.",
    "c": "Write {sum} for terms. A list goes after %in% or in an option: I(x %in% c(1, 2)).",
    "weights": "Rows cannot be weighted. For counts of like subjects, repeat the rows.",
    "Surv Interval Counts Gaps Competing": "The outcome goes before the ~.",
    "terminal": "It makes a model of several outcomes, and is added with + to its only formula. "
    "In a dict, give that event a formula of its own, and name it with the terminal option.",
}
_ADVICE = {name: advice for names, advice in _INSTEAD.items() for name in names.split()}


def unknown_function(call: Node, known: Collection[str]) -> str:
    name = str(call.value)
    opening = f"A formula cannot use {name}() there."
    if name in _ADVICE and call.children:
        return f"{opening} {_ADVICE[name].format(**_parts(call))}"
    if name in SPECIALS:
        return f"{opening} Add {call.text} to the other terms with +."
    if name.startswith("frailty.") and name[8:11] not in ("gam", "gau") and call.children:
        group = call.children[0].text
        return f"{opening} Write cluster({group}), and name the family with the frailty option."
    otherwise = f"Compute {call.text} as a column of the data, and name that column."
    # Short names that differ by a letter, such as cosh and cos, are different functions.
    near = [x for x in (*known, *SPECIALS) if len(x) > 5 or _letters(x) == _letters(name)]
    return f"{opening} {suggestion(name, near) or otherwise}"


def _letters(name: str) -> list[str]:
    return sorted(name.lower())


def _parts(call: Node) -> dict[str, object]:
    texts, options = (
        [x.text for x in call.arguments] or [call.children[0].text],
        dict(call.keywords),
    )
    given = (options.get("df") or (*call.arguments, call, call)[1]).value
    size = round(given) if isinstance(given, float) and 1 < given < 50 else None
    theta = options.get("theta", call).value
    spread = theta**-0.5 if isinstance(theta, float) and theta > 0 else 1.0
    ridged = texts if options.get("scale", call).text in ("F", "FALSE") else []
    ridged = ridged or [f"scale({x})" for x in texts]
    return {
        "x": texts[0],
        "second": texts[1] if len(texts) > 1 else "...",
        "last": texts[-1],
        "all": ", ".join(texts),
        "sum": " + ".join(texts),
        "df": size or 4,
        "rcs": (size or 5) - 1,
        "degree": size or 2,
        "ridged": " + ".join(ridged),
        "shrinking": {f"coef[{x}]": f"Normal(0, {spread:.4g})" for x in ridged},
    }


def mismatch(call: Node, names: list[str]) -> str:
    """For a call whose arguments are not the function's."""
    if call.calls("min", "max") and len(call.arguments) > 1:
        listed = ", ".join(x.text for x in call.arguments)
        return f"{call.text} is one number for all rows. By row, write p{call.value}({listed})."
    opening = f"{call.text} does not match {call.value}({', '.join(names)})."
    if call.calls("factor") and (exclude := dict(call.keywords).get("exclude")):
        if exclude.text != "NULL":
            return f"{opening} Leave exclude out, and remove those rows from the data."
        return f"{opening} For a level of missing values: {_TEXT.format(**_parts(call))}"
    if call.calls("C") and call.arguments:
        return f"{opening} Write relevel(factor({call.arguments[0].text}), ref='level')."
    if call.calls("poly") and sum(bool(x.columns) for x in call.arguments) > 1:
        return f"{opening} {_ADVICE['polym']}"
    if not call.calls("factor", "relevel", "cut") and any(x.columns for _, x in call.keywords):
        return f"{opening} If = is meant as a comparison, write ==."
    return opening
