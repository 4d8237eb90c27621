"""Saving the model and the templates in an output folder."""

import os
from collections import Counter
from pathlib import Path

import msgspec
import numpy as np

from stream_realign._adapters.files import session_log as log
from stream_realign._base.state import State, as_array, nested
from stream_realign._core import change_log
from stream_realign._core.model_file import (
    LOG_MISSING,
    changes_of,
    fingerprint,
    load_arrays,
    save_arrays,
)
from stream_realign.messages import Template

# An archive is written whole again once its log is so many times its size. That adds a twelfth to
# what is written, and bounds the folder's size and the time that loading takes after a crash.
LONGEST_LOG = 12
_TEMPLATES_EVERY = 4  # checkpoints: they can be drawn from the model again, so may lag behind it


def save_checkpoint(folder: Path, model: State, templates: list[Template]) -> None:
    """Save the model, and the templates that a report is drawn from, each as one whole file."""
    save_arrays(folder / log.MODEL, model)
    save_arrays(folder / log.TEMPLATES, _template_arrays(templates))


def save_snapshot(folder: Path, model: State, label: str) -> Path:
    """Save the model under a new name that nothing will write over."""
    number = 1
    while (path := folder / f"model-{label}-{number}.npz").exists():
        number += 1
    save_arrays(path, model)
    return path.resolve()


class Checkpoints:
    """Saves a running session's model and templates, writing only what has changed."""

    def __init__(self, folder: Path) -> None:
        self.model = ArchiveWriter(folder / log.MODEL)
        self.templates = ArchiveWriter(folder / log.TEMPLATES)
        self._unsaved: list[Template] | None = None
        self._anchors: list[list[str]] | None = None  # which there were at the last save
        self._skipped = 0

    def save(self, model: State, templates: list[Template]) -> None:
        self.model.save(model)
        self._unsaved, self._skipped = templates, self._skipped + 1
        anchors = [list(template.anchors) for template in templates]
        if self._skipped >= _TEMPLATES_EVERY or anchors != self._anchors:
            self._save_templates()
            self._anchors = anchors

    def finish(self) -> None:
        """Leave whole files that can be copied alone."""
        self._save_templates()
        self.model.finish()
        self.templates.finish()

    def _save_templates(self) -> None:
        if self._unsaved is not None:
            self.templates.save(_template_arrays(self._unsaved))
            self._unsaved, self._skipped = None, 0


class ArchiveWriter:
    """Keeps an .npz and its log of changes up to date. A failed save leaves the last one intact."""

    def __init__(self, path: Path) -> None:
        self.written: Counter[str] = Counter()  # bytes, by array
        self._path, self._log = path, changes_of(path)
        self._saved: State | None = None  # a copy of what is on disk
        self._length = 0  # of the log, as far as it is known to be whole

    def save(self, arrays: State) -> None:
        size = sum(array.nbytes for array in arrays.values())
        intact = self._path.exists() and self._log.exists()
        if self._saved is None or not intact or self._length > LONGEST_LOG * size:
            self._saved, self._length = None, 0
            save_arrays(self._path, arrays | {LOG_MISSING: np.array(True)})
            with self._path.open("rb") as archive:
                self._append(change_log.first_line(fingerprint(archive)))
            self._saved = {name: np.array(array, order="C") for name, array in arrays.items()}
            self.written["(whole files)"] += size
            return
        content, sizes = change_log.record(self._saved, arrays)
        self._append(content)
        self._saved = {
            name: np.array(array, order="C") if name in sizes else self._saved[name]
            for name, array in arrays.items()
        }
        self.written.update(sizes | {"(headers)": len(content) - sum(sizes.values())})

    def finish(self) -> None:
        """Fold the log, ours or a crashed run's, into the archive."""
        if self._saved or self._log.exists():
            save_arrays(self._path, self._saved or load_arrays(self._path))
        self._saved = None

    def _append(self, content: bytes) -> None:
        """If `report` has just folded the log in, this fails, and the next save begins another."""
        with self._log.open("r+b" if self._length else "wb") as file:
            file.seek(file.truncate(self._length))  # whatever a failed save left
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        self._length += len(content)


def _template_arrays(templates: list[Template]) -> State:
    headers: list[dict[str, object]] = [
        {"topic": t.topic} | msgspec.structs.asdict(t) | {"arrays": {}} for t in templates
    ]
    arrays = {"headers": as_array(headers)}
    for i, template in enumerate(templates):
        arrays |= nested(str(i), template.arrays)
    return arrays
