"""A model's priors as JSON data, and back."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jfrail.baseline import ChangePoint
from jfrail.core.errors import ModelError
from jfrail.core.labels import split_outcome
from jfrail.density.bound import Bound
from jfrail.density.moves import change_points
from jfrail.density.parameters import priors
from jfrail.density.parameters.rules import Interval

Record = dict[str, Any]

_PROBES = (-2.0, -0.5, 0.3, 1.5)


def _traits(name: str, prior: Any) -> Record:
    """Enough of any continuous distribution to know it again."""
    distribution = priors.as_distribution(prior)
    (lower, upper), shape = priors.bounds_of(name, prior), priors.shape_of(prior)
    with jax.enable_x64(True):
        points = [Interval(lower, upper).forward(jax.numpy.full(shape, z))[0] for z in _PROBES]
        densities = [float(distribution.log_prob(point).sum()) for point in points]
    return {
        "class": type(distribution).__name__,
        "lower": lower.tolist(),
        "upper": upper.tolist(),
        "shape": list(shape),
        "log_densities": densities,
    }


def _readable_text(name: str, prior: Any) -> str | None:
    try:
        text = priors.as_text(prior)
        return text if text and priors.normalise(name, text) else None
    except ModelError:
        return None


def _record(bound: Bound, name: str, prior: Any) -> Any:
    if isinstance(prior, np.ndarray):
        return prior.tolist()
    if text := _readable_text(name, prior):
        return text
    prefix, short = split_outcome(name)
    own = bound.outcomes.get(prefix[:-1])
    if short == change_points.COUNT and own and isinstance(own.baseline, ChangePoint):
        # One past the cap, which tells whether the cap cuts anything off.
        most = ChangePoint.settings(own.baseline)["max_count"] + 1
        weights = change_points.log_count_weights(own.given, most)
        return {"log_weights": weights.tolist()}
    return _traits(name, prior)


def prior_records(bound: Bound) -> Record:
    """Numbers for fixed values, text for distributions on our list, and else a description."""
    return {name: _record(bound, name, prior) for name, prior in bound.given.items()}


def default_records(bound: Bound) -> dict[str, str | None]:
    """The defaults that are in force, on their unit-free quantities."""
    defaults = {item.name: item.parameter.prior for item in bound.parameters.declared}
    defaults |= bound.parameters.further_priors
    return {
        name: priors.as_text(priors.normalise(name, prior))
        for name, prior in defaults.items()
        if name not in bound.given
    }


def changed_defaults(bound: Bound, records: Mapping[str, str | None]) -> list[str]:
    return [
        f"The default prior on {name} was {then} when this fit was made, and is now {now}. The "
        "draws stand, but the evidence and refits would use the new one: for those, fit again."
        for name, now in default_records(bound).items()
        if now and (then := records.get(name)) and now != then
    ]


def _described(name: str, record: Record, given: Any, lacking: list[str]) -> Any:
    from jfrail.model.storage.stand_ins import CountTable, MissingPrior

    if "log_weights" in record:
        return CountTable(record["log_weights"])
    if given is None:
        lacking.append(
            f"the prior on {name} ({record['class']}), which a file cannot hold. Pass it again "
            f"in Python: jf.load(path, priors={{{name!r}: ...}})."
        )
        return MissingPrior(lacking[-1], record["lower"], record["upper"], tuple(record["shape"]))
    found = {} if isinstance(given, np.ndarray) else _traits(name, given)
    # The distribution may have been made in float32 then and in float64 now.
    if found.get("shape") != record["shape"] or not all(
        np.allclose(found[key], record[key], rtol=1e-5, equal_nan=True)
        for key in ("lower", "upper", "log_densities")
    ):
        raise _differs(name, record["class"])
    return given


def _differs(name: str, fitted: Any) -> ModelError:
    return ModelError(
        f"The prior given for {name} is not the one that was fitted ({fitted}). Pass the same "
        "one; to try another, fit again."
    )


def restore_priors(records: Record, given: Mapping[str, Any] | None, lacking: list[str]) -> Record:
    """`given` may be the whole dict that the model was made with. Stand-ins go in `lacking`."""
    if given is not None and not isinstance(given, Mapping):
        raise ModelError("priors must be a dict from parameter names to distributions or numbers.")
    again = {
        name: priors.normalise(name, prior)
        for name, prior in (given or {}).items()
        if not isinstance(prior, priors.DefaultPrior)
    }
    for name in again.keys() - records.keys():
        raise _differs(name, "the default")
    restored = {}
    for name, record in records.items():
        if isinstance(record, dict):
            restored[name] = _described(name, record, again.get(name), lacking)
            continue
        restored[name] = priors.normalise(name, record)
        if name in again and priors.as_text(again[name]) != priors.as_text(restored[name]):
            raise _differs(name, record)
    return restored
