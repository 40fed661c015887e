"""Priors as users give them: NumPyro distributions, text, or numbers that fix a parameter."""

import ast
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jfrail.core.arrays import is_traced
from jfrail.core.errors import ModelError, choices
from jfrail.core.parts import Prior

_Bounds = Callable[..., tuple[Any, Any]]


def _fixed_bounds(lower: float, upper: float) -> _Bounds:
    return lambda *arguments: (lower, upper)


_REAL = _fixed_bounds(-math.inf, math.inf)
_POSITIVE = _fixed_bounds(0.0, math.inf)

# The distributions that can be stored and written as text: NumPyro's names for their
# arguments, with a star on those that must be positive, and their support.
_FAMILIES: dict[str, tuple[str, _Bounds | None]] = {
    "Normal": ("loc scale*", _REAL),
    "Cauchy": ("loc scale*", _REAL),
    "Laplace": ("loc scale*", _REAL),
    "Logistic": ("loc scale*", _REAL),
    "StudentT": ("df* loc scale*", _REAL),
    "LogNormal": ("loc scale*", _POSITIVE),
    "LogStudentT": ("df* loc scale*", _POSITIVE),
    "HalfStudentT": ("df* scale*", _POSITIVE),
    "HalfNormal": ("scale*", _POSITIVE),
    "HalfCauchy": ("scale*", _POSITIVE),
    "Exponential": ("rate*", _POSITIVE),
    "Gamma": ("concentration* rate*", _POSITIVE),
    "InverseGamma": ("concentration* rate*", _POSITIVE),
    "Weibull": ("scale* concentration*", _POSITIVE),
    "Beta": ("concentration1* concentration0*", _fixed_bounds(0.0, 1.0)),
    "Uniform": ("low high", lambda low, high: (low, high)),
    "LogUniform": ("low* high*", lambda low, high: (low, high)),
    "LKJ": ("concentration*", _fixed_bounds(-1.0, 1.0)),
    "Poisson": ("rate*", None),
    "Geometric": ("probs*", None),
    "NegativeBinomial2": ("mean* concentration*", None),
    "Binomial": ("total_count* probs*", None),
    "Categorical": ("probs", None),
    "DiscreteUniform": ("low high", None),
}


@dataclass(frozen=True)
class DefaultPrior:
    """A default prior that sits on a unit-free quantity, not on the parameter itself."""

    prior: Any
    quantity: str

    @property
    def distribution(self) -> Any:
        return as_distribution(self.prior)

    def __repr__(self) -> str:
        return f"{self.prior!r} on {self.quantity}" if self.quantity else repr(self.prior)


def is_fixed(prior: Any) -> bool:
    """Whether a normalised prior is a value."""
    return isinstance(prior, np.ndarray | Array)


def _floats(value: Any) -> Any:
    return jnp.asarray(value, float) if is_traced(value) else np.asarray(value, float)


def _argument_names(family: str) -> list[str]:
    return _FAMILIES[family][0].replace("*", "").split()


def _checked(name: str, family: str, arguments: list[Any]) -> Prior:
    values = tuple(map(_floats, arguments))
    prior = Prior(family, values)
    if is_traced(values):
        return prior
    for argument, value in zip(_FAMILIES[family][0].split(), values, strict=True):
        if not np.all(np.isfinite(value)) or (argument.endswith("*") and np.any(value <= 0)):
            kind = "positive" if argument.endswith("*") else "finite"
            raise ModelError(
                f"The prior {prior!r} on {name} needs a {kind} {argument.rstrip('*')}."
            )
    named = dict(zip(_argument_names(family), values, strict=True))
    if np.any(np.abs(named.get("probs", 0.5) - 0.5) > 0.5) or np.any(
        named.get("total_count", 0) % 1
    ):
        order = ", ".join(named)
        raise ModelError(f"The prior {prior!r} on {name} is not a valid {family}({order}).")
    if _argument_names(family) == ["low", "high"] and np.any(values[0] >= values[1]):
        raise ModelError(f"The prior {prior!r} on {name} needs its low end below its high end.")
    return prior


