"""Writing files so that a crash never leaves half of one."""

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path

from jfrail.errors import JfrailError


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a draft beside `path`, which takes its place only once it is whole."""
    draft = path.with_name(f".{uuid.uuid4().hex}.draft")
    try:
        yield draft
        with open(draft, "rb+") as file:
            os.fsync(file.fileno())
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def check_output(path: str | os.PathLike[str], overwrite: bool) -> Path:
    """Refuse a path that could not be written, before the work that it is to hold."""
    path = Path(path).expanduser()
    if path.is_dir():
        raise JfrailError(f"{path} is a folder. Give the name of a file.")
    if path.exists() and not overwrite:
        raise JfrailError(
            f"{path} exists. Choose another name, or replace it with overwrite=True "
            "(--overwrite on the command line)."
        )
    probe = path.with_name(f".{uuid.uuid4().hex}.draft")
    try:
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise JfrailError(
            f"Cannot write in the folder {path.parent}: {error.strerror}. "
            "Create it, or choose another."
        ) from error
    return path
