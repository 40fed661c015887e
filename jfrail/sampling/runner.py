"""Run chains for a stretch of iterations: on threads, under vmap or across devices."""

import contextlib
import math
import sys
import time
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import jax
import numpy as np

from jfrail.core.compiling import Program, on_device
from jfrail.core.devices import Threads, cores, default_device, on_cpu
from jfrail.sampling.chain import Chain, Trace, Tuning, advance, advance_all
from jfrail.sampling.checkpoint import Checkpoint
from jfrail.sampling.options import Options
from jfrail.sampling.target import Target

# Compiled code cannot be interrupted, so control comes back about this often.
_SECONDS_A_CALL = 0.3
_NUMBERS_A_CALL = 40_000
_MOST_BLOCKS = 8
_LEAST_BLOCK = 8


def _blocks(options: Options) -> list[int | slice]:
    """The chains that each call advances. Draws depend on this, so the count of cores must not."""
    if options.chain_method == "threads":
        return list(range(options.chains))
    count = math.gcd(options.chains, _MOST_BLOCKS) if on_cpu() and options.devices == 1 else 1
    while count > 1 and options.chains < count * _LEAST_BLOCK:
        count //= 2
    size = options.chains // count
    return [slice(first, first + size) for first in range(0, options.chains, size)]


def _own_copy(leaf: jax.Array) -> jax.Array:
    return next(part.data for part in leaf.addressable_shards if part.device == default_device())


class Runner:
    """Holds the target on the devices, and the totals of a run. Use it as a context manager."""

    def __init__(self, target: Target, options: Options, checkpoint: Checkpoint) -> None:
        self.options, self.checkpoint, self.blocks = options, checkpoint, _blocks(options)
        self._target = on_device(target, options.float64, options.devices)
        self.target = jax.tree.map(_own_copy, self._target) if options.devices > 1 else self._target
        """As the default device holds it, for programs that run there alone."""
        self.pool = Threads(min(len(self.blocks), options.threads or cores()))
        # Every call works out the whole trace, however few of its rows were filled.
        has_cheap_rows = options.chain_method == "threads" and not target.has_moves
        self.capacity = 1000 if has_cheap_rows else 32 if options.in_lockstep else 100
        if target.is_transported:
            self.capacity = min(self.capacity, max(4, _NUMBERS_A_CALL // target.size))
        self.iterations = 0
        self.gradient_evaluations = 0
        self.compile_seconds = 0.0
        self.seconds_an_iteration = 0.0
        self._prepared: dict[str, Callable[..., Any]] = {}

    def __enter__(self) -> "Runner":
        return self

    def __exit__(self, *error: object) -> None:
        self.pool.shutdown(cancel_futures=True)
        self.checkpoint.flush()

    def _program(self, kernel: str) -> Program:
        options, static = self.options, {"kernel": kernel, "capacity": self.capacity}
        if options.chain_method == "threads":
            return Program(advance, options.float64, **static)
        static |= {"devices": options.devices, "in_lockstep": options.in_lockstep}
        return Program(advance_all, options.float64, **static)

    def prepare(self, kernel: str, tuning: Tuning, chains: Chain) -> None:
        if kernel in self._prepared:
            return
        began = time.perf_counter()
        block = jax.tree.map(lambda leaf: leaf[self.blocks[0]], chains)
        self._prepared[kernel] = self._program(kernel).prepare(self._target, tuning, block, 0, 0)
        self.compile_seconds += time.perf_counter() - began
        # Until a new kernel has been timed, expect the worst of it.
        self.seconds_an_iteration *= 10

    def _advance(self, kernel: str, tuning: Tuning, chains: Chain, first: int, count: int) -> Any:
        def one(block: int | slice) -> Any:
            own = jax.tree.map(lambda leaf: leaf[block], chains)
            return self._prepared[kernel](tuning, own, first, count)

        is_alone = self.options.threads == 1 or len(self.blocks) == 1
        results = (map if is_alone else self.pool.map)(one, self.blocks)
        join = np.stack if self.options.chain_method == "threads" else np.concatenate
        return jax.tree.map(lambda *leaves: join(leaves), *results)

    def run(
        self, label: str, kernel: str, tuning: Tuning, chains: Chain, length: int
    ) -> tuple[Chain, Trace]:
        """Advance all chains by `length`. Traces are shaped (chain, iteration, ...)."""
        tuning = tuning._replace(first=self.iterations)
        stretch = self.checkpoint.stretch(self.iterations, chains)
        if stretch.done < length:
            self.prepare(kernel, tuning, chains)
        with _bar(label, length, stretch.done, self.options.progress) as bar:
            while stretch.done < length:
                count = int(
                    np.clip(
                        _SECONDS_A_CALL / max(self.seconds_an_iteration, 1e-9), 1, self.capacity
                    )
                )
                count = min(count, length - stretch.done)
                began = time.perf_counter()
                chains, trace = self._advance(
                    kernel, tuning, stretch.chains, self.iterations + stretch.done, count
                )
                self.seconds_an_iteration = (time.perf_counter() - began) / count
                self.checkpoint.extend(stretch, chains, {k: v[:, :count] for k, v in trace.items()})
                bar.update(count)
        trace = stretch.trace()
        self.iterations += length
        self.gradient_evaluations += int(trace["gradients"].sum(dtype=float))
        return stretch.chains, trace


def _bar(label: str, total: int, done: int, shown: bool | None) -> Any:
    if not (sys.stderr and sys.stderr.isatty() if shown is None else shown):
        return contextlib.nullcontext(SimpleNamespace(update=lambda count: None))
    from tqdm import tqdm

    return tqdm(desc=label, total=total, initial=done, leave=False)