def _parse(name: str, text: str) -> Prior | np.ndarray:
    """Read `Normal(0, 2.5)` or a number. Nothing in the text is ever run."""
    try:
        node = ast.parse(text.strip()[:10_000], mode="eval").body
        if not isinstance(node, ast.Call):
            return np.asarray(ast.literal_eval(node), float)
        family = ast.unparse(node.func)
        given = [np.asarray(ast.literal_eval(value), float) for value in node.args]
        named = {k.arg: np.asarray(ast.literal_eval(k.value), float) for k in node.keywords}
    except (SyntaxError, ValueError, TypeError, RecursionError, MemoryError, OverflowError):
        raise ModelError(
            f"Cannot read the prior {text!r} on {name}. Write a number, or a distribution "
            "with numbers for its arguments, such as Normal(0, 2.5)."
        ) from None
    if family not in _FAMILIES:
        raise ModelError(f"Unknown distribution {family!r} on {name}. {choices(family, _FAMILIES)}")
    wanted = _argument_names(family)
    if len(given) > len(wanted) or set(named) != set(wanted[len(given) :]):
        raise ModelError(f"The prior on {name} must be written {family}({', '.join(wanted)}).")
    return _checked(name, family, given + [named[key] for key in wanted[len(given) :]])


def normalise(name: str, given: Any) -> Any:
    """A `Prior` where the distribution is on our list, an array for fixed values, else as given."""
    if isinstance(given, Prior):
        arguments = list(given.arguments)
        known = given.family in _FAMILIES and len(arguments) == len(_argument_names(given.family))
        return _checked(name, given.family, arguments) if known else as_distribution(given)
    if isinstance(given, str):
        given = _parse(name, given)
    if hasattr(given, "log_prob") and hasattr(given, "support"):
        family = type(given).__name__.removesuffix("Probs").removesuffix("Cholesky")
        if family in _FAMILIES and type(given).__module__.startswith("numpyro."):
            return _checked(name, family, [getattr(given, key) for key in _argument_names(family)])
        return given
    if isinstance(given, Prior):
        return given
    if is_traced(given):
        return _floats(given)
    try:
        value = np.asarray(given, float)
    except (TypeError, ValueError):
        value = np.asarray(np.nan)
    if not np.all(np.isfinite(value)):
        raise ModelError(
            f"The prior on {name} is {given!r}. Give a NumPyro distribution, text such as "
            "'Normal(0, 2.5)', or a finite number to fix the parameter."
        )
    return value


def as_text(prior: Any) -> str | None:
    """A normalised prior as text that reads back exactly, or None if it is not on our list."""
    if isinstance(prior, np.ndarray):
        return repr(prior.tolist())
    if isinstance(prior, Prior):
        arguments = ", ".join(repr(np.asarray(value).tolist()) for value in prior.arguments)
        return f"{prior.family}({arguments})"
    return None


def as_distribution(prior: Any) -> Any:
    if not isinstance(prior, Prior):
        return prior
    if prior.family == "LKJ":
        raise ModelError(
            f"{prior!r} is a prior on a matrix. NumPyro's is LKJ(dimension, concentration)."
        )
    import numpyro.distributions

    from jfrail.density.parameters import student

    family = getattr(student, prior.family, None) or getattr(numpyro.distributions, prior.family)
    return family(*prior.arguments, validate_args=False)


def is_discrete(prior: Any) -> bool:
    if isinstance(prior, Prior):
        return _FAMILIES[prior.family][1] is None
    return bool(prior.support.is_discrete)


def shape_of(prior: Any) -> tuple[int, ...]:
    if isinstance(prior, Prior):
        return np.broadcast_shapes(*(np.shape(value) for value in prior.arguments))
    return prior.shape if is_fixed(prior) else prior.shape()


def bounds_of(name: str, prior: Any) -> tuple[np.ndarray, np.ndarray]:
    """The ends of a continuous prior's support."""
    if is_discrete(prior):
        raise ModelError(f"{name} is continuous, so its prior cannot be a discrete distribution.")
    if isinstance(prior, Prior):
        lower, upper = _FAMILIES[prior.family][1](*prior.arguments)  # type: ignore[misc]
        return _floats(lower), _floats(upper)
    from numpyro.distributions import constraints

    support = prior.support
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    lower, upper = getattr(support, "lower_bound", None), getattr(support, "upper_bound", None)
    if lower is None and upper is None and support is not constraints.real:
        raise ModelError(f"The prior on {name} has the support {support}; only intervals work.")
    return _floats(-math.inf if lower is None else lower), _floats(
        math.inf if upper is None else upper
    )
