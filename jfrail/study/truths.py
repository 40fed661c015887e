"""The true values of a scenario, and which of them a fitted model's parameters stand for."""

import math
from typing import Any

import numpy as np
from jax import Array

from jfrail.core.compiling import program
from jfrail.core.labels import prefix_of, split_outcome, whole_name
from jfrail.core.parts import Params, Part, draw_count, part_params
from jfrail.data.design import Design
from jfrail.data.design.joint import JointDesign
from jfrail.density.bound import Bound
from jfrail.frailty import Frailty
from jfrail.study.fitting import columns_at
from jfrail.study.levels import Kept, labels_of
from jfrail.study.matching import Matches

_ROUNDING = 1e-9


@program
def _moments(frailty: Frailty, params: Params) -> tuple[Array, Array]:
    return frailty.mean(params), frailty.variance(params)


def _has_mean_one(frailty: Frailty, draws: Params) -> bool:
    """Whether the fitted family pins E[W] at 1, as seen at a few of its draws."""
    own, total = part_params(draws, "frailty"), draw_count(draws)
    some = ({name: value[i] for name, value in own.items()} for i in {0, total // 2, total - 1})
    return all(abs(_moments(frailty, draw)[0] - 1) < _ROUNDING for draw in some)


def _same(one: Part, other: Part) -> bool:
    return type(one) is type(other) and one.settings() == other.settings()


class Truth:
    """A scenario's model and parameters. `rows` shows which of its groups lie within which."""

    def __init__(self, bound: Bound, centred: Any, rows: Design | JointDesign) -> None:
        self.bound, self.rows = bound, rows
        columns = columns_at(bound, {key: value[None] for key, value in centred.items()})
        self.values = {label: values[0] for label, values in columns.items()}
        own = part_params(centred, "frailty")
        self.values |= {f"frailty.{name}": value for name, value in own.items() if not value.ndim}
        for term in bound.effects.terms:
            law = [np.ravel(centred[term.name_of(name)]) for name in term.parameters]
            self.values |= dict(zip(labels_of(term), np.concatenate(law), strict=True))
        self.mean, self.variance = map(float, _moments(bound.frailty, own))
        self.loadings = {
            name: float(hazard.loading(centred))
            for name, hazard in zip(bound.outcomes, bound.hazards, strict=True)
        }
        if not bound.frailty.is_constant:
            self.values |= {f"{name}.loading": x for name, x in self.loadings.items() if name}


class Meanings:
    """What the parameters of one fitted model stand for. NaN is nothing, or something else."""

    def __init__(self, truth: Truth, fitted: Bound, draws: Params, matches: Matches) -> None:
        self._truth, self._fitted, self._matches = truth, fitted, matches
        true, rows = truth.bound, truth.rows.outcomes
        self._kept = {
            name: Kept(true.outcomes[other], rows[other], fitted.outcomes[name])
            for name, (other, *_) in matches.items()
        }
        self._powers = {
            name: truth.loadings[matches[name].outcome] if name in matches else math.nan
            for name in fitted.outcomes
        }
        self._power = next(iter(self._powers.values()))
        """The fitted frailty is that of the first outcome, which is this power of the true one."""

        # Only W h0 is identified, so a family of mean 1 sees W / E[W] and the baseline E[W] h0.
        self.scale = math.nan
        """The true frailty over the fitted one."""
        if true.frailty.is_constant or (self._power == 1 and _same(fitted.frailty, true.frailty)):
            self.scale = 1.0
        elif self._power == 1 and math.isfinite(truth.mean):
            self.scale = truth.mean if _has_mean_one(fitted.frailty, draws) else math.nan

    @property
    def keeps_level(self) -> bool:
        """Whether every baseline is that of the same typical subject."""
        return all(kept.level for kept in self._kept.values())

    def of(self, label: str) -> float:
        prefix, short = split_outcome(label)
        if short.startswith("frailty."):
            return self._of_frailty(label)
        if short.startswith("effects."):
            found = [kept.effects(self._truth.values) for kept in self._kept.values()]
            values = [own[label] for own in found if label in own]
            owners = [x for x in self._fitted.outcomes.values() if label in _effect_labels(x)]
            return values[0] if len(values) == len(owners) and len({*values}) == 1 else math.nan
        name = "" if "" in self._fitted.outcomes else prefix.removesuffix(".")
        if name not in self._matches:
            return math.nan
        if short == "loading":
            has_meaning = self._power and self._keeps_frailty
            has_frailty = not self._truth.bound.frailty.is_constant
            return self._powers[name] / self._power if has_meaning and has_frailty else math.nan
        return self._of_outcome(name, short)

    @property
    def _keeps_frailty(self) -> bool:
        return bool(self._kept) and all(kept.frailty for kept in self._kept.values())

    def _of_frailty(self, label: str) -> float:
        truth, true, fitted = self._truth, self._truth.bound.frailty, self._fitted.frailty
        if not self._keeps_frailty:
            return math.nan
        if label == "frailty.variance" and not len(true.knots) + len(fitted.knots):
            return truth.variance / self.scale**2 if any(self._powers.values()) else 0.0
        is_same = _same(fitted, true) and self._power == 1
        return float(truth.values.get(label, math.nan)) if is_same else math.nan

    def _level(self, name: str) -> float:
        """What the fitted baseline is of the true one."""
        truth, power = self._truth, self._powers[name]
        hazard = self._fitted.hazards[list(self._fitted.outcomes).index(name)]
        if not self._kept[name].level:
            return math.nan
        if truth.bound.frailty.is_constant or power == 0:
            return 1.0
        if self._fitted.frailty.is_constant or not hazard.shares_frailty:
            return truth.mean if power == 1 and math.isfinite(truth.mean) else math.nan
        return self.scale**power

    def _of_outcome(self, name: str, short: str) -> float:
        other, same_clock, _ = self._matches[name]
        true, fitted = self._truth.bound.outcomes[other], self._fitted.outcomes[name]
        value = float(self._truth.values.get(prefix_of(other) + short, math.nan))
        role, _, parameter = whole_name(short).partition(".")
        if role == "coef":
            return value if fitted.link.scale == true.link.scale else math.nan
        if not same_clock:
            return math.nan
        if (prefix_of(name) + short).startswith(tuple(self._fitted.parameters.further_priors)):
            return value
        if not _same(fitted.baseline, true.baseline):
            return math.nan
        if abs((scale := self._level(name)) - 1) < _ROUNDING:
            return value
        levels = [key for key, declared in true.baseline.parameters.items() if declared.multiplier]
        if not levels:  # A multiple of this baseline is not of its family.
            return math.nan
        return value * scale if parameter in levels else value


def _effect_labels(bound: Bound) -> list[str]:
    return [label for term in bound.effects.terms for label in labels_of(term)]
