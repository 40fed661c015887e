"""Derived estimands: quantities that mean the same under any model, such as survival at a time."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jfrail.core import limits
from jfrail.core.compiling import program
from jfrail.core.errors import JfrailError, ModelError, choices
from jfrail.core.labels import whole_name
from jfrail.core.parts import POSITIVE, UNIT_INTERVAL, Params, draw_count, part_params
from jfrail.data.design import Covariates, Design
from jfrail.data.design.joint import JointDesign
from jfrail.density.bound import Bound, BoundModel
from jfrail.density.effects.build import Levels
from jfrail.density.effects.model import Effects
from jfrail.density.hazard import Hazard
from jfrail.frailty import Frailty
from jfrail.posterior.prediction import request
from jfrail.posterior.prediction.laws import GivenValue, Law, NewCluster
from jfrail.posterior.prediction.mixtures import AtRisk, mixture_of
from jfrail.posterior.prediction.new_levels import InNewLevels
from jfrail.posterior.prediction.offsets import SPREAD, roots_of
from jfrail.sampling.options import one_of
from jfrail.simulation.effects import without_values
from jfrail.study import courses
from jfrail.study.matching import Matches, by_name

TAU = "kendall_tau"
_AT_A_TIME = ("kind", "times", "newdata", "frailty")
_KEYS = {
    "survival": _AT_A_TIME,
    "hazard": _AT_A_TIME,
    "hazard_ratio": (*_AT_A_TIME, "reference"),
    TAU: ("kind",),
    **{kind: (*_AT_A_TIME, key) for kind, key in courses.KINDS.items()},
}
# Draws go to a program in lots of one size, so that fits of any length share its compilation.
_LOT = 512
_AT_ONCE = 32
_MOST_DRAWS = 2048
# Interpolation is held to the exact value at so many draws.
_CHECKS = 5
_TAU_ERROR = 1e-6


class Estimand(NamedTuple):
    kind: str
    time: float = math.nan
    subjects: tuple[dict[str, Any], ...] = ()
    """The covariates of one or, for a ratio, two."""
    frailty: float | None = None
    """None for the average over a new cluster's, and over the normal effects of new levels."""
    of: str = ""
    """The scenario's outcome or state, if it has several."""

    @property
    def support(self) -> Any:
        return POSITIVE if self.kind in ("hazard", "hazard_ratio", "recurrences") else UNIT_INTERVAL


def described(estimands: Mapping[str, Estimand]) -> dict[str, tuple[Any, ...]]:
    """As a folder keeps them, where those of an only outcome have no `of`."""
    return {label: own if own.of else own[:-1] for label, own in estimands.items()}


def _subject(key: str, given: Any) -> dict[str, Any]:
    if not isinstance(given, Mapping) or not all(map(pd.api.types.is_scalar, given.values())):
        raise ModelError(f"{key} must give one value for each covariate, as in {{treated = 1}}.")
    return dict(given)


def _read(name: str, given: Mapping[str, Any]) -> dict[str, Estimand]:
    if not name.isidentifier() or name == "coef":
        raise ModelError("its name must be of letters, digits and underscores, and not 'coef'.")
    kind = one_of("kind", given.get("kind", name if name in _KEYS else None), tuple(_KEYS))
    for key in given.keys() - _KEYS[kind]:
        raise ModelError(f"{kind} takes no key {key!r}. {choices(key, _KEYS[kind])}")
    if kind == TAU:
        return {name: Estimand(kind)}
    if "times" not in given:
        raise ModelError(f"{kind} needs times, a number or a list of them.")
    times = request.checked_times(given["times"])
    limits.check(limits.ESTIMANDS, len(times), "it")
    labels = [f"{name}[{time:g}]" for time in times]
    if not times.all() or len(set(labels)) < len(labels):
        raise ModelError("times must be above 0, and differ from one another.")
    keys = [key for key in ("newdata", "reference") if key in _KEYS[kind]]
    subjects = tuple(_subject(key, given.get(key, {})) for key in keys)
    if len(subjects) == 2 and all(
        subjects[0].get(key, 0) == subjects[1].get(key, 0) for key in subjects[0] | subjects[1]
    ):
        raise ModelError("newdata and reference must differ, as {x = 1} and {x = 0} do.")
    if (source := given.get("frailty", "marginal")) == "cluster":
        raise ModelError("frailty must be 'marginal' or a positive number.")
    source = request.checked_frailty(source)
    frailty = None if isinstance(source, str) else source
    if kind == "state" and "state" not in given:
        raise ModelError("state needs the key state, with the name of one.")
    of = str(given.get(courses.KINDS.get(kind, ""), ""))
    return {
        x: Estimand(kind, float(t), subjects, frailty, of)
        for x, t in zip(labels, times, strict=True)
    }


