"""A cache of compiled programs on disk, which is always safe to lose.

JAX's own cache is a global setting, and is reached only after tracing, which for us takes
as long as compiling. This one is keyed on everything that tracing could depend on.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import sys
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import platformdirs
from jax.experimental import serialize_executable

from jfrail.files import replacing

_MOST_BYTES = 500_000_000
# Not NumPyro: the order of its distributions' leaves differs from one process to the next.
_VERSIONED = ("builtins", "jfrail")
_RANDOM_SETTINGS = ("jax_default_prng_impl", "jax_threefry_partitionable")
_PACKAGE = Path(__file__).parents[1]


class Executable(NamedTuple):
    compiled: jax.stages.Compiled
    results: Any
    """The tree that the flat results fill."""


def _source_digest() -> str:
    digest = hashlib.sha256()
    for path in sorted(_PACKAGE.rglob("*.py")):
        with contextlib.suppress(OSError):
            digest.update(path.read_bytes())
    return digest.hexdigest()


_SOURCE_AT_IMPORT = _source_digest()


@functools.cache
def _environment() -> str:
    processor = platform.machine()
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        processor += next((line for line in lines if line.startswith(("flags", "Features"))), "")
    versions = [metadata.version(name) for name in ("jaxlib", "blackjax", "numpyro", "optax")]
    flags = sorted(item for item in os.environ.items() if item[0].startswith(("XLA_", "JAX_")))
    devices = [device.device_kind for device in jax.devices()]
    return repr(
        (sys.version, jax.__version__, versions, processor, platform.node(), flags, devices)
    )


def _is_versioned(owner: Any) -> bool:
    return owner.__module__.partition(".")[0] in _VERSIONED and "<" not in owner.__qualname__


def _all_versioned(tree: Any) -> bool:
    """A user's own class may change between runs without our knowing."""
    node = tree.node_data()
    return node is None or (_is_versioned(node[0]) and all(map(_all_versioned, tree.children())))


def path_for(function: Callable[..., Any], tree: Any, signature: Any) -> Path | None:
    """Where a program is kept, or None if it must not be."""
    folder = os.environ.get("JFRAIL_CACHE") or platformdirs.user_cache_dir("jfrail")
    if folder == "off" or not _is_versioned(function) or not _all_versioned(tree):
        return None
    settings = [jax.config.values.get(name) for name in _RANDOM_SETTINGS]
    text = repr((function.__module__, function.__qualname__, _spelled(tree), signature, settings))
    if " at 0x" in text:
        return None
    digest = hashlib.sha256((text + _SOURCE_AT_IMPORT + _environment()).encode())
    return Path(folder) / f"{digest.hexdigest()}.program"


def _spelled(tree: Any) -> tuple[Any, ...]:
    # A tree's own text leaves out modules, and a frailty and a baseline share the name LogNormal.
    return tree.node_data(), [_spelled(child) for child in tree.children()]


def read(path: Path) -> Executable | None:
    """The stored program, or None if it is missing, damaged or someone else's."""
    try:
        with open(path, "rb") as file:
            if hasattr(os, "getuid") and os.fstat(file.fileno()).st_uid != os.getuid():
                return None
            checksum, body = file.read(32), file.read()
        if checksum != _checksum(path, body):
            return None
        serialized, results, uses_lapack, device_count = pickle.loads(body)
        if uses_lapack:
            # JAX loads LAPACK while it lowers a call to it, a step that we have skipped.
            jax.jit(jax.numpy.linalg.cholesky).lower(np.eye(2, dtype=np.float32))
        compiled = serialize_executable.deserialize_and_load(
            serialized[0],
            serialized[1],
            serialized[2],
            execution_devices=jax.devices()[:device_count],
        )
    except Exception:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return Executable(compiled, results)


def write(path: Path, executable: Executable, uses_lapack: bool) -> None:
    """Store a program if that is possible. A failure costs only a later compilation."""
    # Modules load lazily, so after an upgrade this process may hold a mix of two versions.
    if _source_digest() != _SOURCE_AT_IMPORT:
        return
    with contextlib.suppress(Exception):
        serialized = serialize_executable.serialize(executable.compiled)
        outputs = jax.tree.leaves(executable.compiled.output_shardings)
        device_count = max(len(sharding.device_set) for sharding in outputs)
        body = pickle.dumps((serialized, executable.results, uses_lapack, device_count))
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with replacing(path) as draft:
            draft.write_bytes(_checksum(path, body) + body)
        _prune(path.parent)


def _checksum(path: Path, body: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + body).digest()


def _prune(folder: Path) -> None:
    stored = [(path.stat(), path) for path in folder.glob("*.program")]
    total = 0
    for status, path in sorted(stored, key=lambda item: -item[0].st_mtime):
        total += status.st_size
        if total > _MOST_BYTES:
            path.unlink()
