"""Broadband onsets for every condition, and the thresholds of the live detector."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import msgspec
import numpy as np

from stream_realign._arrays import Array
from stream_realign._base.raw_epoch import RawEpoch
from stream_realign._base.schedule import Jobs, TrialContext
from stream_realign._base.stage import Scored, Stage, Summary, lacks_channels
from stream_realign._base.state import Calibration, Evidence, Stateful, load, save
from stream_realign._onsets.baselines import Baseline, Baselines
from stream_realign._onsets.detector import FIRST_THRESHOLD, OnsetDetector, Thresholds
from stream_realign._onsets.model import Found, OnsetModel
from stream_realign._onsets.power import BaselinePower
from stream_realign._onsets.reference import ReferenceChoice
from stream_realign._onsets.windows import Windows
from stream_realign._signal import references
from stream_realign._signal.spread import widened
from stream_realign.config import Onsets
from stream_realign.messages import Message, Network, NetworkChannel

_IDLE_THRESHOLD = 6.0  # z, for a channel that no condition finds task-related
_NOTEWORTHY = 0.1  # the relative change in false alarms that is published for its own sake


class _Prepared(NamedTuple):
    windows: Windows
    peaks: Array  # of the task window
    power: BaselinePower
    found: Found


class _Models(Stateful):
    """An `OnsetModel` for each condition, and the baselines that they share."""

    baselines: Calibration[Baselines]
    conditions: Calibration[dict[str, OnsetModel]]
    together: Calibration[OnsetModel]  # of all conditions, while one of several is young

    def __init__(
        self, names: list[str], baselines: Callable[[], Baselines], model: Callable[[], OnsetModel]
    ) -> None:
        self.baselines, self.conditions = baselines(), {name: model() for name in names}
        self.together = model()

    def learners(self, condition: str) -> list[OnsetModel]:
        own = self.conditions[condition]
        return [own, self.together] if own.young and len(self.conditions) > 1 else [own]

    def examine(
        self, condition: str, windows: Windows, peaks: Array, power: BaselinePower
    ) -> _Prepared:
        scale = self.baselines.for_trial(windows.baseline)
        found = self.conditions[condition].estimate(
            windows, peaks, scale, power.expected, self.together
        )
        return _Prepared(windows, peaks, power, found)


class _BothModels(Stateful):
    """The calibration, which times the trials, and the models of this session's trials alone.

    Whatever is said of the session comes from the `session` models. The two are one object until
    a calibration is loaded, or learning is frozen.
    """

    calibration: Calibration[_Models]
    apart: Evidence[bool]
    _own: Evidence[_Models]

    def __init__(self, make: Callable[[], _Models]) -> None:
        self.calibration = make()
        self.apart = False
        self._own = make()

    def after_loading(self, same_session: bool) -> None:
        self.apart |= not same_session

    @property
    def session(self) -> _Models:
        return self._own if self.apart else self.calibration

    def learners(self, frozen: bool) -> list[_Models]:
        """Return the models that are to learn the next trial."""
        if frozen and not self.apart:
            load(self._own, save(self.calibration), True)
            self.apart = True
        if frozen or not self.apart:
            return [self.session]
        return [self.calibration, self._own]


class OnsetStage(Stage[_Prepared]):
    """The calibration times trials and sets the live thresholds. `network` is the session's own."""

    models: Calibration[_BothModels]
    _reference: Calibration[ReferenceChoice]

    def __init__(
        self, settings: Onsets, conditions: list[str], detector: OnsetDetector, jobs: Jobs
    ) -> None:
        self._timing_sd = 0.0  # at the last trial
        self._settings, self._detector, self._conditions = settings, detector, conditions
        self._channels, self._rate = detector.channels, detector.envelope_rate
        self._grid, count = detector.grid(), len(detector.channels)
        self._model = partial(OnsetModel, settings, count, self._rate, self._grid, jobs)
        baselines = partial(Baselines, settings, count, self._rate)
        self._models = partial(_Models, conditions, baselines, self._model)
        self._live = self._level = np.full(count, np.nan)  # the thresholds: in z, and in the unit
        self._networks: dict[str, Network] = {}  # as last published
        self._withdrawn: list[Message] = []  # what a new reference has outdated
        self.clear()

    def clear(self) -> None:
        self.models = _BothModels(self._models)
        self._reference = ReferenceChoice(
            self._settings, self._detector.filters.reference, self._rate
        )

    def after_loading(self, same_session: bool) -> None:
        self._networks = {}
        self._hand_over(0)

    def estimate(self, raw: RawEpoch) -> Scored[_Prepared]:
        assert raw.envelope
        models, settings = self.models.calibration, self._settings
        windows = Windows.of(raw.envelope, settings, self._rate)
        peaks = windows.task.max(axis=0)
        power = models.baselines.background.measure(windows.baseline)
        missing, scale = ~np.isfinite(peaks + power.blocks.max(axis=0)), models.baselines.current
        if reason := lacks_channels(missing, np.isfinite(scale.sd) if scale else ~missing):
            return Scored(rejection=reason, missing=missing)
        if self._reference.name == "bipolar":
            missing &= self._detector.neighbours >= 0
        if not self._reference.holds_in(windows):
            return Scored(ready=False, missing=missing)
        prepared = models.examine(raw.condition, windows, peaks, power)
        fields = self._fields(raw, prepared.found, models.baselines.for_trial(windows.baseline))
        ready = models.conditions[raw.condition].p_screen is not None
        return Scored(prepared, fields, ready, missing=missing)

    def learn(self, raw: RawEpoch, prepared: _Prepared, context: TrialContext) -> None:
        if context.rejected:
            return
        windows, peaks, power, found = prepared
        sent = windows.false_alarms() if self._settings.false_alarms else np.nan
        for models in self.models.learners(context.frozen):
            baselines, calibrating = models.baselines, models is self.models.calibration
            if not calibrating:
                power = baselines.background.measure(windows.baseline)
                found = models.examine(raw.condition, windows, peaks, power).found
            scale = baselines.learn(windows.baseline, power, sent)
            if calibrating and self._reference.learn(
                raw.condition, windows, scale, baselines.background
            ):
                self.models, self._networks = _BothModels(self._models), {}
                self._withdrawn = list(map(self._no_network, self._conditions))
                break
            share = baselines.background.share(self._grid.period)
            for model in models.learners(raw.condition):
                model.learn(windows, found, scale, power.expected, share, context)
        if not context.frozen:
            self._hand_over(raw.trial)

    def describe(self, summary: Summary) -> None:
        """Until the session's own channels are screened, `network` is the calibration's."""
        name, session = summary.condition, self.models.session
        own, calibrated = session.conditions[name], self.models.calibration.conditions[name]
        summary.messages += self._withdrawn
        self._withdrawn = []
        if own.learned or calibrated.learned or summary.template:
            summary.template.setdefault("trials", calibrated.learned)
            own.add_envelopes(summary, self._channels)
        if (model := calibrated if own.p_screen is None else own).p_screen is None:
            return
        alarms = session.baselines.false_alarms(self._level)
        measured, last = alarms[np.isfinite(alarms)], self._networks.get(name)
        channels = model.describe(self._channels, self._live, alarms)
        network = Network(
            condition=name,
            trials=own.learned if model is own else 0,
            channels={
                label: _with_stamps(each, self._timing_sd) for label, each in channels.items()
            },
            reference=self._reference.name,
            false_alarms=float(measured.mean()) if measured.size else None,
        )
        if not (last and _alike(last, network)):
            self._networks[name] = network
            summary.messages.append(network)

    def conclude(self, frozen: bool) -> list[str]:
        for models in self.models.learners(frozen):
            share = models.baselines.background.share(self._grid.period)
            for model in models.conditions.values():
                if scale := models.baselines.current:
                    model.conclude(scale, share)
        return [name for name, model in self.models.session.conditions.items() if model.learned]

    def reset(self, conditions: list[str], everything: bool) -> list[Message]:
        self._reference.reset(conditions)
        self.models = _BothModels(self._models) if everything else self.models
        for models in self.models.learners(frozen=False):
            models.conditions |= {name: self._model() for name in conditions}
            models.together = self._model()
        known = [name for name in conditions if self._networks.pop(name, None)]
        return list(map(self._no_network, known))

    def _no_network(self, condition: str) -> Message:
        return Network(condition=condition, trials=0, reference=self._reference.name)

    def _hand_over(self, trial: int) -> None:
        """Send the live thresholds: by false alarms, or the lowest that any condition chose."""
        models, thresholds = self.models.calibration, Thresholds(trial, self._reference.averaging)
        if scale := models.baselines.current:
            if (live := models.baselines.thresholds_by_false_alarms()) is None:
                screened = [m for m in models.conditions.values() if m.p_screen is not None]
                live = np.full(
                    len(self._channels), _IDLE_THRESHOLD if screened else FIRST_THRESHOLD
                )
                for model in screened:
                    live[model.network] = np.minimum(live[model.network], model.stats[0])
            self._live, self._level = live, scale.mean + live * scale.sd
            power = models.baselines.background.level
            thresholds = Thresholds(trial, self._reference.averaging, scale, live, power)
        self._detector.inbox.append(thresholds)

    def _fields(self, raw: RawEpoch, found: Found, scale: Baseline) -> dict[str, Any]:
        names = [self._channels[c] for c in found.channels]

        def by_name(values: Array) -> dict[str, float]:
            return {n: v for n, v in zip(names, values.tolist(), strict=True) if math.isfinite(v)}

        low, high = map(by_name, found.intervals)
        onsets = by_name(found.onsets)
        self._timing_sd = raw.timing_sd
        fields: dict[str, Any] = {
            "onsets": onsets,
            "onset_intervals": {
                name: widened(onsets[name], low[name], high[name], raw.timing_sd) for name in low
            },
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


def _with_stamps(channel: NetworkChannel, timing_sd: float) -> NetworkChannel:
    """The stamps' error is the same on every channel, so it leaves their order as it is."""
    if channel.mean_onset is None or not channel.mean_onset_interval:
        return channel
    interval = widened(channel.mean_onset, *channel.mean_onset_interval, timing_sd)
    return msgspec.structs.replace(channel, mean_onset_interval=interval)


def _alike(last: Network, now: Network) -> bool:
    rates = last.false_alarms or 0.0, now.false_alarms or 0.0
    same = last.channels == now.channels and bool(last.trials) == bool(now.trials)
    return same and math.isclose(*rates, rel_tol=_NOTEWORTHY)


def phase_at(samples: Array, times: Array, moments: Array, band: tuple[float, float]) -> Array:
    """Return each channel's phase at its own moment: radians, 0 at the rhythm's peak.

    A Morlet wavelet whose half-height width is the band is laid over (time, channels).
    """
    offsets = times[:, None] - moments
    taper = np.exp(-0.5 * (offsets * 2 * np.pi * (band[1] - band[0]) / 2.355) ** 2)
    centred = samples - (taper * samples).sum(axis=0) / taper.sum(axis=0)
    return np.angle((taper * centred * np.exp(-1j * np.pi * sum(band) * offsets)).sum(axis=0))