def read_estimands(given: Mapping[str, Mapping[str, Any]]) -> dict[str, Estimand]:
    """One for each time, under the label that the results show."""
    estimands: dict[str, Estimand] = {}
    for name, own in given.items():
        try:
            estimands |= _read(name, own)
        except JfrailError as error:
            raise type(error)(f"In estimands.{name}, {error}") from None
        limits.check(limits.ESTIMANDS, len(estimands), "The study")
    return estimands


@program
def _logs(hazard: Hazard, frailty: Frailty, law: Law, of: AtRisk, draws: Params) -> Array:
    """Log survival and the log hazard among survivors, shaped (2, query, draw)."""

    def at_draw(params: Params) -> Array:
        own = InNewLevels(law, params[SPREAD]) if SPREAD in params else law
        mixture = mixture_of(hazard, frailty, params, own, jnp.zeros(len(of.stop), int))
        return jnp.stack(mixture.log_hazard([of], 1))

    return jnp.moveaxis(jax.lax.map(at_draw, draws, batch_size=_AT_ONCE), 0, -1)


def _spread(effects: Effects, subjects: Covariates, draws: Params) -> np.ndarray:
    """The sd of what new levels add to the log hazard, shaped (draw, query)."""
    pairs = zip(effects.terms, roots_of(effects, draws), strict=True)
    loadings = np.dstack([term.design(subjects).T @ root for term, root in pairs])
    return np.linalg.norm(loadings, axis=-1)


@program
def _tau(frailty: Frailty, draws: Params) -> Array:
    return jax.lax.map(
        lambda params: frailty.kendall_tau(part_params(params, "frailty")), draws, batch_size=8
    )


