"""Bayesian shared-frailty survival models in JAX.

The names in `__all__` are the public interface. Each is imported when first used, so that
`jfrail --help` and a bad file's error do not wait for JAX.
"""

from typing import Any

from jfrail.core import forks, imports

__version__ = "0.1.0"

forks.watch()

_HOMES = {
    "BoxCox": "density.link",
    "ConvergenceWarning": "core.errors",
    "DataError": "core.errors",
    "Fit": "model.fit",
    "FormulaError": "core.errors",
    "JfrailError": "core.errors",
    "JfrailWarning": "core.errors",
    "Model": "model.model",
    "ModelError": "core.errors",
    "POSITIVE": "core.parts",
    "Parameter": "core.parts",
    "REAL": "core.parts",
    "UNIT_INTERVAL": "core.parts",
    "calibrate": "study",
    "compare": "model.comparison",
    "fit": "model.model",
    "load": "model.loading",
    "read_table": "data.tables",
    "simulate": "study",
    "sweep": "study",
}
_MODULES = ("baseline", "datasets", "effects", "frailty")

__all__ = [*_HOMES, *_MODULES]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return imports.imported(f"jfrail.{name}")
    if name in _HOMES:
        return getattr(imports.imported(f"jfrail.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'jfrail' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
