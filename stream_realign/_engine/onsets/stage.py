"""Broadband onsets for every condition, and the thresholds of the live detector."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from stream_realign._algorithms.broadband.phase import phase_at
from stream_realign._arrays import Array
from stream_realign._engine.acquisition.raw_epoch import RawEpoch
from stream_realign._engine.jobs import Submit, TrialContext
from stream_realign._engine.onsets.detector import FIRST_THRESHOLD, OnsetDetector, Thresholds
from stream_realign._engine.onsets.model import Baselines, Found, OnsetModel, Windows
from stream_realign._engine.stage import Scored, Stage, require_channels
from stream_realign._engine.state import State, nested, part
from stream_realign.config import Onsets
from stream_realign.messages import Message, Network, NetworkChannel

_IDLE_THRESHOLD = 6.0  # z, for a channel that no condition finds task-related


class OnsetStage(Stage):
    """Holds an `OnsetModel` for each condition, and the baselines that they share."""

    def __init__(
        self, settings: Onsets, conditions: list[str], detector: OnsetDetector, submit: Submit
    ) -> None:
        self._settings, self._detector, self._submit = settings, detector, submit
        self._channels, self._rate = detector.channels, detector.envelope_rate
        self._baselines = Baselines(len(self._channels))
        self.models = {name: self._new_model() for name in conditions}
        self._networks: dict[str, dict[str, NetworkChannel]] = {}  # as last published

    def estimate(self, raw: RawEpoch, frozen: bool) -> Scored:
        assert raw.envelope
        model = self.models[raw.condition]
        windows = Windows.of(raw.envelope, self._settings, self._rate)
        missing = ~np.isfinite(windows.task.max(axis=0) + windows.baseline.max(axis=0))
        scale = self._baselines.current
        require_channels(missing, np.isfinite(scale.sd) if scale else ~missing)
        found = model.estimate(windows, self._baselines.for_trial(windows))
        ready = model.p_screen is not None
        return Scored(self._describe(raw, found), ready, missing, (windows, found))

    def learn(self, raw: RawEpoch, scored: Scored, context: TrialContext) -> None:
        windows, found = scored.lesson
        self.models[raw.condition].learn(windows, found, self._baselines.learn(windows), context)
        if thresholds := self._thresholds(raw.trial):
            self._detector.inbox.append(thresholds)

    def learned(self, condition: str) -> int:
        return self.models[condition].learned

    def template_fields(self, condition: str) -> dict[str, Any]:
        return self.models[condition].template_fields(self._channels)

    def summaries(self, condition: str) -> Iterator[Message]:
        model = self.models[condition]
        if model.p_screen is not None:
            network = model.describe(self._channels)
            if network != self._networks.get(condition):
                self._networks[condition] = network
                yield Network(condition=condition, trials=model.learned, channels=network)

    def conclude(self) -> Iterator[Message]:
        """Bring every condition's `network` up to its last trial."""
        for condition in self.models:
            yield from self.summaries(condition)

    def reset(self, conditions: list[str], everything: bool) -> Iterator[Message]:
        for name in conditions:
            self.models[name] = self._new_model()
            if self._networks.pop(name, None):
                yield Network(condition=name, trials=0)
        if everything:
            self._baselines = Baselines(len(self._channels))

    def state(self) -> State:
        state = {"baselines": self._baselines.history.rows}
        for i, model in enumerate(self.models.values()):
            state |= nested(f"{i}/onsets", model.state())
        return state

    def restore(self, state: State, conditions: list[str], same_session: bool) -> None:
        self._baselines.restore(state["baselines"])
        for i, name in enumerate(conditions):
            if name in self.models:
                self.models[name] = self._new_model()
                self.models[name].restore(part(f"{i}/onsets", state))
        if thresholds := self._thresholds(0):
            self._detector.install(thresholds)

    def _new_model(self) -> OnsetModel:
        return OnsetModel(self._settings, len(self._channels), self._rate, self._submit)

    def _thresholds(self, trial: int) -> Thresholds | None:
        """Return the live thresholds: for each channel, the lowest that any condition chose."""
        if self._baselines.current is None:
            return None
        screened = [model for model in self.models.values() if model.p_screen is not None]
        thresholds = np.full(len(self._channels), _IDLE_THRESHOLD if screened else FIRST_THRESHOLD)
        for model in screened:
            thresholds[model.network] = np.minimum(thresholds[model.network], model.stats[0])
        return Thresholds(trial, self._baselines.current, thresholds)

    def _describe(self, raw: RawEpoch, found: Found) -> dict[str, Any]:
        names = [self._channels[c] for c in found.channels]

        def by_name(values: Array) -> dict[str, float]:
            return {n: v for n, v in zip(names, values.tolist(), strict=True) if np.isfinite(v)}

        fields: dict[str, Any] = {
            "onsets": by_name(found.onsets),
            "crossings": by_name(found.crossings),
            "outliers": [name for name, odd in zip(names, found.outliers, strict=True) if odd],
        }
        band = self._settings.phase_band
        if band and raw.potential and names:
            rows = raw.potential.rows.astype(np.float64)
            rows = np.nan_to_num(rows - np.median(rows, axis=0), posinf=0, neginf=0)
            common = self._detector.referenced * rows.mean(axis=1, keepdims=True)
            times = raw.potential.start + np.arange(len(rows)) / raw.potential.rate
            phases = phase_at(rows[:, found.channels] - common, times, found.onsets, band)
            fields["phases"] = by_name(phases)
        return fields
