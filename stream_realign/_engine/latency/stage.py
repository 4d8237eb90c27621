"""Latencies, templates and verdicts for every condition."""

from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

from stream_realign._algorithms.erp.artefacts import channel_power
from stream_realign._algorithms.erp.layout import Layout
from stream_realign._algorithms.erp.waveforms import ongoing_activity
from stream_realign._arrays import Array
from stream_realign._engine.acquisition.epoch import Epoch, repair_matrix
from stream_realign._engine.acquisition.raw_epoch import RawEpoch
from stream_realign._engine.jobs import Submit, TrialContext
from stream_realign._engine.latency import summaries
from stream_realign._engine.latency.model import LatencyModel, Revision
from stream_realign._engine.stage import RejectedError, Scored, Stage, require_channels
from stream_realign._engine.state import State, nested, part
from stream_realign.config import Align
from stream_realign.estimators._interface import Estimates
from stream_realign.messages import Message, Ongoing, Quality

_FEWEST_TO_REJECT = 5  # trials that must be known before one is rejected for its power


class LatencyStage(Stage):
    """Holds a `LatencyModel` for each condition."""

    def __init__(
        self,
        align: Align,
        conditions: list[str],
        layout: Layout,
        channels: list[str],
        submit: Submit,
    ) -> None:
        self.revisions: deque[Revision] = deque(maxlen=10_000)  # final estimates, not yet written
        self._align, self._layout, self._channels, self._submit = align, layout, channels, submit
        self.models = {name: self._new_model() for name in conditions}

    def estimate(self, raw: RawEpoch, frozen: bool) -> Scored:
        model = self.models[raw.condition]
        epoch, repair = self._epoch(raw, model, frozen)
        estimates = model.estimate(epoch.samples)
        return Scored(
            {"components": model.describe(estimates)},
            model.origin is not None,
            epoch.missing,
            (epoch, repair, estimates),
            self._ongoing(raw, epoch.samples, estimates),
        )

    def learn(self, raw: RawEpoch, scored: Scored, context: TrialContext) -> None:
        model, (epoch, repair, estimates) = self.models[raw.condition], scored.lesson
        between, noise_epoch = map(repair, epoch.noise(model.layout, raw.since_previous))
        self.revisions += model.learn(context, (epoch.samples, between, noise_epoch), estimates)

    def learned(self, condition: str) -> int:
        return self.models[condition].buffer.learned

    def template_fields(self, condition: str) -> dict[str, Any]:
        return summaries.template_fields(self.models[condition], self._channels)

    def summaries(self, condition: str) -> Iterator[Message]:
        yield summaries.quality(self.models[condition], condition)

    def conclude(self) -> Iterator[Message]:
        """Give each condition's last verdict, and note the final estimates of its trials."""
        for name, model in self.models.items():
            if model.conclude():
                yield from self.summaries(name)
            self.revisions += model.revisions()

    def reset(self, conditions: list[str], everything: bool) -> Iterator[Message]:
        for name in conditions:
            self.revisions += self.models[name].revisions()
            self.models[name] = self._new_model()
            yield Quality(condition=name, trials=0, method=self._align.method)

    def state(self) -> State:
        state: State = {}
        for i, model in enumerate(self.models.values()):
            state |= nested(f"{i}/align", model.state())
        return state

    def restore(self, state: State, conditions: list[str], same_session: bool) -> None:
        for i, name in enumerate(conditions):
            if name in self.models:
                self.models[name] = self._new_model()
                self.models[name].restore(part(f"{i}/align", state), same_session)

    def _new_model(self) -> LatencyModel:
        return LatencyModel(self._align, self._layout, len(self._channels), self._submit)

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
            model = self.models[raw.condition]
            waveforms = summaries.current_waveforms(model)
            left = ongoing_activity(epoch[None], waveforms, estimates.shifts, estimates.amplitudes)
            arrays = {"times": model.layout.times, "ongoing": left[0].T}
            yield Ongoing(trial=raw.trial, condition=raw.condition, arrays=arrays)
