"""The slow half of the engine: for each cut trial, estimate, publish, then learn."""

import itertools
from collections import Counter, deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from stream_realign._algorithms.align.artefacts import channel_power
from stream_realign._algorithms.align.estimator import Estimates
from stream_realign._algorithms.align.waveforms import ongoing_activity
from stream_realign._algorithms.broadband.phase import phase_at
from stream_realign._arrays import Array
from stream_realign._engine import summaries
from stream_realign._engine.aligner import Aligner, Revision
from stream_realign._engine.cut import Cut
from stream_realign._engine.epoch import Epoch, repair_matrix
from stream_realign._engine.intake import Intake
from stream_realign._engine.jobs import Submit, Turn
from stream_realign._engine.onset_model import Baselines, Found, OnsetModel, Windows
from stream_realign._engine.state import State, nested, part
from stream_realign._engine.watch import FIRST_THRESHOLD, Calibration
from stream_realign.config import Config
from stream_realign.messages import (
    Message,
    Network,
    NetworkChannel,
    Ongoing,
    Quality,
    Template,
    Trial,
)

_IDLE_THRESHOLD = 6.0  # z, for a channel that no condition finds task-related
_FEWEST_TO_SCREEN = 5


@dataclass
class _Model:
    aligner: Aligner | None
    onsets: OnsetModel | None
    version: int = 0
    network: dict[str, NetworkChannel] | None = None  # as last published


class _RejectedError(Exception):
    pass


def rejection(cut: Cut, reason: str) -> Trial:
    """Return the message for a trial that has no estimates."""
    return _trial(cut, status="rejected", reason=reason)


def _trial(cut: Cut, **fields: Any) -> Trial:
    return Trial(
        trial=cut.trial, condition=cut.condition, marker=cut.marker, time=cut.time, **fields
    )


