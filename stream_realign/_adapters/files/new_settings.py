"""Putting the results of new settings in the place of a live folder's old ones.

They are made in a folder of their own. One renaming says that they are complete, and from then on
the exchange can be finished by anyone, also after a crash.
"""

import shutil
from pathlib import Path

from stream_realign._adapters.files import session_log as log
from stream_realign._adapters.files import summary_tables
from stream_realign._adapters.files.config_file import dump_config
from stream_realign._core.model_file import changes_of

BEING_MADE = ".configuring"
_COMPLETE = ".configured"
_MOVED = log.JOURNAL, log.EPOCHS, log.MODEL, log.TEMPLATES, log.ONGOING
_OUTDATED = (
    *_MOVED,
    *(changes_of(Path(name)).name for name in (log.MODEL, log.TEMPLATES)),
    *(f"{name}.{ending}" for name in summary_tables.COLUMNS for ending in ("tsv", "json")),
    log.EVENTS,
    log.EVOKED,
    log.REPORT,
)


def declare_complete(folder: Path) -> None:
    if (folder / BEING_MADE).exists():
        (folder / BEING_MADE).rename(folder / _COMPLETE)


def is_unfinished(folder: Path) -> bool:
    return (folder / _COMPLETE).exists()


def finish_exchange(folder: Path) -> None:
    """Move any complete results in. The old config and table of trials get their number."""
    new = folder / _COMPLETE
    if (new / log.CONFIG).exists():
        old = log.read_about(folder)
        numbered = folder / f"config-{old.settings}.yaml"
        numbered.write_text(dump_config(old.config or {}), encoding="utf-8")
        if (folder / log.TABLE).exists():
            (folder / log.TABLE).replace(folder / f"trials-{old.settings}.tsv")
        shutil.rmtree(folder / log.ONGOING, ignore_errors=True)
        for name in _OUTDATED:
            (folder / name).unlink(missing_ok=True)
        (new / log.CONFIG).replace(folder / log.CONFIG)

    places = {log.MESSAGES: log.REVISED} | {name: name for name in (*_MOVED, log.SESSION)}
    for name, place in places.items():
        if (new / name).exists():
            (new / name).replace(folder / place)
    if new.exists():
        shutil.rmtree(new)
