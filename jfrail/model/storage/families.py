"""A model's frailty, baseline and link as JSON data, and back."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from jfrail.baseline import Baseline, ChangePoint
from jfrail.core.errors import JfrailWarning, ModelError
from jfrail.core.labels import prefix_of
from jfrail.core.parts import Part, Walk
from jfrail.data.design import Design
from jfrail.data.design.request import by_outcome
from jfrail.density import scaling
from jfrail.density.bound import Bound, BoundModel
from jfrail.density.evaluate import cluster_log_likelihood
from jfrail.density.parameters import priors
from jfrail.model.names import FAMILIES, build_part, read_part
from jfrail.posterior.draws import Posterior

Record = dict[str, Any]


def _is_built_in(role: str, part: Part) -> bool:
    return FAMILIES[role].get(part.name) is type(part)


def _fixed_value(name: str, prior: Any) -> Any:
    prior = priors.normalise(name, prior)
    return prior.tolist() if isinstance(prior, np.ndarray) else None


def _outline(bound: BoundModel, role: str) -> Record:
    """What it takes to label a family's draws and to tell which were free."""
    supports = {item.key: item.support for item in bound.parameters.declared if item.role != "step"}
    outline = {}
    for name, parameter in bound.parts[role].parameters.items():
        prior = parameter.prior
        defaults = (prior.first, prior.step) if isinstance(prior, Walk) else (prior,)
        outline[name] = {
            "support": list(supports[f"{role}.{name}"]),
            "size": parameter.size,
            "multiplier": parameter.multiplier,
            "fixed": [_fixed_value(name, default) for default in defaults],
        }
    return outline


def _first_log_likelihood(posterior: Posterior) -> float:
    draw = {name: values[0, 0] for name, values in posterior.centred.items()}
    return float(cluster_log_likelihood(posterior.model, draw).sum())


def _families(bound: Bound) -> dict[str, tuple[BoundModel, str]]:
    """Under each family's key, such as "death.baseline", an outcome that has it, and its role."""
    found = {"frailty": (next(iter(bound.outcomes.values())), "frailty")}
    for name, own in bound.outcomes.items():
        found |= {prefix_of(name) + role: (own, role) for role in ("baseline", "link")}
    return found


def family_records(posterior: Posterior) -> dict[str, Record]:
    records: dict[str, Record] = {}
    for key, (bound, role) in _families(posterior.model).items():
        part = getattr(bound, role)
        record = records[key] = {"name": part.name}
        if _is_built_in(role, part):
            record["settings"] = part.settings()
            continue
        if role == "link":
            raise ModelError("A fit with a link class of your own cannot be stored. Use jf.BoxCox.")
        record["parameters"] = _outline(bound, role)
        record["first_log_likelihood"] = _first_log_likelihood(posterior)
        if role == "frailty":
            record["knots"] = np.asarray(part.knots).tolist()
            record["has_density"] = part.has_density
            record["is_constant"] = part.is_constant
        elif isinstance(part, ChangePoint):
            record["change_points"] = ChangePoint.settings(part)
    return records


def given_families(records: Mapping[str, Record], given: Mapping[str, Any]) -> dict[str, Any]:
    """By their keys. A lone baseline stands for each one that the file could not hold."""
    pieces = (key.rpartition(".") for key in records)
    keys = {name: name + dot + role for name, dot, role in pieces if role == "baseline"}
    baselines = given.get("baseline")
    if isinstance(baselines, Mapping) and "" not in keys:
        baselines = by_outcome("baseline", baselines, list(keys))
    else:
        lacking = [name for name, key in keys.items() if "settings" not in records[key]]
        baselines = dict.fromkeys(lacking or keys, baselines)
    return {**given, **{key: baselines.get(name) for name, key in keys.items()}}


def restore_family(key: str, record: Record, given: Any, lacking: list[str]) -> Any:
    """The stored family, the one `given` for it, or a stand-in, which is noted in `lacking`."""
    name, (outcome, _, role) = record["name"], key.rpartition(".")
    whose = f" for {outcome}" * bool(outcome)
    if "settings" in record:
        if given is not None:
            raise ModelError(
                f"The file holds its own {role}{whose}, {name}, so leave out {role}={whose}. To "
                "try another, fit again."
            )
        return build_part(role, name, record["settings"])
    if given is None:
        from jfrail.model.storage.stand_ins import missing_family

        argument = f"{{{outcome!r}: ...}}" if outcome else "..."
        lacking.append(
            f"the {role} {name}{whose}, which a file cannot hold. Pass it again in Python: "
            f"jf.load(path, {role}={argument})."
        )
        return missing_family(role, record, lacking[-1])
    part = read_part(role, given)
    if list(part.parameters) != list(record["parameters"]):
        raise ModelError(
            f"The {role}{whose} of this fit was {name}, with the parameters "
            f"{list(record['parameters'])}, but the one given has {list(part.parameters)}."
        )
    return part


def at_design(baseline: Baseline, design: Design) -> Baseline:
    """The stored settings are bound already, and whatever was amiss was said at the time."""
    with warnings.catch_warnings(action="ignore", category=JfrailWarning):
        return baseline.bind(scaling.timeline_of(design.outcome))


def check_given_families(posterior: Posterior, records: dict[str, Record]) -> None:
    """Families passed to `load` must give the likelihood that the fitted ones did."""
    own = {key: record for key, record in records.items() if "settings" not in record}
    for key, record in own.items():
        sizes = [
            item.size for item in getattr(*_families(posterior.model)[key]).parameters.values()
        ]
        if sizes != [item["size"] for item in record["parameters"].values()] or not np.isclose(
            _first_log_likelihood(posterior), record["first_log_likelihood"], rtol=1e-8
        ):
            raise ModelError(
                f"The {' or '.join(own)} given is not the one that was fitted "
                f"({', '.join(item['name'] for item in own.values())}): the likelihood differs. "
                "Pass the same class, with the same settings."
            )
