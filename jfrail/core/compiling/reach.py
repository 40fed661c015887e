"""What a function can reach by name, which says whether an earlier trace of it still holds.

A program may be found without tracing only if all its code is jfrail's or a library's. Even then
a constant or a method may have been replaced since import, so the live objects are read.
"""

import functools
import hashlib
import operator
import sys
import threading
from collections.abc import Iterator, Mapping
from types import CodeType, FunctionType, MappingProxyType, ModuleType
from typing import Any

import jax
import numpy as np

_LIBRARIES = ("blackjax", "jax", "jaxlib", "ml_dtypes", "numpy", "numpyro", "optax", "scipy")
# These annotate, prepare arguments and show results, and nothing traced depends on them.
_UNTRACED = ("formulaic", "jaxtyping", "pandas")
_PLAIN = {type(None), bool, int, float, complex, str, bytes, range, slice, type(...)}
_WRAPPED = ("__wrapped__", "__func__", "__self__", "fget", "func", "args", "keywords")
_SPECIAL_METHODS = ("__init__", "__post_init__", "__call__", "__getattr__", "__getattribute__")
_DEFINED_IN_PYTHON = 1 << 9
_code_of = operator.attrgetter("__code__")


class _Foreign(Exception):
    """Code of the user's, which may read anything."""


def _is_own(module: Any) -> bool:
    """Whether a module is ours and is read through. Anything but a library's is foreign."""
    name = getattr(module, "__name__", "")
    package = name.partition(".")[0]
    if package == "jfrail":
        return not name.startswith(__package__)
    file = getattr(module, "__file__", None) or sys.base_prefix
    is_standard = package in sys.stdlib_module_names and file.startswith(sys.base_prefix)
    if not (is_standard or package in _LIBRARIES + _UNTRACED):
        raise _Foreign
    return False


def _is_own_class(kind: type) -> bool:
    # A class may claim any module, and one made by `exec` claims builtins.
    package = kind.__module__.partition(".")[0]
    if package in _LIBRARIES + _UNTRACED or not kind.__flags__ & _DEFINED_IN_PYTHON:
        return False
    module = sys.modules.get(kind.__module__)
    if package == "builtins" or getattr(module, kind.__name__, None) is not kind:
        raise _Foreign
    return _is_own(module)


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes(constant)


