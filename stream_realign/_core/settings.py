"""Checking a config against what the engine can do."""

from typing import Any

from msgspec.structs import replace

from stream_realign._acquisition.markers import Conditions
from stream_realign._errors import UserError
from stream_realign._validation import convert, listing
from stream_realign.config import Config
from stream_realign.estimators import _registry as registry


def parse_config(data: Any) -> Config:
    """Validate a configuration given as plain dictionaries and lists, as YAML would give it."""
    if isinstance(data, dict):  # a bare `onsets:` or `detect:` asks for the defaults
        data = data | {name: {} for name in ("onsets", "detect") if data.get(name, {}) is None}
    config = convert(data, Config)
    Conditions(config.conditions)
    if (config.publish.lsl or "").lower() in ("false", "no", "off"):  # values stay as typed
        config = replace(config, publish=replace(config.publish, lsl=None))
    if align := config.align:
        for picked in [{}, *registry.candidates(align)]:
            options = registry.options_of(align, picked)
            if getattr(options, "search", None) == "exact":
                raise UserError(
                    "An exact joint_ml search grows exponentially with the trials, and a stream's "
                    f"window holds {align.memory}. Use `search: auto`, "
                    "which is exact for a handful."
                )
        config = replace(config, align=registry.with_options_read(align))
    return config


def require_condition(config: Config, condition: str | None) -> None:
    """Refuse a name that is not among the config's conditions."""
    if condition not in (None, *config.conditions):
        known = listing(config.conditions)
        raise UserError(f"There is no condition {condition!r}. The conditions are {known}.")
