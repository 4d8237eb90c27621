"""From a trial as it was cut to the epoch that a group scores and learns."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stream_realign._acquisition.epoch import Epoch, repair_matrix
from stream_realign._arrays import Array
from stream_realign._base.raw_epoch import RawEpoch
from stream_realign._base.stage import Scored, lacks_channels
from stream_realign._latency.cleaning import Cleaning, Recorded
from stream_realign._latency.group import Group
from stream_realign._latency.learner import NewTrial
from stream_realign._latency.scorer import Scorer
from stream_realign._signal.artefacts import channel_power
from stream_realign.estimators._interface import Estimates

_FEWEST_TO_REJECT = 5  # trials that must be known before one is rejected for its power
_SET_IN_ITS_CHANNELS = 12  # trials; a model that lacks a channel for longer is harmed by it


class Prepared(NamedTuple):
    epoch: Epoch
    recorded: Recorded
    repair: Callable[[Array], Array]  # fills in the epoch's missing channels
    artefact: bool
    scorer: Scorer
    cleaned: Array  # the epoch's samples after the session's own cleaning
    late: Array  # (channels,): those that came too late for the model, and are 0 in `cleaned`
    estimates: Estimates | None = None

    def as_new_trial(self, raw: RawEpoch, group: Group, cleaning: Cleaning) -> NewTrial:
        layout = group.learner.layout
        before = self.epoch.noise(layout, raw.since_previous)
        approach = self.epoch.approach(layout, raw.since_any)
        return NewTrial(
            condition=group.names.index(raw.condition),
            epoch=self.cleaned,
            plain=_without(self.late, self.epoch.samples),
            responses=cleaning.responses,
            before=_without(self.late, self.repair(before)),
            approach=_without(self.late, self.repair(approach)),
        )


def prepare(raw: RawEpoch, group: Group, cleaning: Cleaning) -> Scored[Prepared]:
    """Make the epoch, fill in its missing channels, and reject it if it is of no use.

    A trial that is not timed (`classify.other`) comes with the targets' group, and is not cleaned.
    """
    setup = group.setup
    segment = raw.envelope if setup.align.feature == "envelope" else raw.potential
    assert segment
    scorer = group.scorer
    epoch = Epoch.of(segment, scorer.layout)
    buffer = scorer.source.buffer
    known = buffer.criterion.scale > 0 if buffer.criterion else ~epoch.missing
    if reason := lacks_channels(epoch.missing, known):
        return Scored(rejection=reason, missing=epoch.missing)

    can_mend = buffer.learned and (epoch.missing & known).any()
    if can_mend:
        donors, matrix = repair_matrix(scorer.signal_to_repair_from(), epoch.missing)

    def repair(samples: Array) -> Array:
        if can_mend:
            samples[:, epoch.missing] = samples[:, donors] @ matrix
        return samples

    repair(epoch.samples)
    repair(epoch.lead)
    eog = Epoch.of(raw.eog, scorer.layout).whole if raw.eog else None
    recorded = Recorded(raw.condition, epoch.whole, raw.neighbours, eog)
    cleaned = epoch.samples
    if raw.condition in group.names:
        cleaned = cleaning(recorded, setup.layout)[setup.layout.lead :]
    late = ~epoch.missing & ~known
    if late.any():
        late &= ~buffer.has_channels & (buffer.learned > _SET_IN_ITS_CHANNELS)
    cleaned = _without(late, cleaned)

    reason = _describe_artefact(cleaned, group)
    prepared = Prepared(epoch, recorded, repair, bool(reason), scorer, cleaned, late)
    return Scored(prepared, rejection=reason, missing=epoch.missing)


def _describe_artefact(cleaned: Array, group: Group) -> str | None:
    today = group.learner.buffer
    criterion = today.criterion if today.learned >= _FEWEST_TO_REJECT else None
    excess = criterion and criterion.excess(channel_power(cleaned))
    if not excess or group.scorer.takes_for_a_response(cleaned):
        return None
    return f"artefact: the signal has {excess:.0f} times its usual power"


def _without(channels: Array, samples: Array) -> Array:
    return np.where(channels, np.float32(0), samples) if channels.any() else samples
