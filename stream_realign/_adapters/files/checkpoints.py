"""Saving the model and the templates in an output folder."""

from pathlib import Path

import msgspec

from stream_realign._adapters.files import session_log as log
from stream_realign._engine.state import State, as_array, nested
from stream_realign._model_file import save_arrays
from stream_realign.messages import Template


def save_checkpoint(folder: Path, model: State, templates: list[Template]) -> None:
    """Save the model, and the templates that a report is drawn from."""
    save_arrays(folder / log.MODEL, model)
    headers: list[dict[str, object]] = [
        {"topic": t.topic} | msgspec.structs.asdict(t) | {"arrays": {}} for t in templates
    ]
    arrays = {"headers": as_array(headers)}
    for i, template in enumerate(templates):
        arrays |= nested(str(i), template.arrays)
    save_arrays(folder / log.TEMPLATES, arrays)


def save_snapshot(folder: Path, model: State, label: str) -> Path:
    """Save the model under a new name that nothing will write over."""
    number = 1
    while (path := folder / f"model-{label}-{number}.npz").exists():
        number += 1
    save_arrays(path, model)
    return path.resolve()
