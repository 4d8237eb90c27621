"""Naming a signal's channels, and choosing those that are analysed."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

from stream_realign._acquisition.channels.behaviour import judge_recording
from stream_realign._acquisition.channels.kinds import type_of, why_not_brain
from stream_realign._arrays import Array
from stream_realign._channels import Channel, places_by_name, unit_name
from stream_realign._errors import UserError
from stream_realign._limits import MAX_CHANNELS, MAX_RATE, MAX_VALUES_PER_SECOND
from stream_realign._validation import listing, suggestion
from stream_realign.config import Markers, Signal

_EXCLUDED, _UNLISTED = "it is in `signal.exclude`", "it is not in `signal.channels`"
_TRIGGER, _BAD = "it carries the markers", "it is marked bad"
_MOST_EOG = 4
_NOT_IN_MODEL = "the model was made without it"


@dataclass(frozen=True)
class ChannelSelection:
    """Which of a signal's channels are analysed."""

    picked: list[int]  # columns of the signal
    details: list[Channel]  # of the picked, with distinct names and MNE's type names
    left_out: dict[str, str]  # every other channel's name, with the reason
    triggers: list[int]  # the columns that `markers.channel` names
    listed: set[str]  # picked by name, so analysed whatever they record
    brain: bool  # False if the signal has no brain channel, and others are picked instead
    eog: dict[str, int] = field(default_factory=dict)  # columns that are read only for the eyes


@dataclass(frozen=True)
class ModelChannels:
    """What a saved model says of the channels. Its choice wins over the default one."""

    analysed: Collection[str] = ()
    listed: Collection[str] = ()  # those of them that it analysed whatever they record
    left_out: Collection[str] = ()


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


def named_channels(markers: Markers) -> list[str | int]:
    """Return the one channel or the several that `markers.channel` names, if any."""
    wanted = markers.channel
    return wanted if isinstance(wanted, list) else [] if wanted is None else [wanted]


def select_channels(
    channels: Sequence[Channel],
    signal: Signal | None = None,
    markers: Markers | None = None,
    samples: Array | None = None,
    rate: float = 0.0,
    model: ModelChannels | None = None,
) -> ChannelSelection:
    """Choose the good brain channels, unless `signal.channels` lists others.

    With `samples`, (time, channels), and their `rate`, a channel's behaviour counts too.
    """
    signal, several = signal or Signal(), named_channels(markers or Markers())
    names = unique_names([channel.name for channel in channels], len(channels))
    channels = [replace(c, name=name) for c, name in zip(channels, names, strict=True)]
    triggers = list(dict.fromkeys(index_of(c, names, "markers.channel") for c in several))
    reasons = {index_of(c, names, "signal.exclude"): _EXCLUDED for c in signal.exclude}
    reasons |= dict.fromkeys(triggers, _TRIGGER)
    order, brain, model = list(range(len(names))), True, model or ModelChannels()
    listed = set(model.listed)
    if signal.channels is not None:
        order = list(dict.fromkeys(index_of(c, names, "signal.channels") for c in signal.channels))
        listed = {names[i] for i in order}
        reasons = {i: _UNLISTED for i, name in enumerate(names) if name not in listed} | reasons
    else:
        free = [i for i in order if i not in reasons]
        is_in_model = places_by_name(names, list(model.analysed)) >= 0
        was_left_out = places_by_name(names, list(model.left_out)) >= 0
        found = {i: _why_left_out(channels[i]) for i in free if not is_in_model[i]}
        listed |= {names[i] for i in free if i not in found and _why_left_out(channels[i])}
        found |= {i: why or _NOT_IN_MODEL for i, why in found.items() if was_left_out[i]}
        if samples is not None:
            found |= judge_recording(samples, [i for i in found if not found[i]], rate)
        if brain := not all(map(found.get, free)):
            reasons |= {i: reason for i, reason in found.items() if reason}
        else:
            instead = _next_best(channels, free)
            reasons |= {i: reason for i, reason in found.items() if reason and i not in instead}
    picked = [i for i in order if i not in reasons]
    left_out = {names[i]: reasons[i] for i in sorted(reasons)}
    if not picked:
        raise UserError(
            f"No channel is left to analyse: {_by_reason(left_out)}. "
            "List the ones that you want in `signal.channels`, and check `signal.exclude`."
        )
    details = [replace(channels[i], type=type_of(channels[i])) for i in picked]
    eog = {
        names[i]: i
        for i in sorted(reasons)
        if type_of(channels[i]) == "eog" and not channels[i].bad and i not in triggers
        if unit_name(channels[i].unit) == unit_name(details[0].unit)
    }
    return ChannelSelection(
        picked, details, left_out, triggers, listed, brain, dict([*eog.items()][:_MOST_EOG])
    )


def _why_left_out(channel: Channel) -> str | None:
    return why_not_brain(channel) or (_BAD if channel.bad else None)


def _next_best(channels: Sequence[Channel], free: list[int]) -> list[int]:
    """Return what to analyse in a signal with no brain channel: EMG, say, or mistyped EEG."""
    usable = [i for i in free if not channels[i].bad and type_of(channels[i]) != "stim"]
    unlabelled = [i for i in usable if not why_not_brain(Channel(channels[i].name))]
    return unlabelled or [i for i in usable if type_of(channels[i]) != "misc"] or usable


def describe_left_out(left_out: Mapping[str, str], key: str = "signal.channels") -> str | None:
    """Tell the user of the channels that were left out without the config asking for it."""
    unasked = {n: why for n, why in left_out.items() if why not in (_EXCLUDED, _UNLISTED, _TRIGGER)}
    if not unasked:
        return None
    return (
        f"left out of the analysis: {_by_reason(unasked)}. "
        f"To choose the channels yourself, list them in `{key}`"
    )


def _by_reason(left_out: Mapping[str, str]) -> str:
    groups: dict[str, list[str]] = {}
    for name, reason in left_out.items():
        groups.setdefault(reason, []).append(name)
    return "; ".join(f"{listing(names)} ({reason})" for reason, names in groups.items())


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
