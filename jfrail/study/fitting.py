"""Fit many small models, each by the cheapest sampler that converges."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfrail.core import limits
from jfrail.core.compiling import program
from jfrail.core.devices import Threads
from jfrail.core.errors import JfrailError
from jfrail.core.forks import ForkError
from jfrail.core.parts import Params, draw_count
from jfrail.density.bound import Bound
from jfrail.density.likelihood import Likelihood
from jfrail.density.target import ModelTarget
from jfrail.density.transport.target import EffectsTarget
from jfrail.posterior import prior_terms
from jfrail.posterior.draws import Posterior, sample
from jfrail.posterior.summary import reported
from jfrail.sampling import importance, pure, run
from jfrail.sampling.adaptation import Chance, chance_from
from jfrail.sampling.chain import Trace, under
from jfrail.sampling.mixing import bulk
from jfrail.sampling.options import Options
from jfrail.sampling.plan import Stage
from jfrail.simulation.effects import without_values
from jfrail.study.folder import Record, number
from jfrail.study.stack import Stack, stacks_of, with_spare_levels

_CHAINS = 2
_STAGE = Stage("hmc", 0.9, (100,), 50)
_STRETCH = 200
_DIVERGENT_SHARE = 0.005
# XLA's faults all have one type. One that it calls internal may be a user's callback that raised.
_MACHINE_FAULT = re.compile(
    r"RESOURCE_EXHAUSTED|UNAVAILABLE|ABORTED|CANCELLED|DEADLINE_EXCEEDED|DATA_LOSS|CUDA_ERROR"
    r"|^INTERNAL(?!.*[Cc]allback)|[Oo]ut of memory|allocate memory|bad_alloc|start new thread"
)


class MachineError(JfrailError):
    """A fault that says nothing of the replicate that met it."""


class Replicate(NamedTuple):
    posterior: Posterior
    columns: dict[str, np.ndarray]
    """The rows of a fit's summary, each shaped (chain, draw)."""
    converged: bool
    figures: dict[str, Any]

    def thinned(self, count: int) -> np.ndarray:
        """Evenly spaced places among the pooled draws."""
        total = self.posterior.options.chains * self.posterior.options.draws
        return ((np.arange(count) + 0.5) * total / count).astype(int)


@program
def log_scores(likelihood: Likelihood, draws: Params) -> tuple[Array, Array]:
    """The LPML of stacked centred parameters, and the log likelihood of each."""

    def add(inverse_sum: Array, params: Params) -> tuple[Array, Array]:
        by_slot = likelihood.per_slot(params)
        return jnp.logaddexp(inverse_sum, -by_slot), jnp.sum(by_slot)

    slots = jax.eval_shape(likelihood.per_slot, {key: value[0] for key, value in draws.items()})
    inverse_sum, totals = jax.lax.scan(add, jnp.full(slots.shape, -jnp.inf), draws)
    return jnp.sum(math.log(len(totals)) - inverse_sum), totals