class Learner:
    """Holds one model for each condition."""

    def __init__(
        self, config: Config, intake: Intake, rate: float, unit: str, submit: Submit
    ) -> None:
        self.frozen = False
        self.counts: Counter[str] = Counter()  # trials by status
        self.dead: list[str] = []  # the channels that were missing from the last trial
        self.revisions: deque[Revision] = deque(maxlen=10_000)  # of trials that left the window
        self._config, self._unit, self._submit = config, unit, submit
        self._channels, self._layout = intake.channels, intake.plan.layout
        self._envelope_rate = rate / intake.front.envelope.step
        self._referenced = intake.front.referenced
        self._calibrate: Callable[[Calibration], None] = intake.watch.inbox.append
        self._baselines = Baselines(len(self._channels))
        self._models = {name: self._new_model() for name in config.conditions}

    def process(self, cut: Cut, hurry: bool = False) -> Iterator[Message]:
        """Yield the `trial` message at once, then learn. In a `hurry`, refits are put off."""
        model = self._models[cut.condition]
        aligner, onsets, fields = model.aligner, model.onsets, {}
        try:
            if cut.reason:
                raise _RejectedError(cut.reason)
            if aligner:
                epoch, repair = self._epoch(cut, aligner)
                estimates = aligner.estimate(epoch.samples)
                fields["components"] = aligner.describe(estimates)
            if onsets:
                windows = self._windows(cut)
                found = onsets.estimate(windows, self._baselines.for_trial(windows))
                fields |= self._describe_onsets(cut, found)
        except _RejectedError as error:
            self.counts["rejected"] += 1
            yield rejection(cut, str(error))
            return
        ready = aligner.reference is not None if aligner else onsets and onsets.p_screen is not None
        status = "ok" if ready else "calibrating"
        self.counts[status] += 1
        yield _trial(cut, status=status, **fields)

        if aligner and estimates and aligner.align.ongoing:
            yield self._ongoing(cut, aligner, epoch.samples, estimates)
        if self.frozen:
            return
        turn = Turn(cut.trial, cut.time, hurry)
        if onsets:
            onsets.learn(windows, found, self._baselines.learn(windows), turn)
        if calibration := self.calibration(cut.trial):
            self._calibrate(calibration)
        if aligner:
            between, quiet = map(repair, epoch.noise(aligner.layout, cut.since_previous))
            self.revisions += aligner.learn(turn, (epoch.samples, between, quiet), estimates)
        model.version += 1
        yield from self._summaries(cut.condition)

    def aligner(self, condition: str) -> Aligner | None:
        return self._models[condition].aligner

    def conclude(self) -> Iterator[Message]:
        """Give each condition's last verdict, and the last word on the trials in its window."""
        for name, model in self._models.items():
            if model.aligner:
                if model.aligner.conclude():
                    yield summaries.quality(model.aligner, name)
                self.revisions += model.aligner.revisions()

    def reset(self, condition: str | None = None) -> list[Message]:
        """Forget one condition's model, or all, and return messages that withdraw the results."""
        messages: list[Message] = []
        for name in self._models if condition is None else [condition]:
            old = self._models[name]
            self.revisions += old.aligner.revisions() if old.aligner else []
            self._models[name] = self._new_model()
            self._models[name].version = version = old.version + 1
            messages.append(
                Template(condition=name, version=version, trials=0, channels=self._channels)
            )
            if old.aligner:
                messages.append(Quality(condition=name, trials=0, method=old.aligner.align.method))
            if old.network:
                messages.append(Network(condition=name, trials=0))
        if condition is None:
            self._baselines = Baselines(len(self._channels))
        return messages

    def announce(self) -> Iterator[Message]:
        """Yield what a restored model knows."""
        for name, model in self._models.items():
            if (model.aligner and model.aligner.window.learned) or (
                model.onsets and model.onsets.learned
            ):
                yield from self._summaries(name)

    def calibration(self, trial: int) -> Calibration | None:
        """Return the live thresholds: for each channel, the lowest that any condition chose."""
        if self._baselines.current is None:
            return None
        screened = [
            m.onsets for m in self._models.values() if m.onsets and m.onsets.p_screen is not None
        ]
        thresholds = np.full(len(self._channels), _IDLE_THRESHOLD if screened else FIRST_THRESHOLD)
        for model in screened:
            thresholds[model.network] = np.minimum(thresholds[model.network], model.stats[0])
        return Calibration(trial, self._baselines.current, thresholds)

    def state(self) -> State:
        state = {"baselines": self._baselines.history.rows}
        for i, model in enumerate(self._models.values()):
            state[f"{i}/version"] = np.array(model.version)
            state |= nested(f"{i}/align", model.aligner.state() if model.aligner else {})
            state |= nested(f"{i}/onsets", model.onsets.state() if model.onsets else {})
        return state

    def restore(self, state: State, conditions: list[str], same_session: bool) -> None:
        """Take the saved models of those `conditions` that this config has too."""
        self._baselines.restore(state["baselines"])
        for i, name in enumerate(conditions):
            if model := self._models.get(name):
                model.version = int(state[f"{i}/version"])
                if model.aligner:
                    model.aligner.restore(part(f"{i}/align", state), same_session)
                if model.onsets:
                    model.onsets.restore(part(f"{i}/onsets", state))

    def _new_model(self) -> _Model:
        align, onsets, count = self._config.align, self._config.onsets, len(self._channels)
        return _Model(
            Aligner(align, self._layout, count, self._submit) if align and self._layout else None,
            OnsetModel(onsets, count, self._envelope_rate, self._submit) if onsets else None,
        )

    def _require_channels(self, missing: Array, known: Array) -> None:
        """Reject a trial that lacks most of the channels `known` to work."""
        self.dead = list(itertools.compress(self._channels, missing.tolist()))
        if self.dead and (
            missing.all() or 2 * np.count_nonzero(missing & known) > np.count_nonzero(known)
        ):
            raise _RejectedError("the signal is flat, or NaN or infinite, in the window")

    def _epoch(self, cut: Cut, aligner: Aligner) -> tuple[Epoch, Callable[[Array], Array]]:
        """Return the epoch, and the function that fills in its missing channels."""
        stretch = cut.envelope if aligner.align.feature == "envelope" else cut.potential
        assert stretch
        epoch, window = Epoch.of(stretch, aligner.layout), aligner.window
        known = window.screen.scale > 0 if window.screen else ~epoch.missing
        self._require_channels(epoch.missing, known)
        if mend := self.dead and window.learned and (epoch.missing & known).any():
            donors, matrix = repair_matrix(window.clean_epochs(), epoch.missing)

        def repair(samples: Array) -> Array:
            if mend:
                samples[:, epoch.missing] = samples[:, donors] @ matrix
            return samples

        power = channel_power(repair(epoch.samples))
        if (
            window.screen
            and window.learned >= _FEWEST_TO_SCREEN
            and (excess := window.screen.excess(power))
        ):
            if not self.frozen:
                window.see(power)
            raise _RejectedError(f"artefact: the signal has {excess:.0f} times its usual power")
        return epoch, repair

    def _windows(self, cut: Cut) -> Windows:
        assert cut.envelope
        assert self._config.onsets
        windows = Windows.of(cut.envelope, self._config.onsets, self._envelope_rate)
        missing = ~np.isfinite(windows.task.max(axis=0) + windows.baseline.max(axis=0))
        scale = self._baselines.current
        self._require_channels(missing, np.isfinite(scale.sd) if scale else ~missing)
        return windows

    def _describe_onsets(self, cut: Cut, found: Found) -> dict[str, Any]:
        names = [self._channels[c] for c in found.channels]

        def by_name(values: Array) -> dict[str, float]:
            return {n: v for n, v in zip(names, values.tolist(), strict=True) if np.isfinite(v)}

        fields: dict[str, Any] = {
            "onsets": by_name(found.onsets),
            "crossings": by_name(found.crossings),
        }
        fields["outliers"] = [name for name, odd in zip(names, found.outliers, strict=True) if odd]
        band = self._config.onsets and self._config.onsets.phase_band
        if band and cut.potential and names:
            rows = cut.potential.rows.astype(np.float64)
            rows = np.nan_to_num(rows - np.median(rows, axis=0), posinf=0, neginf=0)
            rows = rows[:, found.channels] - self._referenced * rows.mean(axis=1, keepdims=True)
            times = cut.potential.start + np.arange(len(rows)) / cut.potential.rate
            fields["phases"] = by_name(phase_at(rows, times, found.onsets, band))
        return fields

    def _ongoing(self, cut: Cut, aligner: Aligner, epoch: Array, estimates: Estimates) -> Ongoing:
        waveforms = summaries.current_waveforms(aligner)
        residual = ongoing_activity(epoch[None], waveforms, estimates.shifts, estimates.amplitudes)
        arrays = {"times": aligner.layout.times, "ongoing": residual[0].T}
        return Ongoing(trial=cut.trial, condition=cut.condition, arrays=arrays)

    def _summaries(self, condition: str) -> Iterator[Message]:
        model, names = self._models[condition], self._channels
        fields: dict[str, Any] = {"arrays": {}}
        if model.onsets:
            fields = model.onsets.template_fields(names) | {"trials": model.onsets.learned}
            if (
                model.onsets.p_screen is not None
                and (now := model.onsets.describe(names)) != model.network
            ):
                model.network = now
                yield Network(condition=condition, trials=model.onsets.learned, channels=now)
        if model.aligner:
            aligned = summaries.template_fields(model.aligner, names)
            aligned["arrays"] |= fields["arrays"]
            fields |= aligned | {"trials": model.aligner.window.learned}
        yield Template(
            condition=condition, version=model.version, channels=names, unit=self._unit, **fields
        )
        if model.aligner:
            yield summaries.quality(model.aligner, condition)
