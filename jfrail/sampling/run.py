"""The host's loop around the sampler's pure steps, for what a traced run cannot do.

It shows progress, keeps a checkpoint, compiles NUTS only if it is needed, and tries a sturdier
stage where the evidence asks for one.
"""

import time
from typing import Any, NamedTuple

import jax
import numpy as np

from jfrail.core.compiling import Program, on_device
from jfrail.core.devices import Threads
from jfrail.sampling import plan
from jfrail.sampling.adaptation import (
    Chance,
    chance_from,
    first_chains,
    lengthened,
    pooled_step,
    relearnt,
)
from jfrail.sampling.chain import Chain, Trace, Tuning, under
from jfrail.sampling.checkpoint import Checkpoint
from jfrail.sampling.mode import SEARCH_LIMITS, Modes, dispersed, find_modes
from jfrail.sampling.options import Options
from jfrail.sampling.rounding import rounding_error
from jfrail.sampling.runner import Runner
from jfrail.sampling.target import Target


class NoFiniteStart(Exception):
    """The log density or its gradient is not finite at any start."""


class Run(NamedTuple):
    draws: dict[str, np.ndarray]
    statistics: dict[str, np.ndarray]
    """`logdensity`, `acceptance`, `divergent` and `gradients`, shaped (chain, draw)."""
    report: dict[str, Any]
    """Plain numbers and text about the run as a whole."""


def _started(target: Target, modes: Modes, chance: Chance) -> tuple[Chain, Tuning]:
    doubles = jax.tree.map(lambda leaf: np.asarray(leaf, float), modes._replace(transport=None))
    chains, tuning = first_chains(target, doubles._replace(transport=modes.transport), chance)
    return chains, tuning._replace(gaussian=False if target.is_plain else None)


def blank_chains(target: Target, options: Options) -> tuple[Chain, Tuning]:
    """Of the right shapes, so that the search and the sampler can compile side by side."""
    size, dense, transport = target.size, target.dense_size, target.blank_transport()
    slopes = np.eye(target.coordinate_count, dense)
    blank = Modes(np.zeros((1, size)), np.zeros(1), np.eye(dense), 0, slopes, 0, transport)
    return _started(target, blank, chance_from(np.random.default_rng(0), size, options.chains))


def _search(runner: Runner, target: Target, kernel: str, chance: Chance) -> Modes:
    options = runner.options
    arguments = (dispersed(chance.searches), *SEARCH_LIMITS)
    chains, tuning = blank_chains(target, options)
    began = time.perf_counter()
    with Threads(1) as pool:
        searching = pool.submit(
            Program(find_modes, options.float64).prepare, runner.target, *arguments
        )
        runner.prepare(kernel, tuning, chains)
        search = searching.result()
    runner.compile_seconds = time.perf_counter() - began

    began = time.perf_counter()
    modes: Modes = search(*arguments)
    if not np.isfinite(modes.logdensities[0]):
        raise NoFiniteStart
    runner.gradient_evaluations = int(modes.gradient_evaluations)
    seconds_a_gradient = (time.perf_counter() - began) / runner.gradient_evaluations
    runner.seconds_an_iteration = 5 * options.chains * seconds_a_gradient
    return modes


def _warm_up(
    runner: Runner, stage: plan.Stage, chains: Chain, tuning: Tuning
) -> tuple[Chain, Tuning, bool]:
    """The chains and their tuning after it, and whether the stage is worth sampling on."""
    tuning = tuning._replace(target_accept=stage.target_accept, adapting=True)
    if stage.trial:
        gaussian = tuning._replace(gaussian=True)
        chains, trace = runner.run("warming up", stage.kernel, gaussian, chains, stage.trial)
        if plan.passes_trial(trace, plan.straying(trace, tuning)):
            return chains, gaussian, True
    for length in stage.windows:
        chains, trace = runner.run("warming up", stage.kernel, tuning, chains, length)
        chains, tuning = pooled_step(chains)[0], relearnt(tuning, trace)
    chains, trace = runner.run("warming up", stage.kernel, tuning, chains, stage.settling)
    if tuning.transport is not None:
        tuning = lengthened(tuning, trace)
    if stage.trusts_mode:
        strayed = plan.straying(trace, tuning)
        if not plan.is_near_gaussian(strayed, len(tuning.mode)):
            return chains, relearnt(tuning, trace), False
        if runner.options.may_be_gaussian and plan.suits_gaussian_proposals(strayed):
            tuning = tuning._replace(gaussian=True)
    return chains, tuning, True


def _run_stages(
    runner: Runner, stages: list[plan.Stage], chains: Chain, tuning: Tuning, target: Target
) -> tuple[Chain, Trace, dict[str, Any]]:
    by_leapfrog = tuning.gaussian
    for stage in stages:
        chains, tuning, is_fit = _warm_up(runner, stage, chains, tuning)
        chains, step_size = pooled_step(chains)
        has_sturdier = not stage.trusts_mode and stage.kernel != stages[-1].kernel
        if not is_fit or (has_sturdier and plan.needs_long_paths(step_size)):
            continue
        warmup, fixed = runner.iterations, tuning._replace(adapting=False)
        chains, trace = runner.run("sampling", stage.kernel, fixed, chains, runner.options.draws)
        if stage is stages[-1] or plan.mixed_well(trace, target):
            break
        tuning = relearnt(tuning, trace)._replace(gaussian=by_leapfrog)
    return chains, trace, {"sampler": stage.kernel, "step_size": step_size, "warmup": warmup}


def finished(trace: Trace, report: dict[str, Any]) -> Run:
    """Sort the trace of the kept draws into a `Run`."""
    totals = {
        name: counts.sum(axis=(0, 1), dtype=float)
        for name, counts in under(trace, "moves/").items()
    }
    acceptance = {name: float(done / tried) for name, (done, tried) in totals.items() if tried}
    statistics = {k: trace[k] for k in ("logdensity", "acceptance", "divergent", "gradients")}
    statistics["divergent"] = statistics["divergent"] > 0
    acceptance["gradient"] = float(np.mean(trace["acceptance"]))
    draws = jax.tree.map(
        lambda v: v.astype(float, copy=False) if v.dtype.kind == "f" else v, under(trace, "draws/")
    )
    return Run(draws, statistics, report | {"acceptance": acceptance})


def sample(target: Target, options: Options, checkpoint: Checkpoint | None = None) -> Run:
    began = time.perf_counter()
    checkpoint = checkpoint or Checkpoint()
    rng = np.random.default_rng(options.seed)
    chance = chance_from(rng, target.size, options.chains)
    stages = plan.stages(options, target.has_moves, checkpoint.version, target.is_transported)
    with Runner(target, options, checkpoint) as runner:
        modes = _search(runner, target, stages[0].kernel, chance)
        transport = on_device(modes.transport, options.float64, options.devices)
        chains, tuning = _started(target, modes._replace(transport=transport), chance)
        chains, trace, report = _run_stages(runner, stages, chains, tuning, target)
    report |= {
        "gradient_evaluations": runner.gradient_evaluations,
        "compile_seconds": runner.compile_seconds,
        "sample_seconds": time.perf_counter() - began - runner.compile_seconds,
    }
    if not options.float64:
        report["rounding_error"] = rounding_error(target.through(modes.transport), chains, rng)
    return finished(trace, report)
