"""Saved models and other bundles of arrays: NumPy .npz archives, with no pickle.

Beside the archive of a session that is running or has crashed lies a log of the changes since it
was written. Loading applies them, and says so if they are missing.
"""

import hashlib
import os
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO

import numpy as np

from stream_realign._base.state import State, as_array
from stream_realign._core import change_log
from stream_realign._errors import UserError

FORMAT = 4  # of models and output folders; `migrations` reads the older models
LOG_MISSING = "log_missing"  # the array that an archive has if a log belongs to it


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """Write a file that takes the place of `path` only once it is whole and on disk."""
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def save_arrays(path: Path, arrays: State) -> None:
    """Save atomically. `numpy.savez` would copy each array while it holds the interpreter lock."""
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, given in ({"format": np.array(FORMAT)} | arrays).items():
            array = np.asarray(given, order="C")
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                header = np.lib.format.header_data_from_array_1_0(array)
                np.lib.format.write_array_header_1_0(member, header)
                member.write(array.reshape(-1).view(np.uint8).data)
    if changes_of(path).exists():
        # After a power cut, the log must not be gone while the old archive is still there.
        with suppress(OSError), ExitStack() as stack:  # Windows cannot open a folder
            stack.callback(os.close, folder := os.open(path.parent, os.O_RDONLY))
            os.fsync(folder)
        changes_of(path).unlink(missing_ok=True)


def changes_of(path: Path) -> Path:
    """Return where the log of changes to an archive is kept."""
    return path.with_name(f"{path.name.removesuffix('.npz')}.changes")


def fingerprint(file: IO[bytes]) -> str:
    """Identify an archive by the checksums that it holds, without reading its arrays."""
    with zipfile.ZipFile(file) as archive:
        members = [(member.filename, member.CRC) for member in archive.infolist()]
    return hashlib.sha256(ascii(members).encode()).hexdigest()[:32]


def load_arrays(path: Path, kind: str = "model") -> State:
    """Load what `save_arrays` wrote, or say why it cannot be used.

    An older `format` stays among the arrays, and so does a warning under `LOG_MISSING`.
    """
    try:
        with ExitStack() as stack:
            changes = None
            with suppress(FileNotFoundError):  # first, so that the archive is never the older
                changes = stack.enter_context(changes_of(path).open("rb"))
            file = stack.enter_context(path.open("rb"))
            arrays = dict(stack.enter_context(np.lib.npyio.NpzFile(file, allow_pickle=False)))
            version = int(arrays.pop("format"))
            logged = arrays.pop(LOG_MISSING, None) is not None
            if changes and change_log.belongs(changes, fingerprint(file)):
                arrays, logged = change_log.apply(changes, arrays), False
    except UserError:
        raise
    except FileNotFoundError:
        raise UserError(f"There is no {kind} file {path}. Check the path.") from None
    except Exception as error:  # zipfile and numpy raise whatever their parsing runs into
        raise UserError(f"{path} is not a stream-realign {kind}, or is damaged: {error}") from None
    if version > FORMAT:
        raise UserError(
            f"{path} has format {version}, from a newer stream-realign. Upgrade to read it."
        )
    if logged:
        arrays[LOG_MISSING] = as_array(
            f"{path.name} is from a session that was running or had crashed, and lacks what was "
            f"learned later, which is in {changes_of(path).name}. Copy that file too, or first "
            "run `stream-realign report` on the session's folder"
        )
    return arrays | ({"format": np.array(version)} if version < FORMAT else {})
