"""Replace a file in one step, so that an interrupted write leaves the earlier one intact."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path to write to, and afterwards move that file to `path`.

    Like an ordinary write, this follows a symbolic link and keeps the file's permissions.
    """
    target = Path(path).resolve()
    if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
        raise PermissionError(f"{path} is read-only, or is not a regular file. Choose another.")
    with tempfile.TemporaryDirectory(dir=target.parent, prefix=".jaxqn-") as folder:
        draft = Path(folder, "draft")
        yield draft
        with draft.open("r+b") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
