"""Compiled functions that take pytrees, compute in a stated precision and return NumPy."""

import functools
import threading
from collections import OrderedDict
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import jax
import numpy as np

from jfrail.compiling import disk

_CPU_OPTIONS: dict[str, Any] = {
    # Chains already fill the cores, and at our sizes splitting one operation over threads, or
    # handing a reduction to a library, costs more than it saves.
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    # These compile in a third of the time, and what they make runs as fast.
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_cpu_parallel_codegen_split_count": 1,
}
# Every executable holds memory maps, of which a process may have only so many.
_MOST_KEPT = 96

_kept: OrderedDict[Any, Future[disk.Executable]] = OrderedDict()
_lock = threading.Lock()
_compiled = 0


def compilations() -> int:
    """How many programs this process has compiled; those read from disk do not count."""
    return _compiled


def _working(leaf: Any, float64: bool) -> Any:
    if isinstance(leaf, jax.Array) and (leaf.dtype != np.float32 or not float64):
        return leaf
    array = np.asarray(leaf)
    if array.dtype.kind == "f":
        return array.astype(np.float64 if float64 else np.float32, copy=False)
    return array if float64 or array.dtype != np.int64 else array.astype(np.int32)


def on_device(tree: Any, float64: bool = True) -> Any:
    """Move arguments to the device once, ahead of many calls."""

    def moved(leaf: Any) -> Any:
        array = _working(leaf, float64)
        # On a CPU, many calls pass a small array in less time than one move takes.
        is_slight = array.size < 1000 and jax.default_backend() == "cpu"
        return array if is_slight else jax.device_put(array)

    with jax.enable_x64(float64):
        return jax.tree.map(moved, tree)


class Program:
    """`function(*arguments, **static)`, compiled when first called with a shape.

    Any thread may call it. The function must be a module's own, and all that it depends on
    must reach it through its arguments.
    """

    def __init__(self, function: Callable[..., Any], float64: bool = True, **static: Any) -> None:
        self.function = function
        self.float64 = float64
        self.static = tuple(sorted(static.items()))

    def __call__(self, *arguments: Any) -> Any:
        with jax.enable_x64(self.float64):
            executable, leaves = self._find(arguments)
            results = executable.compiled(*leaves)
        return executable.results.unflatten([np.asarray(result) for result in results])

    def prepare(self, *arguments: Any) -> None:
        """Compile for arguments shaped like these, without running."""
        with jax.enable_x64(self.float64):
            self._find(arguments)

    def _find(self, arguments: tuple[Any, ...]) -> tuple[disk.Executable, list[Any]]:
        leaves, tree = jax.tree.flatten(arguments)
        leaves = [_working(leaf, self.float64) for leaf in leaves]
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        key = (self.function, self.static, self.float64, tree, shapes)
        with _lock:
            mine = key not in _kept
            future = _kept.setdefault(key, Future())
            _kept.move_to_end(key)
            if len(_kept) > _MOST_KEPT:
                _kept.popitem(last=False)
        if mine:
            try:
                future.set_result(self._load_or_compile(tree, shapes))
            except BaseException as error:
                with _lock:
                    _kept.pop(key, None)
                future.set_exception(error)
        return future.result(), leaves

    def _load_or_compile(self, tree: Any, shapes: tuple[Any, ...]) -> disk.Executable:
        global _compiled
        path = disk.path_for(self.function, tree, (self.static, self.float64, shapes))
        if path and (stored := disk.read(path)):
            return stored
        structures = []

        def flat(*leaves: Any) -> list[Any]:
            results = self.function(*tree.unflatten(leaves), **dict(self.static))
            flat_results, structure = jax.tree.flatten(results)
            structures.append(structure)
            return flat_results

        lowered = jax.jit(flat).lower(*(jax.ShapeDtypeStruct(*shape) for shape in shapes))
        executable = disk.Executable(_compile(lowered), structures[0])
        with _lock:
            _compiled += 1
        if path:
            disk.write(path, executable, uses_lapack="lapack_" in lowered.as_text())
        return executable


def _compile(lowered: jax.stages.Lowered) -> jax.stages.Compiled:
    options = dict(_CPU_OPTIONS) if jax.default_backend() == "cpu" else {}
    while True:
        try:
            return lowered.compile(options)
        except jax.errors.JaxRuntimeError as error:
            if not options:
                raise
            # The options only buy speed, and another version of XLA may not take them.
            named = [name for name in options if name in str(error)] or list(options)
            options = {name: value for name, value in options.items() if name not in named}


def program(function: Callable[..., Any]) -> Callable[..., Any]:
    """Decorate a function to run compiled in float64. Its keyword arguments are compiled in."""

    @functools.wraps(function)
    def run(*arguments: Any, **static: Any) -> Any:
        return Program(function, **static)(*arguments)

    return run
