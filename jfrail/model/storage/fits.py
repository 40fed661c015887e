"""A posterior into a file's contents, and back without compiling or estimating anything again."""

import importlib.metadata
import json
import platform
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from jfrail import __version__
from jfrail.core.errors import DataError, JfrailError, warn
from jfrail.core.parts import Scales
from jfrail.data.design import Design, build_design
from jfrail.density.bound import BoundModel
from jfrail.density.parameters.map import Strata
from jfrail.model.storage import checksum, families, netcdf
from jfrail.model.storage.effects import effect_records, restore_levels
from jfrail.model.storage.groups import STATISTICS, groups_of
from jfrail.model.storage.priors import (
    changed_defaults,
    default_records,
    prior_records,
    restore_priors,
)
from jfrail.model.storage.table import TableWriter, read_frame
from jfrail.posterior.axes import portable
from jfrail.posterior.draws import Posterior
from jfrail.posterior.prior_warnings import STORED, prior_warnings
from jfrail.sampling.options import Options

_LACKS = "This fit lacks {}"
_LIBRARIES = ("jax", "jaxlib", "blackjax", "numpyro", "optax", "numpy", "pandas", "formulaic")


def _versions() -> dict[str, str]:
    versions = {"jfrail": __version__, "python": platform.python_version()}
    return versions | {name: importlib.metadata.version(name) for name in _LIBRARIES}


def _design(model: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Design | None:
    """None unless the formula and the table come to the arrays that were fitted."""
    table = read_frame(json.loads(arrays["table"].tobytes()), arrays)
    design = build_design(model["formula"], table, effects=tuple(model.get("effects", ())))
    return design if checksum.agrees(design, model["checksum"]) else None


def _table_arrays(design: Design, model: Mapping[str, Any]) -> dict[str, np.ndarray]:
    writer = TableWriter()
    text = json.dumps(writer.table(design.table))
    arrays = writer.arrays | {"table": np.frombuffer(text.encode(), np.uint8)}
    if writer.unknown:
        held = f"The data hold objects of class {', '.join(sorted(writer.unknown))}"
        if _design(model, arrays) is None:
            raise DataError(
                f"{held}, which a file cannot hold, and the model depends on them. Turn them "
                "into text or numbers and fit again."
            )
        warn(f"{held}, which are stored as their text.")
    return arrays


def save(posterior: Posterior, path: Path) -> None:
    bound, report = posterior.bound, posterior.report | {STORED: prior_warnings(posterior)}
    model = {
        "formula": bound.design.formula,
        "parts": families.family_records(posterior),
        "priors": prior_records(bound),
        "edition": bound.edition,
        "default_priors": default_records(bound),
        "notes": bound.design.notes,
        "checksum": checksum.checksum(bound.design),
    }
    of_effects: dict[str, np.ndarray] = {}
    if bound.effects.terms:
        model["effects"], of_effects = effect_records(bound)
    # Centring leaves the effects as they are, so the posterior group's copy serves for both.
    working = {k: v for k, v in posterior.centred.items() if k not in bound.effects.keys}
    records = {
        # A fit that is saved again still names the libraries that sampled it.
        "versions": report.pop("versions", None) or _versions(),
        "model": model,
        "run": {
            "options": posterior.options.settings(),
            "report": report,
            "working": list(posterior.centred),
        },
    }
    arrays = {
        **_table_arrays(bound.design, model),
        **of_effects,
        **{f"working/{portable(name)}": values for name, values in working.items()},
        "scales": np.array(bound.scales, float),
        "centre": bound.centre,
        "spread": bound.spread,
    }
    if bound.contrasts is not None:
        arrays["contrasts"] = bound.contrasts
    if bound.strata is not None:
        arrays["strata/scales"], arrays["strata/centres"] = map(np.array, bound.strata)
    netcdf.write(path, netcdf.Contents(records, groups_of(posterior), arrays))


def _bound(
    contents: netcdf.Contents, given: Mapping[str, Any], priors: Any, lacking: list[str]
) -> BoundModel:
    model, arrays = contents.records["model"], contents.arrays
    changed = DataError(
        "The stored formula and data no longer give the numbers that were fitted. Open the "
        f"file with jfrail {contents.records['versions']['jfrail']}, which wrote it, or read "
        "its draws with ArviZ."
    )
    if (design := _design(model, arrays)) is None:
        raise changed
    frailty, baseline, link = (
        families.restore_family(role, model["parts"][role], given.get(role), lacking)
        for role in ("frailty", "baseline", "link")
    )
    found = restore_levels(design, model.get("effects", {}), arrays, link, not frailty.is_constant)
    if found is None:
        raise changed
    design, levels = found
    restored = restore_priors(model["priors"], priors, lacking)
    notes = [*model["notes"], *map(_LACKS.format, lacking)]
    strata = None
    if "strata/scales" in arrays:
        strata = Strata(Scales(*arrays["strata/scales"]), arrays["strata/centres"])
    return BoundModel(
        replace(design, notes=tuple(notes)),
        frailty,
        families.at_design(baseline, design),
        link,
        restored,
        Scales(*map(np.asarray, arrays["scales"])),
        arrays["centre"],
        arrays["spread"],
        model.get("edition", 1),
        arrays.get("contrasts"),
        strata,
        levels,
    )


def _posterior(contents: netcdf.Contents, bound: BoundModel) -> Posterior:
    run, ours = contents.records["run"], {theirs: name for name, theirs in STATISTICS.items()}
    draws, statistics = (
        {name: values for name, (_, values) in contents.groups[group].variables.items()}
        for group in ("posterior", "sample_stats")
    )
    working = contents.arrays | {
        f"working/{name}": draws[name] for name in map(portable, bound.effects.keys)
    }
    posterior = Posterior(
        bound,
        Options(**run["options"]),
        {name: working[f"working/{portable(name)}"] for name in run["working"]},
        {ours.get(name, name): values for name, values in statistics.items()},
        run["report"] | {"versions": contents.records["versions"]},
    )
    # The user's draws are the stored ones to the last digit, whatever this machine's exp gives.
    vars(posterior)["draws"] = {
        name: draws[portable(name)] if values.size else values
        for name, values in posterior.draws.items()
    }
    return posterior


def load(path: Path, given: Mapping[str, Any], priors: Any) -> Posterior:
    """`given` holds the frailty and the baseline that the user passed, or None for each."""
    lacking: list[str] = []
    try:
        contents = netcdf.read(path)
        posterior = _posterior(contents, _bound(contents, given, priors, lacking))
        changes = changed_defaults(posterior.bound, contents.records["model"]["default_priors"])
    except (JfrailError, PermissionError, MemoryError):
        raise
    except Exception as error:  # HDF5, zip, JSON and pandas each have errors of their own.
        raise DataError(
            f"{path} is cut short or damaged ({error}). Copy it again from its source, or fit "
            "again."
        ) from error
    if lacking:  # Format 1 holds no such warnings, and a stand-in cannot work them out.
        posterior.report.setdefault(STORED, [])
    parts = contents.records["model"]["parts"]
    if all("settings" in parts[role] or part is not None for role, part in given.items()):
        families.check_given_families(posterior, parts)
    for message in [*changes, *map(_LACKS.format, lacking)]:
        warn(message)
    return posterior
