"""How hard to try: samplers in stages of rising cost, and the evidence for going on."""

from typing import NamedTuple

import numpy as np

from jfrail.sampling.chain import Trace, Tuning
from jfrail.sampling.checkpoint import FORMAT_VERSION
from jfrail.sampling.mixing import GROUPS, MANY_CHAINS, mixing, nested_r_hat
from jfrail.sampling.options import Options
from jfrail.sampling.target import Target

_TRIAL_DRAWS = 128
_LEAST_TRIAL = 12


class Stage(NamedTuple):
    kernel: str
    target_accept: float
    windows: tuple[int, ...]
    """Stretches of warm-up, after each of which the covariance is estimated afresh."""
    settling: int
    """The last stretch of warm-up, which tunes the step size alone."""
    trusts_mode: bool = False
    """Whether the stage is worth sampling on only if the posterior is near Gaussian."""
    trial: int = 0
    """Gaussian proposals to make first. If they suit, they are all the warm-up."""


def stages(
    options: Options, has_moves: bool, version: int = FORMAT_VERSION, is_transported: bool = False
) -> list[Stage]:
    """The first stage trusts the curvature at the mode. Each later one costs more.

    A checkpoint of an earlier `version` holds the stretches that were planned then.
    """
    quick = "nuts" if options.sampler == "nuts" else "hmc"
    sturdy = "hmc" if options.sampler == "hmc" or options.in_lockstep else "nuts"
    has_trial = version > 1 and options.may_be_gaussian and options.target_accept is None
    trial = max(_LEAST_TRIAL, _TRIAL_DRAWS // options.chains) if has_trial else 0
    stages = [
        Stage(quick, 0.8, (), 100, trusts_mode=True, trial=trial),
        Stage(quick, 0.93, (150,), 100),
        Stage(sturdy, 0.95, (150, 300), 150),
        Stage(sturdy, 0.995, (300,), 150),
    ]
    if has_moves:
        # The mode is that of one arrangement of the latent unknowns, and a poor guide.
        stages[:2] = [Stage(quick, 0.9, (100, 150), 75)]
    elif is_transported:
        window, settling = (24, 24) if options.in_lockstep else (70, 50)
        stages[0] = Stage(quick, 0.88, (window,), settling)
    elif options.in_lockstep and version == 1:
        stages[:3] = [Stage("hmc", 0.85, (60,), 100), Stage("hmc", 0.96, (150,), 150)]
    elif options.in_lockstep:
        # So many chains learn in a few iterations what four learn in a hundred.
        stages[:3] = [
            stages[0]._replace(settling=16),
            Stage("hmc", 0.93, (16, 24), 16),
            Stage("hmc", 0.97, (50, 50), 30),
        ]
    if options.warmup is not None:
        lengths = _divided(options.warmup, 8 if options.in_lockstep else 50)
        stages = [Stage(quick, 0.9, *lengths), Stage(sturdy, 0.97, *lengths)]
    if options.target_accept is not None:
        stages = [stage._replace(target_accept=options.target_accept) for stage in stages[:3]]
    return stages


def _divided(warmup: int, least_window: int) -> tuple[tuple[int, ...], int]:
    quarter = warmup // 4
    windows = (quarter, 2 * quarter) if quarter >= least_window else ()
    return windows, warmup - sum(windows)


def only_stage(options: Options) -> Stage:
    """For a run that cannot look at its evidence and try again."""
    lengths = ((100, 150), 75) if options.warmup is None else _divided(options.warmup, 25)
    kernel = "nuts" if options.sampler == "nuts" else "hmc"
    return Stage(kernel, options.target_accept or 0.9, *lengths)


def straying(trace: Trace, tuning: Tuning) -> float:
    """The deviation of the log density about the quadratic at the mode."""
    late = slice(trace["logdensity"].shape[1] // 4, None)
    whitened = (trace["coordinates"][:, late] - tuning.mode) @ tuning.metric.inverse.T
    excess = trace["logdensity"][:, late] + np.sum(whitened**2, axis=-1) / 2
    return float(np.std(excess))


def is_near_gaussian(strayed: float, size: int) -> bool:
    return strayed < 0.2 * size**0.5


def suits_gaussian_proposals(strayed: float) -> bool:
    """About nine in ten of them are then accepted."""
    return strayed < 0.2


def passes_trial(trace: Trace, strayed: float) -> bool:
    """With a margin, since the draws are few. A chain that is stuck would hardly stray."""
    return suits_gaussian_proposals(1.25 * strayed) and trace["acceptance"].mean() > 0.85


def needs_long_paths(step_size: float) -> bool:
    """Steps this short mean curvature that varies, where a fixed path length does badly."""
    return step_size < 0.12


def mixed_well(trace: Trace, target: Target) -> bool:
    """No divergence, and R-hat and effective sizes that a better sampler would hardly improve."""
    if trace["divergent"].any():
        return False
    values = np.concatenate([trace[k] for k in ("coordinates", "watched") if k in trace], axis=2)
    values = np.moveaxis(values, 2, 0).astype(float)
    _, chains, length = values.shape
    if chains >= MANY_CHAINS:
        return not np.any(nested_r_hat(values, GROUPS) > 1.01)
    if length < 100:
        return True
    bulk, tail, r_hat = mixing(values)
    # No choice of gradient kernel hastens other moves, or does much for a transport that is poor.
    enough = (0.2 if target.is_plain else 0.1) * min(chains * length, 4000)
    tolerance = (0.01 if target.is_transported else 0.008) * max(1.0, 1000 / length)
    return bool(min(bulk.min(), tail.min()) >= enough and not np.any(r_hat > 1 + tolerance))
