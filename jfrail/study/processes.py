"""Further processes for a long study, whose threads would otherwise queue for the interpreter.

They only buy speed. A task that none can take, or that one fails, runs in the calling process.
`multiprocessing` would run the user's script again in each, and not every script guards against it.
"""

import contextlib
import io
import os
import pickle
import queue
import subprocess
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Any

from jfrail.core.compiling.reach import Reach
from jfrail.core.parts import Part

_PACKAGES = {"builtins", "functools", "jax", "jfrail", "numpy", "numpyro", "pandas", "pyarrow"}
_PACKAGES |= {"scipy"}  # A map is a sparse matrix.
# Ctrl-C is the caller's to handle, and its path finds the same jfrail.
_START = f"""
import pickle, signal, sys
signal.signal(signal.SIGINT, signal.SIG_IGN)
sys.path[:] = pickle.load(sys.stdin.buffer)
import {__name__} as own
own.serve()
"""
_LOST = (OSError, EOFError, ValueError, pickle.UnpicklingError)


class _Pickler(pickle.Pickler):
    """Refuses the user's code, which may read or change anything in the calling process."""

    parts: tuple[type, ...] = ()

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, type | FunctionType):
            if value.__module__.partition(".")[0] not in _PACKAGES:
                raise pickle.PicklingError
            if isinstance(value, type) and issubclass(value, Part):
                self.parts += (value,)
        return NotImplemented


def _digest(parts: tuple[type, ...]) -> str | None:
    return Reach(parts, (), ()).digest


def serve() -> None:
    """Answer tasks until the caller has gone."""
    tasks, answers = sys.stdin.buffer, os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    function, parts = pickle.load(tasks), pickle.load(tasks)
    answer = _digest(parts)
    while True:
        pickle.dump(answer, answers)
        answers.flush()
        answer = function(*pickle.load(tasks))


def _ask(process: Any, message: bytes) -> Any:
    process.stdin.write(message)
    process.stdin.flush()
    return pickle.load(process.stdout)


class Processes:
    """Call it as `function`, from several threads. `key` gives what must be alike in two results.

    They start after the first task, when the compile cache is full, and each must repeat that task
    exactly. So none is used if a patch or a setting has changed what the caller computes.
    """

    def __init__(self, function: Callable[..., Any], count: int, key: Callable[[Any], Any]) -> None:
        self._function, self._key = function, key
        # In a frozen or embedded program, the executable is not an interpreter.
        self._wanted = count if Path(sys.executable or "").name.startswith("python") else 0
        self._idle: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._started: list[tuple[Any, threading.Thread]] = []
        self._lock = threading.Lock()

    def __call__(self, *task: Any) -> Any:
        with contextlib.suppress(queue.Empty, *_LOST):
            process = self._idle.get_nowait()
            result = _ask(process, pickle.dumps(task))
            self._idle.put(process)
            return result
        result = self._function(*task)
        with self._lock:
            count, self._wanted = self._wanted, 0
            if count:
                self._start(count, task, result)
        return result

    def _start(self, count: int, task: tuple[Any, ...], result: Any) -> None:
        pickler = _Pickler(packed := io.BytesIO())
        try:
            pickler.dump(self._function)
        except (pickle.PicklingError, AttributeError, TypeError):
            return
        if not (digest := _digest(pickler.parts)):
            return
        opening = pickle.dumps(sys.path) + packed.getvalue() + pickle.dumps(pickler.parts)

        def admit(process: Any) -> None:
            with contextlib.suppress(*_LOST):
                has_our_code, key = _ask(process, opening) == digest, self._key
                if has_our_code and key(_ask(process, pickle.dumps(task))) == key(result):
                    self._idle.put(process)
                    return
            process.kill()

        with contextlib.suppress(OSError):
            for _ in range(count):
                process = subprocess.Popen(
                    [sys.executable, "-P", "-c", _START],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=subprocess.DEVNULL,
                )
                thread = threading.Thread(target=admit, args=[process], daemon=True)
                thread.start()
                self._started.append((process, thread))

    def close(self) -> None:
        for process, thread in self._started:
            with contextlib.suppress(OSError), process:
                process.kill()
                thread.join()
