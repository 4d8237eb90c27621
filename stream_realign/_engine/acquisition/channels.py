"""Naming a signal's channels, and picking those that the config asks for."""

from collections.abc import Sequence

from stream_realign._errors import UserError
from stream_realign._limits import MAX_CHANNELS, MAX_RATE, MAX_VALUES_PER_SECOND
from stream_realign._validation import listing, suggestion
from stream_realign.config import Config

_TRIGGER_NAMES = {"status", "trigger", "trig", "triggers", "sti 014", "sti101", "marker", "markers"}


def unique_names(labels: Sequence[str | None], count: int) -> list[str]:
    """Return `count` distinct names. A missing label becomes `ch` and its place, counted from 1."""
    names: dict[str, None] = {}
    for index in range(count):
        label = labels[index] if len(labels) == count else None
        base = name = (label or "").strip() or f"ch{index + 1}"
        copy = 1
        while name in names:
            copy += 1
            name = f"{base}#{copy}"
        names[name] = None
    return list(names)


def is_trigger_name(name: str) -> bool:
    """Return whether a channel's name says that it carries event codes."""
    return name.casefold() in _TRIGGER_NAMES


def index_of(wanted: str | int, names: list[str], place: str) -> int:
    """Return the index of a channel given by name, in any letter case, or by index from 0."""
    if isinstance(wanted, str):
        if wanted in names:
            return names.index(wanted)
        alike = [i for i, name in enumerate(names) if name.casefold() == wanted.strip().casefold()]
        if len(alike) == 1:
            return alike[0]
    elif str(wanted) in names and names.index(str(wanted)) != wanted:
        raise UserError(
            f"{place}: {wanted} could be the channel named '{wanted}' or the index {wanted}. "
            "This signal's channels have numbers for names, so give the name, in quotes."
        )
    elif 0 <= wanted < len(names):
        return wanted
    raise UserError(
        f"{place}: the signal has no channel {wanted!r}.{suggestion(wanted, names)} "
        f"Its channels, indices 0 to {len(names) - 1}, are: {listing(names)}."
    )


def pick(config: Config, names: list[str], rate: float) -> tuple[list[int], int | None]:
    """Return the channels to analyse, and the trigger channel if there is one."""
    require_within_limits(len(names), rate)
    signal, wanted = config.signal, config.markers.channel
    trigger = None if wanted is None else index_of(wanted, names, "markers.channel")
    if signal.channels is None:
        picked = [i for i, name in enumerate(names) if not is_trigger_name(name)]
    else:
        picked = [index_of(channel, names, "signal.channels") for channel in signal.channels]
    left_out = {index_of(channel, names, "signal.exclude") for channel in signal.exclude}
    picked = [i for i in dict.fromkeys(picked) if i not in left_out and i != trigger]
    if not picked:
        raise UserError(
            f"No channel is left to analyse among {listing(names)}. "
            "Check `signal.channels` and `signal.exclude`."
        )
    return picked, trigger


def require_within_limits(channels: int, rate: float) -> None:
    """Refuse a signal that has no regular rate, or is larger than any amplifier's."""
    if not 0 < rate <= MAX_RATE:
        raise UserError(
            f"The signal's sampling rate is {rate:g} Hz; it must be regular and at most "
            f"{MAX_RATE:g} Hz. Check that `signal` names the right stream."
        )
    if channels > MAX_CHANNELS or channels * rate > MAX_VALUES_PER_SECOND:
        raise UserError(
            f"The signal has {channels} channels at {rate:g} Hz. The limits are {MAX_CHANNELS} "
            f"channels and {MAX_VALUES_PER_SECOND:,} values a second; send fewer."
        )
