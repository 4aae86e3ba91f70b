"""Save and load a `State`, as a NumPy archive whose zip comment is a checksum."""

import hashlib
import json
import mmap
import os
import zipfile
from typing import Any, BinaryIO

import jax
import numpy as np

from jaxqn.loop.state import State
from jaxqn.numerics.files import replacing

FORMAT = 1
_CHECKSUM_BYTES = 64  # This is the length of a SHA-256 checksum in hexadecimal.


def _checksum(file: BinaryIO) -> bytes:
    """Return the checksum of the whole file apart from its last bytes, where that is stored.

    The file's position is left at the start of those bytes.
    """
    file.seek(-_CHECKSUM_BYTES, os.SEEK_END)
    with mmap.mmap(file.fileno(), file.tell(), access=mmap.ACCESS_READ) as content:
        return hashlib.sha256(content).hexdigest().encode()


def save_state(path: str | os.PathLike[str], state: State) -> None:
    """Write `result.state` to a file. An interrupted write leaves any earlier file intact.

    Args:
        path: The file to write, which is a NumPy archive.
        state: The `state` of a result.

    Examples:
        >>> import jaxqn, tempfile
        >>> result = jaxqn.minimize(lambda x: (x - 3) ** 4, 0.0, maxiter=2)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     jaxqn.save_state(f"{folder}/solve.npz", result.state)
    """
    if not isinstance(state, State):
        raise TypeError(
            f"Call save_state(path, result.state); got {type(state).__name__} as the state."
        )
    header = {
        "format": FORMAT,
        "method": state.method,
        "variables": state.variables,
        "names": state.names,
        "checksum": "sha256",
    }
    arrays: dict[str, Any] = jax.device_get(state.arrays)
    with replacing(path) as draft, draft.open("w+b") as file:
        np.savez(file, jaxqn=json.dumps(header), **arrays)
        with zipfile.ZipFile(file, "a") as archive:
            archive.comment = bytes(_CHECKSUM_BYTES)
        file.write(_checksum(file))


def _read(file: BinaryIO) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the header and the arrays, after checking them for damage.

    The first releases wrote no checksum, so their files have only the archive's own CRCs.
    """
    with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
        if archive.zip is None or archive.zip.testzip() is not None:
            raise ValueError("An entry does not match its CRC.")
        arrays = dict(archive)
    header = json.loads(str(arrays.pop("jaxqn")))
    if "checksum" in header and _checksum(file) != file.read():
        raise ValueError("The file does not match its checksum.")
    return header, arrays


def load_state(path: str | os.PathLike[str]) -> State:
    """Read a file written by `save_state`. It holds no code, and none is run.

    Args:
        path: The file to read.

    Returns:
        A `State`, to pass to the solver as `state=`.

    Examples:
        >>> import jaxqn, tempfile
        >>> result = jaxqn.minimize(lambda x: (x - 3) ** 4, 0.0, maxiter=2)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     jaxqn.save_state(f"{folder}/solve.npz", result.state)
        ...     state = jaxqn.load_state(f"{folder}/solve.npz")
        >>> print(jaxqn.minimize(lambda x: (x - 3) ** 4, 0.0, maxiter=1, state=state).nit)
        3
    """
    with open(path, "rb") as file:
        try:
            header, arrays = _read(file)
            if header["format"] <= FORMAT:
                return State(arrays, header["method"], header["variables"], header.get("names"))
        except MemoryError:
            raise
        # The readers of zip and npy files raise a dozen kinds of exception on a damaged file.
        except Exception as error:
            message = f"{path} is damaged, or was not written by jaxqn.save_state."
            raise ValueError(message) from error
    raise ValueError(f"{path} has format {header['format']}, newer than {FORMAT}. Upgrade jaxqn.")
