"""Latencies, templates and verdicts for every condition."""

from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from stream_realign._acquisition.epoch import Epoch, repair_matrix
from stream_realign._acquisition.raw_epoch import RawEpoch
from stream_realign._arrays import Array
from stream_realign._core.schedule import Submit, TrialContext
from stream_realign._core.stage import RejectedError, Scored, Stage, require_channels
from stream_realign._core.state import State, nested, part
from stream_realign._latency.history import MOST_TRIALS
from stream_realign._latency.model import LatencyModel, Revision
from stream_realign._latency.population import sharing
from stream_realign._latency.summaries import Summaries
from stream_realign._limits import MAX_MARKER_RATE
from stream_realign._signal.artefacts import channel_power
from stream_realign._signal.layout import AR_ORDER, Layout
from stream_realign._signal.waveforms import ongoing_activity
from stream_realign.config import Align
from stream_realign.estimators._interface import Estimates
from stream_realign.messages import Early, Message, Ongoing, Quality

_FEWEST_TO_REJECT = 5  # trials that must be known before one is rejected for its power
_FEWEST_SAMPLES = 4  # of a partial epoch
_LAST_CHANCE = 0.06  # seconds before an epoch ends, from which `early` waits no longer


class LatencyStage(Stage):
    """Holds a `LatencyModel` for each condition. Those that a contrast connects share one."""

    def __init__(
        self,
        align: Align,
        conditions: list[str],
        layout: Layout,
        channels: list[str],
        submit: Submit,
    ) -> None:
        # The final estimates that have not yet been written.
        self.revisions: deque[Revision] = deque(maxlen=4 * MOST_TRIALS)
        self._align, self._layout, self._channels, self._submit = align, layout, channels, submit
        self._groups = sharing(align, conditions)
        self._conditions = conditions
        self._summaries: dict[str, Summaries] = {}
        self._answered: deque[int] = deque(maxlen=MAX_MARKER_RATE * 10)  # trials with an `early`
        for group in self._groups:
            self._start(group)

    @property
    def models(self) -> dict[str, LatencyModel]:
        return {name: self._summaries[name].model for name in self._conditions}

    def estimate(self, raw: RawEpoch, frozen: bool) -> Scored:
        model = self._summaries[raw.condition].model
        epoch, repair = self._epoch(raw, model, frozen)
        estimates = model.estimate(epoch.samples, raw.condition)
        return Scored(
            {"components": model.describe(estimates)},
            model.origin is not None,
            epoch.missing,
            (epoch, repair, estimates),
            self._ongoing(raw, epoch.samples, estimates),
        )

    def preview(self, raw: RawEpoch) -> Iterator[Early]:
        model = self._summaries[raw.condition].model
        if not (self._align.early and model.origin and raw.until) or raw.trial in self._answered:
            return
        # Resampling reads ahead, so the last sample before `until` is not yet right.
        times = model.layout.times
        seen = int(np.searchsorted(times, raw.until - 1 / model.layout.rate, "right"))
        if seen < AR_ORDER + _FEWEST_SAMPLES:
            return
        try:
            epoch = self._epoch(raw, model, frozen=True)[0]
        except RejectedError:
            return
        last = raw.until > times[-1] - _LAST_CHANCE
        if estimates := model.estimate_early(epoch.samples, raw.condition, seen, last):
            self._answered.append(raw.trial)
            yield Early(
                trial=raw.trial,
                condition=raw.condition,
                components=model.describe(estimates),
                elapsed=raw.until,
            )

    def learn(self, raw: RawEpoch, scored: Scored, context: TrialContext) -> None:
        summaries, (epoch, repair, estimates) = self._summaries[raw.condition], scored.lesson
        model = summaries.model
        before = repair(epoch.noise(model.layout, raw.since_previous))
        self.revisions += model.learn(context, raw.condition, epoch.samples, before, estimates)
        summaries.note_trial()

    def learned(self, condition: str) -> int:
        model = self._summaries[condition].model
        return model.buffer.learned_in(model.names.index(condition))

    def template_fields(self, condition: str) -> dict[str, Any]:
        return self._summaries[condition].template_fields(condition)

    def summaries(self, condition: str) -> Iterator[Message]:
        return self._summaries[condition].messages(condition)

    def conclude(self) -> list[str]:
        """Note every trial's final estimates, and return the conditions whose summaries changed."""
        changed = []
        for group in self._groups:
            summaries = self._summaries[group[0]]
            if summaries.model.origin and not summaries.ended:
                if summaries.conclude():
                    changed += [name for name in group if self.learned(name)]
                self.revisions += summaries.model.revisions(summaries.population().anchors)
        return changed

    def reset(self, conditions: list[str], everything: bool) -> Iterator[Message]:
        """Forget these conditions, and with them those that share their models."""
        for group in self._groups:
            if set(group) & set(conditions):
                model = self._summaries[group[0]].model
                if model.origin:
                    self.revisions += model.revisions(model.population().anchors)
                self._start(group)
                yield from (
                    Quality(condition=n, trials=0, method=self._align.method) for n in group
                )

    def state(self) -> State:
        """Return each model under the number of its first condition."""
        state: State = {}
        for i, (name, model) in enumerate(self.models.items()):
            if name == min(model.names, key=self._conditions.index):
                state |= nested(f"{i}/align", model.state())
        return state

    def restore(self, state: State, conditions: list[str], same_session: bool) -> None:
        for group in self._groups:
            if group[0] in conditions:
                first = min(map(conditions.index, group))
                self._start(group).restore(part(f"{first}/align", state), same_session)

    def _start(self, names: list[str]) -> LatencyModel:
        model = LatencyModel(self._align, self._layout, self._channels, names, self._submit)
        self._summaries |= dict.fromkeys(names, Summaries(model))
        return model

    def _epoch(
        self, raw: RawEpoch, model: LatencyModel, frozen: bool
    ) -> tuple[Epoch, Callable[[Array], Array]]:
        """Return the epoch, and the function that fills in its missing channels."""
        segment = raw.envelope if self._align.feature == "envelope" else raw.potential
        assert segment
        epoch, buffer = Epoch.of(segment, model.layout), model.buffer
        known = buffer.criterion.scale > 0 if buffer.criterion else ~epoch.missing
        require_channels(epoch.missing, known)
        if mend := buffer.learned and (epoch.missing & known).any():
            donors, matrix = repair_matrix(buffer.clean_epochs(), epoch.missing)

        def repair(samples: Array) -> Array:
            if mend:
                samples[:, epoch.missing] = samples[:, donors] @ matrix
            return samples

        power = channel_power(repair(epoch.samples))
        if (
            buffer.criterion
            and buffer.learned >= _FEWEST_TO_REJECT
            and (excess := buffer.criterion.excess(power))
        ):
            if not frozen:
                buffer.see(power)
            reason = f"artefact: the signal has {excess:.0f} times its usual power"
            raise RejectedError(reason, epoch.missing)
        return epoch, repair

    def _ongoing(
        self, raw: RawEpoch, epoch: Array, estimates: Estimates | None
    ) -> Iterator[Ongoing]:
        if estimates and self._align.ongoing:
            summaries = self._summaries[raw.condition]
            model, waveforms = summaries.model, summaries.waveforms(raw.condition)
            left = ongoing_activity(epoch[None], waveforms, estimates.shifts, estimates.amplitudes)
            arrays = {"times": model.layout.times, "ongoing": left[0].T}
            yield Ongoing(trial=raw.trial, condition=raw.condition, arrays=arrays)