class Reach:
    """`digest` stands for all that was reached, and is None if any of that is foreign."""

    def __init__(self, function: Any, static: Any, trees: Any) -> None:
        self._words: list[Any] = []
        self._seen: dict[int, tuple[int, Any]] = {}
        self._spaces: list[Mapping[Any, Any]] = []
        self._names: list[Any] = []
        self._values: list[Any] = []
        self._tables: list[Mapping[Any, Any]] = []
        self._functions: list[FunctionType] = []
        self.digest: str | None = None
        try:
            self._visit((function, static))
            for tree in trees:
                self._visit_tree(tree)
            self.digest = hashlib.sha256(repr(self._words).encode()).hexdigest()
        except _Foreign:
            pass
        self._sizes = list(map(len, self._tables))
        self._code = list(map(_code_of, self._functions))
        del self._words, self._seen

    def is_current(self) -> bool:
        """Whether every name still means what it did. This runs at each call."""
        values = map(operator.getitem, self._spaces, self._names)
        try:
            return (
                all(map(operator.is_, values, self._values))
                and list(map(len, self._tables)) == self._sizes
                and all(map(operator.is_, map(_code_of, self._functions), self._code))
            )
        except KeyError:
            return False

    def _visit_tree(self, tree: Any) -> None:
        node, children = tree.node_data(), tree.children()
        # A NumPyro distribution may hold the user's functions, and its leaves have no fixed order.
        if node and not (issubclass(node[0], tuple | list | dict | None) or _is_own_class(node[0])):
            raise _Foreign
        self._words.append(len(children))
        self._visit(node)
        for child in children:
            self._visit_tree(child)

    def _follow(self, space: Mapping[Any, Any], name: Any) -> None:
        self._spaces.append(space)
        self._names.append(name)
        self._values.append(space[name])
        self._words.append(name if type(name) is str else None)
        self._visit(space[name])

    def _visit(self, value: Any) -> None:
        kind = type(value)
        if kind in _PLAIN:
            self._words.append(value)
        elif id(value) in self._seen:
            self._words.append([self._seen[id(value)][0]])
        elif isinstance(value, (tuple, list, set, frozenset)):
            self._visit(kind)
            self._words.append(len(value))
            for item in value if isinstance(value, tuple | list) else sorted(value, key=repr):
                self._visit(item)
        elif kind is not FunctionType and isinstance(value, (np.ndarray, np.generic, jax.Array)):
            self._words.append((str(value.dtype), value.shape, np.asarray(value).tobytes()))
        else:
            self._seen[id(value)] = len(self._seen), value
            self._visit_object(value)

    def _visit_object(self, value: Any) -> None:
        if isinstance(value, dict | MappingProxyType):
            self._tables.append(value)
            for name in list(value):
                self._visit(name)
                self._follow(value, name)
        elif isinstance(value, ModuleType):
            self._words.append((value.__name__, _is_own(value)))
        elif isinstance(value, FunctionType):
            self._visit_function(value)
        elif isinstance(value, type):
            self._visit_class(value)
        else:
            self._visit(type(value))
            if _is_own_class(type(value)):
                self._visit(getattr(value, "__dict__", None))
                return
            label = str(value) if isinstance(value, np.dtype) else getattr(value, "__name__", None)
            self._visit([label, *(getattr(value, name, None) for name in _WRAPPED)])

    def _visit_class(self, kind: type) -> None:
        self._words.append((kind.__module__, kind.__qualname__))
        if _is_own_class(kind):
            self._visit(kind.__bases__)
            self._tables.append(members := vars(kind))
            for name in list(members):
                if not name.startswith(("__", "_abc_")) or name in _SPECIAL_METHODS:
                    self._follow(members, name)

    def _visit_function(self, function: FunctionType) -> None:
        # `functools.wraps` copies a function's name and module, but not its globals.
        space = function.__globals__
        module = sys.modules.get(space.get("__name__", ""))
        if module is None or vars(module) is not space:
            raise _Foreign
        self._words.append((module.__name__, function.__qualname__))
        if not _is_own(module):
            self._visit(getattr(function, "__wrapped__", None))
            return
        self._functions.append(function)
        codes = list(_codes(function.__code__))
        names = dict.fromkeys(name for code in codes for name in code.co_names)
        self._words.append([code.co_code for code in codes] + list(names))
        self._visit([c for code in codes for c in code.co_consts if type(c) is not CodeType])
        cells = [cell.cell_contents for cell in function.__closure__ or ()]
        self._visit((function.__defaults__, function.__kwdefaults__, cells))
        for name in filter(space.__contains__, names):
            self._follow(space, name)
            if isinstance(space[name], ModuleType):
                # A package gains its submodules as they are imported, so those are passed over.
                members = vars(space[name])
                for member in filter(members.__contains__, names):
                    if not (member.startswith("__") or isinstance(members[member], ModuleType)):
                        self._follow(members, member)


_known = functools.lru_cache(maxsize=512)(lambda *subject: [Reach(*subject)])
_lock = threading.Lock()


def digest_of(function: Any, static: Any, tree: Any) -> str | None:
    """A digest of the code and constants behind a call, or None if only a trace can tell."""
    # The first argument is read apart, since it is the large one that a fit's programs share.
    arguments, digests = tuple(tree.children()), []
    with _lock:
        for subject in ((None, (), arguments[:1]), (function, static, arguments[1:])):
            kept = _known(*subject)
            if not kept[0].is_current():
                kept[0] = Reach(*subject)
            if kept[0].digest is None:
                return None
            digests.append(kept[0].digest)
    return "".join(digests)