def _in_lots(function: Callable[..., Any], draws: Params, *arguments: Any) -> np.ndarray:
    count = draw_count(draws)
    size = _LOT if count > _AT_ONCE else _AT_ONCE
    lots = np.minimum(np.arange(-(-count // size) * size), count - 1).reshape(-1, size)
    found = [function(*arguments, {key: x[lot] for key, x in draws.items()}) for lot in lots]
    return np.concatenate(found, axis=-1)[..., :count]


def _kendall_tau(frailty: Frailty, draws: Params) -> np.ndarray:
    """It may take a double integral, so a smooth function of one parameter is interpolated."""
    count = draw_count(draws)
    varying = [key for key, x in draws.items() if key.startswith("frailty.") and np.ptp(x)]
    if (
        count > _AT_ONCE
        and len(varying) == 1
        and (x := draws[varying[0]]).ndim == 1
        and x.min() > 0
    ):
        logs, checked = np.log(x), np.argsort(x)[np.linspace(0, count - 1, _CHECKS).astype(int)]
        exact = np.empty(_CHECKS)

        def at_nodes(nodes: np.ndarray) -> np.ndarray:
            points = {key: value[:_AT_ONCE] for key, value in draws.items()}
            points[varying[0]] = np.append(x[checked], np.exp(nodes))
            exact[:], values = np.split(_tau(frailty, points), [_CHECKS])
            return values

        degree, span = _AT_ONCE - _CHECKS - 1, [logs.min(), logs.max()]
        values = np.polynomial.Chebyshev.interpolate(at_nodes, degree, span)(logs)
        if np.all(np.abs(values[checked] - exact) < _TAU_ERROR):
            return values.clip(0, 1)
    return _in_lots(_tau, draws, frailty)


def _coded(design: Design, table: pd.DataFrame) -> Covariates:
    try:
        return design.encode(table)
    except JfrailError as error:
        raise type(error)(
            f"the estimands' covariates, which are 0 if left out, cannot be used. {error}"
        ) from None


class Estimands:
    """A study's estimands, which any model and any of its parameters can be asked for."""

    def __init__(self, asked: Mapping[str, Estimand]) -> None:
        self.asked = dict(asked)
        self._subjects: list[dict[str, Any]] = []
        # For each frailty, the subject and the time of every query that is put.
        self._queries: dict[float | None, dict[tuple[int, float], int]] = {}
        self._places: dict[str, list[int]] = {label: [] for label in asked}
        self._coded: dict[Any, Covariates] = {}
        for label, estimand in asked.items():
            for subject in () if estimand.kind in courses.KINDS else estimand.subjects:
                if subject not in self._subjects:
                    self._subjects.append(subject)
                queries = self._queries.setdefault(estimand.frailty, {})
                query = (self._subjects.index(subject), estimand.time)
                self._places[label].append(queries.setdefault(query, len(queries)))

    def check(self, design: Design | JointDesign, matches: Matches | None = None) -> None:
        """Refuse what this model or, with no `matches`, this scenario cannot be asked."""
        columns = [name for own in design.outcomes.values() for name in own.table.columns]
        for label, estimand in self.asked.items():
            if estimand.kind not in courses.KINDS and isinstance(design, JointDesign):
                raise ModelError(
                    f"The estimand {label} is of the kind {estimand.kind!r}, which is for one "
                    f"outcome. With several, the kinds are {', '.join(courses.KINDS)}."
                )
            if estimand.kind == TAU and design.groupings:
                raise ModelError(
                    f"The estimand {label} is Kendall's tau, which under normal effects depends "
                    "on the levels that two subjects share. Leave it out, and study the sds."
                )
            for name in (name for subject in estimand.subjects for name in subject):
                # An outcome's own table need not have the others' covariates.
                if name not in columns and not (matches and estimand.of):
                    known = choices(name, dict.fromkeys(columns))
                    raise ModelError(f"{label} sets {name!r}, which the table lacks. {known}")
            if estimand.kind in courses.KINDS:
                if matches is None:
                    courses.check_curve(design, label, estimand.kind, estimand.of)
                for own in design.outcomes.values():
                    _coded(own, courses.newdata_of(design, estimand.subjects[0]))
        if self._subjects and isinstance(design, Design):
            self._covariates(design)

    def _covariates(self, design: Design) -> Covariates:
        # Coding takes milliseconds, and is the same on every table unless it learns from them.
        learnt = [(what, value) for (what, _), value in design.memory.items()]
        strata = None if design.strata is None else tuple(design.strata)
        key = None
        if all(what in ("factor", "levels") for what, _ in learnt):
            levels = tuple(tuple(value) if what == "levels" else value for what, value in learnt)
            key = (design.formula, tuple(design.coef_names), strata, levels)
            if key in self._coded:
                return self._coded[key]
        # A constant column keeps the rows of a model that has no covariates.
        names = design.parsed.predictor_columns or ["_"]
        table = pd.DataFrame({x: [own.get(x, 0) for own in self._subjects] for x in names})
        covariates = _coded(design, table)
        if key:
            self._coded[key] = covariates
        return covariates

    def labels(self, bound: Bound, matches: Matches | None = None) -> list[str]:
        """Those that it can estimate. A frailty that changes has no one Kendall's tau."""
        matches = by_name(bound.design) if matches is None else matches

        def is_known(own: Estimand) -> bool:
            if own.kind in courses.KINDS:
                return courses.curve_in(bound.design, matches, own.kind, own.of) is not None
            return own.kind != TAU or not len(bound.frailty.knots)

        return [label for label, own in self.asked.items() if is_known(own)]

    def at(
        self, bound: Bound, draws: Params, scale: float = 1.0, matches: Matches | None = None
    ) -> np.ndarray:
        """Shaped (label, draw), at stacked centred parameters. `scale` multiplies a given W."""
        matches = by_name(bound.design) if matches is None else matches
        labels, draws = self.labels(bound, matches), without_values(bound, draws)
        plain = [label for label in labels if self.asked[label].kind not in courses.KINDS]
        found = self._of_first_event(bound.only, draws, scale, plain) if plain else {}
        curves: dict[str, list[str]] = {}
        for label in (label for label in labels if label not in found):
            curves.setdefault(whole_name(label), []).append(label)
        for own in curves.values():
            kind, _, (subject,), w, of = self.asked[own[0]]
            curve = str(courses.curve_in(bound.design, matches, kind, of))
            times = [self.asked[label].time for label in own]
            task = partial(courses.values_at, bound, kind, curve, subject, w and w * scale, times)
            found |= dict(zip(own, _in_lots(task, draws), strict=True))
        return np.reshape([found[label] for label in labels], (-1, draw_count(draws)))

    def _of_first_event(
        self, bound: BoundModel, draws: Params, scale: float, labels: list[str]
    ) -> dict[str, np.ndarray]:
        logs: dict[float | None, np.ndarray] = {}
        rows = []
        hazard = (replace(bound, levels=Levels()) if bound.effects.terms else bound).hazard
        covariates = self._covariates(bound.design) if self._subjects else None
        for w, queries in self._queries.items():
            assert covariates is not None
            subject, time = map(np.array, zip(*queries, strict=True))
            law = NewCluster() if w is None else GivenValue(w * scale)
            if bound.frailty.is_constant and w is None:
                law = GivenValue(1.0)
            asked, points = covariates.take(subject), draws
            if bound.effects.terms and w is None:
                points = {**draws, SPREAD: _spread(bound.effects, asked, draws)}
            of = AtRisk(hazard.rows(asked), None, time)
            logs[w] = _in_lots(_logs, points, hazard, bound.frailty, law, of)
        for label in labels:
            (kind, _, _, w, _), places = self.asked[label], self._places[label]
            if kind == TAU:
                rows.append(_kendall_tau(bound.frailty, draws))
                continue
            own, *reference = logs[w][int(kind != "survival"), places]
            with np.errstate(all="ignore"):
                rows.append(np.exp(own - sum(reference)))
        return dict(zip(labels, rows, strict=True))

    def of_draws(self, bound: Bound, pooled: Params, matches: Matches) -> dict[str, np.ndarray]:
        """A long run is thinned."""
        total = draw_count(pooled)
        kept = np.arange(min(total, _MOST_DRAWS)) * total // min(total, _MOST_DRAWS)
        values = self.at(bound, {key: value[kept] for key, value in pooled.items()}, 1.0, matches)
        return dict(zip(self.labels(bound, matches), values, strict=True))
