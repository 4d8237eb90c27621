"""Saved models and other bundles of arrays: NumPy .npz archives, with no pickle.

Beside the archive of a session that is running or has crashed lies a log of the changes since it
was written. Loading applies them.
"""

import hashlib
import os
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO

import numpy as np

from stream_realign._arrays import Array
from stream_realign._core import change_log
from stream_realign._errors import UserError

FORMAT = 2  # of models and output folders; those of format 1 are read as they are
State = dict[str, Array]


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """Write a file that takes the place of `path` only once it is whole and on disk."""
    partial = path.with_name(f".{path.name}.partial")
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
    """Load what `save_arrays` wrote, or say why it cannot be used."""
    try:
        with ExitStack() as stack:
            changes = None
            with suppress(FileNotFoundError):  # first, so that the archive is never the older
                changes = stack.enter_context(changes_of(path).open("rb"))
            file = stack.enter_context(path.open("rb"))
            arrays = dict(stack.enter_context(np.lib.npyio.NpzFile(file, allow_pickle=False)))
            version = int(arrays.pop("format"))
            if changes:
                arrays = change_log.apply(changes, fingerprint(file), arrays)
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
    return arrays


def load_model(path: Path) -> State:
    """Load a model file, or the model in an output folder."""
    state = load_arrays(path / "model.npz" if path.is_dir() else path)
    if "about" not in state:
        raise UserError(f"{path} is not a model. Use the model.npz of an output folder.")
    return state
