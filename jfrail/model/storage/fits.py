"""A posterior into a file's contents, and back without compiling or estimating anything again."""

import importlib.metadata
import platform
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from jfrail import __version__
from jfrail.core.errors import DataError, JfrailError, warn
from jfrail.core.labels import prefix_of
from jfrail.core.parts import Scales
from jfrail.data.design import Design
from jfrail.density.bound import Bound, BoundModel
from jfrail.density.joint import JointModel
from jfrail.density.parameters.map import Strata
from jfrail.model.storage import checksum, families, netcdf
from jfrail.model.storage.designs import (
    outcome_records,
    request_record,
    restore_design,
    table_arrays,
)
from jfrail.model.storage.effects import (
    effect_records,
    restore_levels,
    restore_structures,
    structure_arrays,
)
from jfrail.model.storage.groups import STATISTICS, groups_of
from jfrail.model.storage.priors import (
    changed_defaults,
    default_records,
    prior_records,
    restore_priors,
)
from jfrail.posterior.axes import portable
from jfrail.posterior.draws import Posterior
from jfrail.posterior.prior_warnings import STORED, prior_warnings
from jfrail.sampling.options import Options

_LACKS = "This fit lacks {}"
_LIBRARIES = ("jax", "jaxlib", "blackjax", "numpyro", "optax", "numpy", "pandas", "formulaic")


def _versions() -> dict[str, str]:
    versions = {"jfrail": __version__, "python": platform.python_version()}
    return versions | {name: importlib.metadata.version(name) for name in _LIBRARIES}


def _folder(outcome: str, place: int) -> str:
    """Where an outcome's arrays lie in the archive."""
    return outcome and f"outcomes/{place}/"


def _scaling_arrays(bound: Bound) -> dict[str, np.ndarray]:
    """What each outcome's default priors and centring took from its data."""
    arrays = dict[str, np.ndarray]()
    for place, (name, own) in enumerate(bound.outcomes.items()):
        found = {"scales": np.array(own.scales, float), "centre": own.centre, "spread": own.spread}
        if own.contrasts is not None:
            found["contrasts"] = own.contrasts
        if own.strata is not None:
            found["strata/scales"], found["strata/centres"] = map(np.array, own.strata)
        arrays |= {_folder(name, place) + key: values for key, values in found.items()}
    return arrays


def _scaling(arrays: Mapping[str, np.ndarray], folder: str) -> dict[str, Any]:
    own = {key.removeprefix(folder): x for key, x in arrays.items() if key.startswith(folder)}
    found = {key: own.get(key) for key in ("centre", "spread", "contrasts")}
    strata = None
    if "strata/scales" in own:
        strata = Strata(Scales(*own["strata/scales"]), own["strata/centres"])
    return found | {"scales": Scales(*map(np.asarray, own["scales"])), "strata": strata}


def _format_version(bound: Bound, model: Mapping[str, Any]) -> int:
    """The earliest that can hold this model, so that as many releases as possible open it."""
    if model.keys() & {"outcomes", "subject"} or bound.only.design.outcome.origin is not None:
        return 4
    return 3 if bound.effects.terms else 2


def save(posterior: Posterior, path: Path) -> None:
    bound, report = posterior.model, posterior.report | {STORED: prior_warnings(posterior)}
    outcomes = {
        name: {"checksum": checksum.checksum(own.design)}
        | ({"effects": effect_records(own)} if own.effects.terms else {})
        for name, own in bound.outcomes.items()
    }
    model = {
        **request_record(bound.design),
        "parts": families.family_records(posterior),
        "priors": prior_records(bound),
        "edition": bound.edition,
        "default_priors": default_records(bound),
        "notes": bound.design.notes,
        **outcomes.get("", {"outcomes": outcomes}),
    }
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
        **table_arrays(bound.design, model),
        **structure_arrays(bound),
        **{f"working/{portable(name)}": values for name, values in working.items()},
        **_scaling_arrays(bound),
    }
    contents = netcdf.Contents(records, groups_of(posterior), arrays)
    netcdf.write(path, contents, _format_version(bound, model))


def _bound(
    contents: netcdf.Contents, given: Mapping[str, Any], priors: Any, lacking: list[str]
) -> Bound:
    model, arrays = contents.records["model"], contents.arrays
    changed = DataError(
        "The stored formula and data no longer give the numbers that were fitted. Open the "
        f"file with jfrail {contents.records['versions']['jfrail']}, which wrote it, or read "
        "its draws with ArviZ."
    )
    if (design := restore_design(model, arrays)) is None:
        raise changed
    parts = {
        key: families.restore_family(key, record, given.get(key), lacking)
        for key, record in model["parts"].items()
    }
    frailty, edition, alone = parts["frailty"], model.get("edition", 1), {}
    effects = {name: own.get("effects", {}) for name, own in outcome_records(model).items()}
    structures = restore_structures(effects.values(), arrays)
    for place, (name, own) in enumerate(design.outcomes.items()):
        baseline, link = (parts[prefix_of(name) + role] for role in ("baseline", "link"))
        found = restore_levels(own, effects[name], structures, link, not frailty.is_constant)
        if found is None:
            raise changed
        alone[name] = BoundModel(
            found[0],
            frailty,
            families.at_design(baseline, own),
            link,
            {},
            edition=edition,
            levels=found[1],
            **_scaling(arrays, _folder(name, place)),
        )
    restored = restore_priors(model["priors"], priors, lacking)
    notes = (*model["notes"], *map(_LACKS.format, lacking))
    if isinstance(design, Design):
        return replace(alone[""], design=replace(alone[""].design, notes=notes), given=restored)
    design = replace(design, outcomes={name: x.design for name, x in alone.items()}, notes=notes)
    return JointModel(design, frailty, restored, alone, edition)


def _posterior(contents: netcdf.Contents, bound: Bound) -> Posterior:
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
        parts = contents.records["model"]["parts"]
        given = families.given_families(parts, given)
        posterior = _posterior(contents, _bound(contents, given, priors, lacking))
        changes = changed_defaults(posterior.model, contents.records["model"]["default_priors"])
    except (JfrailError, PermissionError, MemoryError):
        raise
    except Exception as error:  # HDF5, zip, JSON and pandas each have errors of their own.
        raise DataError(
            f"{path} is cut short or damaged ({error}). Copy it again from its source, or fit "
            "again."
        ) from error
    if lacking:  # Format 1 holds no such warnings, and a stand-in cannot work them out.
        posterior.report.setdefault(STORED, [])
    if all("settings" in record or given.get(key) is not None for key, record in parts.items()):
        families.check_given_families(posterior, parts)
    for message in [*changes, *map(_LACKS.format, lacking)]:
        warn(message)
    return posterior