def columns_at(bound: Bound, draws: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """The rows of a fit's summary, at stacked centred parameters."""
    chain = {key: np.asarray(value)[None] for key, value in draws.items()}
    columns = reported(Posterior(bound, Options(1, draw_count(draws)), chain, {}, {}))
    return {label: values[0] for label, values in columns.items()}


def _judged(posteriors: Sequence[Posterior], min_ess: int) -> list[Replicate]:
    """Runs of one length. Their diagnostics cost less together than apart."""
    tables = [reported(posterior) for posterior in posteriors]
    values = np.array([column for table in tables for column in table.values()], float)
    with np.errstate(all="ignore"):
        sizes, r_hats = bulk(values)
    firsts = np.cumsum([0, *map(len, tables[:-1])])
    least, most = np.minimum.reduceat(sizes, firsts), np.fmax.reduceat(r_hats, firsts)
    finite = np.logical_and.reduceat(np.isfinite(values).all(axis=(1, 2)), firsts)
    # R-hat exceeds 1 by chance alone, in inverse proportion to the effective size.
    mixed = finite & (least >= min_ess) & (most <= 1 + max(0.01, 4 / min_ess))
    fits, draws = [], values[0].size
    for place, (posterior, columns) in enumerate(zip(posteriors, tables, strict=True)):
        divergences = int(posterior.statistics["divergent"].sum())
        converged = bool(mixed[place]) and divergences <= _DIVERGENT_SHARE * draws
        figures = {"ess_bulk": float(least[place]), "r_hat": float(most[place])}
        figures |= {"divergences": divergences, "draws": draws}
        fits.append(Replicate(posterior, columns, converged, figures))
    return fits


def _thoroughly(bound: Bound, seed: int, min_ess: int, with_effects: bool) -> Replicate:
    """As `Model.sample` does it, and again with more draws if that is what is lacking."""
    draws = max(250, math.ceil(1.25 * min_ess))
    for length in (draws, 4 * draws, 16 * draws):
        options = Options(4, min(length, limits.TOTAL_DRAWS.most // 4), seed=seed, threads=1)
        posterior = sample(bound, options)
        if not with_effects:
            posterior = replace(posterior, centred=without_values(bound, posterior.centred))
        fitted = _judged([posterior], min_ess)[0]
        diverges = fitted.figures["divergences"] > _DIVERGENT_SHARE * fitted.figures["draws"]
        if fitted.converged or (diverges and length > draws):
            break
    return fitted


class _Sampler(NamedTuple):
    """Pure functions that start two chains, and that draw a stretch from them."""

    name: str
    init: Callable[..., Any]
    run: Callable[..., Any]
    best: float
    """About the most effective draws that one of its draws is worth."""
    patience: int
    """How many times `min_ess` each chain may draw."""
    blank: Callable[..., Any] | None = None


def _leapfrogs(target: ModelTarget, state: Any, drawn: Any, *, draws: int) -> Any:
    return pure.run(target, state, drawn, stage=_STAGE, draws=draws)


_IMPORTANCE = _Sampler("sir", importance.init, importance.run, 0.7, 10, importance.blank)
_HMC = _Sampler("hmc", pure.init, _leapfrogs, 2.0, 3)


def _stretch(target: Any, state: Any, drawn: Any, *, sampler: Any) -> tuple[Any, Trace]:
    """The trace has the densities that the cautions need, which spares each fit a call."""
    state, trace = sampler(target, state, drawn, draws=_STRETCH)
    kept = {k: v for k, v in trace.items() if k not in ("coordinates", "watched")}
    given = target.given if isinstance(target, EffectsTarget) else target
    return state, kept | prior_terms.traced(given.parameter_map, under(trace, "draws/"))


def _posterior(bound: Bound, options: Options, sampler: str, trace: Trace) -> Posterior:
    report = {"sampler": sampler, prior_terms.TRACED: under(trace, prior_terms.TRACED)}
    draws, statistics, report = run.finished(trace, report)
    terms = (term for term in bound.effects.terms if term.key in draws)
    draws |= {term.key: draws[term.key][:, :, : term.count] for term in terms}
    return Posterior(bound, options, draws, statistics, report)


def _started(stack: Stack, sampler: _Sampler, seeds: Sequence[int]) -> tuple[Any, list[int], Any]:
    """The states, the rows whose start is sound, and the function that draws a stretch."""
    size, rngs = stack.targets.size, (np.random.default_rng([seeds[x], 1]) for x in stack.places)
    chances = [chance_from(rng, size, _CHAINS) for rng in rngs]
    rows, blank = range(len(chances)), sampler.blank and sampler.blank(size, chances[0])
    with Threads(1) as pool:
        init = pool.submit(stack.prepare, sampler.init, chances[0])
        stretch = blank and stack.prepare(_stretch, blank, 0, sampler=sampler.run)
    states, is_sound = init.result()(rows, Chance(*stack.stacked(chances)))
    first = jax.tree.map(lambda leaf: leaf[0], states)
    stretch = stretch or stack.prepare(_stretch, first, 0, sampler=sampler.run)
    return states, [row for row in rows if is_sound[row]], stretch


def _briefly(
    stack: Stack,
    sampler: _Sampler,
    bounds: Any,
    seeds: Sequence[int],
    min_ess: int,
    with_effects: bool,
) -> dict[int, Any]:
    """The fits that the sampler converges."""
    states, going, stretch = _started(stack, sampler, seeds)
    dropped = [] if with_effects else [f"draws/{x}" for x in bounds[stack.places[0]].effects.keys]
    traces: list[Trace] = []
    done: dict[int, Any] = {}
    for drawn in range(0, max(1000, sampler.patience * min_ess), _STRETCH):
        if not going:
            break
        states, trace = stretch(going, states, drawn)
        traces.append(trace := {k: v for k, v in trace.items() if k not in dropped})
        options = Options(_CHAINS, drawn + _STRETCH)
        total = options.chains * options.draws
        divergences = np.sum([part["divergent"].sum(axis=(1, 2)) for part in traces], axis=0)
        going = [row for row in going if divergences[row] <= _DIVERGENT_SHARE * total]
        if sampler.best * total < min_ess or not going:
            continue
        whole = {k: np.concatenate([part[k][going] for part in traces], axis=2) for k in trace}
        places = [stack.places[row] for row in going]
        posteriors = [
            _posterior(
                bounds[place], options, sampler.name, {k: v[index] for k, v in whole.items()}
            )
            for index, place in enumerate(places)
        ]
        fits = zip(places, _judged(posteriors, min_ess), strict=True)
        done |= {place: fitted for place, fitted in fits if fitted.converged}
        going = [row for row in going if stack.places[row] not in done]
    return done


def attempt(function: Callable[..., Any], *arguments: Any) -> Any:
    """The result, or the exception: one replicate's fault must not end a study.

    The machine's does, since counting it as a failed fit would bias the study for good.
    An argument that is an exception, from an earlier attempt, is passed on.
    """
    if faults := [argument for argument in arguments if isinstance(argument, Exception)]:
        return faults[0]
    try:
        return function(*arguments)
    except (ForkError, MachineError):
        raise
    except Exception as error:
        is_named = isinstance(error, RuntimeError) and _MACHINE_FAULT.search(str(error))
        if is_named or isinstance(error, MemoryError | OSError | ImportError):
            raise MachineError(
                f"The study stopped for a fault of the machine ({_describe(error)}). If memory ran "
                "out, lower workers or batch. Then run it again: with the same `out`, finished "
                "replicates are kept."
            ) from error
        return error


def event_count(bound: Bound) -> int:
    return sum(int(own.outcome.total_events.sum()) for own in bound.design.outcomes.values())


def recorded(details: Callable[..., Record], fit: Any, *arguments: Any) -> Record:
    """What every study keeps of a fit, with its own `details`; or else why the fit failed."""
    own = attempt(details, fit, *arguments)
    if isinstance(own, Exception):
        return {"status": "failed", "message": _describe(own)}
    return {
        "status": "converged" if fit.converged else "not_converged",
        "events": event_count(fit.posterior.model),
        **{key: number(value) for key, value in fit.figures.items()},
        **own,
    }


def _describe(error: Exception) -> str:
    return f"{type(error).__name__}: {error}"[:1000]


def _briefly_or_apart(targets: Mapping[int, Any], batch: int, *task: Any) -> dict[int, Any]:
    """After a fault each target starts again alone, so that only the one to blame fails."""

    def together() -> dict[int, Any]:
        fits = (_briefly(stack, *task) for stack in stacks_of(targets, batch))
        return {place: fit for done in fits for place, fit in done.items()}

    is_alone = len(targets) == batch == 1
    try:
        result = attempt(together)
    except MachineError as error:
        if is_alone:
            raise
        result = error  # One target at a time may still fit in memory.
    if not isinstance(result, Exception):
        return result
    if is_alone:
        return dict.fromkeys(targets, result)
    apart = (_briefly_or_apart({place: target}, 1, *task) for place, target in targets.items())
    return {place: fit for done in apart for place, fit in done.items()}


def fit_all(
    bounds: Sequence[Any],
    seeds: Sequence[int],
    min_ess: int,
    batch: int,
    by_hmc: bool = False,
    with_effects: bool = False,
) -> list[Replicate | Exception]:
    """Fits, `batch` at a time in step. Where a model or its fit failed, there is the exception.

    The draws of each level's normal effects are kept only `with_effects`.
    """
    task = bounds, seeds, min_ess, with_effects
    targets = dict(
        enumerate(attempt(lambda own: with_spare_levels(own).target, bound) for bound in bounds)
    )
    done: dict[int, Any] = {k: v for k, v in targets.items() if isinstance(v, Exception)}
    if not by_hmc:
        few = {k: v for k, v in targets.items() if k not in done and importance.suits(v)}
        fits = _briefly_or_apart(few, batch, _IMPORTANCE, *task)
        # A user's family may hold a callback, which HMC can run and vmap cannot.
        done |= {k: fit for k, fit in fits.items() if not isinstance(fit, NotImplementedError)}
    rest = {place: target for place, target in targets.items() if place not in done}
    done |= _briefly_or_apart(rest, batch, _HMC, *task)
    return [
        done[place] if place in done else attempt(_thoroughly, bounds[place], seed, *task[2:])
        for place, seed in enumerate(seeds)
    ]
