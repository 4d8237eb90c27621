"""Broadband onsets for every condition, and the thresholds of the live detector."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from stream_realign._acquisition.raw_epoch import RawEpoch
from stream_realign._arrays import Array
from stream_realign._core.schedule import Submit, TrialContext
from stream_realign._core.stage import Scored, Stage, require_channels
from stream_realign._core.state import State, nested, part
from stream_realign._onsets.baselines import Baselines
from stream_realign._onsets.detector import FIRST_THRESHOLD, OnsetDetector, Thresholds
from stream_realign._onsets.model import Found, OnsetModel
from stream_realign._onsets.phase import phase_at
from stream_realign._onsets.reference import ReferenceChoice
from stream_realign._onsets.response import Grid
from stream_realign._onsets.scale import Baseline
from stream_realign._onsets.windows import Windows
from stream_realign._signal import references
from stream_realign.config import Onsets
from stream_realign.messages import Message, Network

_IDLE_THRESHOLD = 6.0  # z, for a channel that no condition finds task-related
_NOTEWORTHY = 0.1  # the relative change in false alarms that is published for its own sake


class OnsetStage(Stage):
    """Holds an `OnsetModel` for each condition, and the baselines and reference that they share."""

    def __init__(
        self, settings: Onsets, conditions: list[str], detector: OnsetDetector, submit: Submit
    ) -> None:
        self._settings, self._detector, self._submit = settings, detector, submit
        self._channels, self._rate = detector.channels, detector.envelope_rate
        length = round((settings.task[1] - settings.task[0]) * self._rate)
        self._grid = Grid(length, self._rate, settings.band[1] - settings.band[0], detector.blur())
        self._reference = ReferenceChoice(settings, detector.filters.reference, self._rate)
        self._baselines = self._new_baselines()
        self._live = np.full(len(self._channels), np.nan)  # the thresholds last handed over
        self.models = {name: self._new_model() for name in conditions}
        self._networks: dict[str, Network] = {}  # as last published
        self._withdrawn: list[str] = []  # conditions whose results a new reference has outdated

    def estimate(self, raw: RawEpoch, frozen: bool) -> Scored:
        assert raw.envelope
        model, background = self.models[raw.condition], self._baselines.background
        windows = Windows.of(raw.envelope, self._settings, self._rate)
        peaks, power = windows.task.max(axis=0), background.measure(windows.baseline)
        missing = ~np.isfinite(peaks + power.blocks.max(axis=0))
        scale = self._baselines.current
        require_channels(missing, np.isfinite(scale.sd) if scale else ~missing)
        if self._reference.name == "bipolar":
            missing &= self._detector.neighbours >= 0
        if not self._reference.holds_in(windows):
            return Scored({}, False, missing, None)
        scale = self._baselines.for_trial(windows.baseline)
        found = model.estimate(windows, peaks, scale, power.expected)
        fields = self._describe(raw, found, scale)
        return Scored(fields, model.p_screen is not None, missing, (windows, found, power))

    def learn(self, raw: RawEpoch, scored: Scored, context: TrialContext) -> None:
        if scored.lesson is None:
            return
        windows, found, power = scored.lesson
        sent = windows.false_alarms() if self._settings.false_alarms else np.nan
        scale = self._baselines.learn(windows.baseline, power, sent)
        if self._reference.learn(raw.condition, windows, scale, self._baselines.background):
            self.models = {name: self._new_model() for name in self.models}
            self._baselines, self._withdrawn = self._new_baselines(), list(self.models)
        else:
            model = self.models[raw.condition]
            model.learn(windows, found, scale, power.expected, self._share(), context)
        self._detector.inbox.append(self._thresholds(raw.trial))

    def learned(self, condition: str) -> int:
        return self.models[condition].learned

    def template_fields(self, condition: str) -> dict[str, Any]:
        return self.models[condition].template_fields(self._channels)

    def summaries(self, condition: str) -> Iterator[Message]:
        while self._withdrawn:
            self._networks.pop(name := self._withdrawn.pop(0), None)
            yield Network(condition=name, trials=0, reference=self._reference.name)
        model, last = self.models[condition], self._networks.get(condition)
        if model.p_screen is None:
            return
        alarms = self._baselines.false_alarms()
        measured = alarms[np.isfinite(alarms)]
        network = Network(
            condition=condition,
            trials=model.learned,
            channels=model.describe(self._channels, self._live, alarms),
            reference=self._reference.name,
            false_alarms=float(measured.mean()) if measured.size else None,
        )
        if not (last and _alike(last, network)):
            self._networks[condition] = network
            yield network

    def conclude(self) -> Iterator[Message]:
        """Bring every condition's `network` up to its last trial."""
        for condition, model in self.models.items():
            model.conclude(self._share())
            yield from self.summaries(condition)

    def reset(self, conditions: list[str], everything: bool) -> Iterator[Message]:
        self._reference.reset(conditions, everything)
        for name in conditions:
            self.models[name] = self._new_model()
            if (last := self._networks.pop(name, None)) and last.channels:
                yield Network(condition=name, trials=0, reference=self._reference.name)
        if everything:
            self._baselines = self._new_baselines()

    def state(self) -> State:
        state = self._baselines.state() | self._reference.state(list(self.models))
        for i, model in enumerate(self.models.values()):
            state |= nested(f"{i}/onsets", model.state())
        return state

    def restore(self, state: State, conditions: list[str], same_session: bool) -> None:
        reference, self._baselines = self._reference.name, self._new_baselines()
        self._baselines.restore(state)
        self._reference.restore(state, conditions)
        for name in self.models:
            if name in conditions or self._reference.name != reference:
                self.models[name] = self._new_model()
                self._networks.pop(name, None)
            if name in conditions:
                self.models[name].restore(part(f"{conditions.index(name)}/onsets", state))
        self._detector.inbox.clear()
        self._detector.install(self._thresholds(0))

    def _new_model(self) -> OnsetModel:
        return OnsetModel(self._settings, len(self._channels), self._rate, self._grid, self._submit)

    def _new_baselines(self) -> Baselines:
        return Baselines(self._settings, len(self._channels), self._rate)

    def _share(self) -> Array:
        return self._baselines.background.share(self._grid.period)

    def _thresholds(self, trial: int) -> Thresholds:
        """Return the live thresholds: by false alarms, or the lowest that any condition chose."""
        if self._baselines.current is None:
            return Thresholds(trial, self._reference.averaging)
        live = self._baselines.thresholds_by_false_alarms()
        if live is None:
            screened = [model for model in self.models.values() if model.p_screen is not None]
            live = np.full(len(self._channels), _IDLE_THRESHOLD if screened else FIRST_THRESHOLD)
            for model in screened:
                live[model.network] = np.minimum(live[model.network], model.stats[0])
        self._live = live
        self._baselines.note_thresholds(live)
        scale, power = self._baselines.current, self._baselines.background.level
        return Thresholds(trial, self._reference.averaging, scale, live, power)

    def _describe(self, raw: RawEpoch, found: Found, scale: Baseline) -> dict[str, Any]:
        names = [self._channels[c] for c in found.channels]

        def by_name(values: Array) -> dict[str, float]:
            return {n: v for n, v in zip(names, values.tolist(), strict=True) if math.isfinite(v)}

        low, high = map(by_name, found.intervals)
        fields: dict[str, Any] = {
            "onsets": by_name(found.onsets),
            "onset_intervals": {name: (low[name], high[name]) for name in low},
            "p_burst": by_name(found.probabilities),
            "crossings": by_name(found.crossings),
            "outliers": [name for name, odd in zip(names, found.outliers, strict=True) if odd],
        }
        band = self._settings.phase_band
        if band and raw.potential and names:
            rows = raw.potential.rows.astype(np.float64)
            rows = np.nan_to_num(rows - np.median(rows, axis=0), posinf=0, neginf=0)
            members = np.isfinite(scale.sd) & ~scale.noisy()
            rows -= references.of(rows, self._reference.name, members, self._detector.neighbours)
            times = raw.potential.start + np.arange(len(rows)) / raw.potential.rate
            fields["phases"] = by_name(phase_at(rows[:, found.channels], times, found.onsets, band))
        return fields


def _alike(last: Network, now: Network) -> bool:
    rates = last.false_alarms or 0.0, now.false_alarms or 0.0
    return last.channels == now.channels and math.isclose(*rates, rel_tol=_NOTEWORTHY)
