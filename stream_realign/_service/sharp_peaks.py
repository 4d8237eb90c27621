"""Raising the rate at which a recording is aligned, if its response is too sharp for the usual."""

from collections.abc import Iterator
from itertools import islice

import msgspec

from stream_realign._acquisition.epocher import BadSpans
from stream_realign._base.raw_epoch import RawEpoch
from stream_realign._base.state import State, from_array, part
from stream_realign._core.compatibility import describe
from stream_realign._core.intake import Intake
from stream_realign._core.pipeline import POOLED
from stream_realign._core.playback import in_order
from stream_realign._latency.peaks import with_named_peaks
from stream_realign._latency.sharpness import TRIALS, Sharpness
from stream_realign._recording import Recording
from stream_realign.config import Config

_LOOKED_AT = 4 * TRIALS  # the first trials of all conditions together


def at_the_rate_needed(config: Config, recording: Recording, model: State | None) -> Config:
    """Return the config with `align.rate` set, if its first trials call for that.

    A model that fits in all else is used at its own rate.
    """
    align = config.align
    if not align or align.rate or align.feature != "potential":
        return config
    replace = msgspec.structs.replace
    if model and not part(POOLED, model):
        then = from_array(model["about"])["fit"]
        now = describe(config, then["channels"], then["rate"], then["unit"])["fit"]
        if then.get("align.components") == now["align.components"]:
            return replace(config, align=replace(align, rate=then["align.rate"]))
    while True:
        only_epochs = replace(config, align=replace(align, early=False), onsets=None, classify=None)
        rate = _rate_needed(only_epochs, recording)
        if rate is None:
            return replace(config, align=align)
        align = replace(align, rate=rate)


def _rate_needed(config: Config, recording: Recording) -> float | None:
    intake = Intake(config, recording.described, recording.rate, recording.unit)
    assert config.align
    assert intake.plan.layout
    layout = with_named_peaks(intake.plan.layout, config.align, intake.channels)
    by_condition = {name: Sharpness(layout) for name in config.conditions}
    for raw in islice(_epochs(intake, recording), min(TRIALS * len(by_condition), _LOOKED_AT)):
        assert raw.potential
        by_condition[raw.condition].add(raw.potential)
    return max(filter(None, (each.rate_needed() for each in by_condition.values())), default=None)


def _epochs(intake: Intake, recording: Recording) -> Iterator[RawEpoch]:
    intake.epocher.bad_spans = BadSpans(recording.bad_spans)
    if recording.epoch:
        intake.epocher.cut_within(*recording.epoch)
    for markers, rows in in_order(recording, max(round(recording.rate), 1)):
        events = [event for time, label in markers for event in intake.push_marker(label, time)]
        cut = [*events, *intake.push_samples(recording.samples[rows], recording.stamps[rows])]
        yield from (each for each in cut if isinstance(each, RawEpoch) and not each.reason)
