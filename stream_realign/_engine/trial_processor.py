"""The slow part of the engine: for each epoch, estimate, publish, then learn."""

import itertools
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from stream_realign._arrays import Array
from stream_realign._engine.acquisition.epocher import Epocher
from stream_realign._engine.acquisition.raw_epoch import RawEpoch
from stream_realign._engine.jobs import Submit, TrialContext
from stream_realign._engine.latency.model import Revision
from stream_realign._engine.latency.stage import LatencyStage
from stream_realign._engine.onsets.stage import OnsetStage
from stream_realign._engine.stage import RejectedError, Stage
from stream_realign._engine.state import State
from stream_realign.config import Config
from stream_realign.messages import Message, Template, Trial


def rejection(raw: RawEpoch, reason: str) -> Trial:
    """Return the message for a trial that has no estimates."""
    return _trial(raw, status="rejected", reason=reason)


def _trial(raw: RawEpoch, **fields: Any) -> Trial:
    return Trial(
        trial=raw.trial,
        condition=raw.condition,
        marker=raw.marker,
        time=raw.time,
        sample=raw.sample,
        **fields,
    )


class TrialProcessor:
    """Runs the stages that the config asks for, and joins their results into messages."""

    def __init__(self, config: Config, epocher: Epocher, unit: str, submit: Submit) -> None:
        self.frozen = False
        self.counts: Counter[str] = Counter()  # trials by status
        self.dead: list[str] = []  # the channels that were missing from the last trial
        self._channels, self._unit = epocher.channels, unit
        self._details = epocher.details
        self._versions = dict.fromkeys(config.conditions, 0)  # of each condition's template
        names, layout = list(config.conditions), epocher.plan.layout
        self.latency = self.onsets = None
        if config.align and layout:
            self.latency = LatencyStage(config.align, names, layout, self._channels, submit)
        if config.onsets:
            self.onsets = OnsetStage(config.onsets, names, epocher.onset_detector, submit)
        self._stages: list[Stage] = [stage for stage in (self.latency, self.onsets) if stage]

    def process(self, raw: RawEpoch, defer_refits: bool = False) -> Iterator[Message]:
        """Yield the `trial` message at once, then learn the trial and yield what has changed."""
        if raw.until is not None:
            for stage in self._stages if raw.condition else ():
                yield from stage.preview(raw)
            return
        if not raw.condition:
            return
        try:
            if raw.reason:
                raise RejectedError(raw.reason)
            results = [stage.estimate(raw, self.frozen) for stage in self._stages]
        except RejectedError as error:
            self._note_missing(error.missing)
            self.counts["rejected"] += 1
            yield rejection(raw, str(error))
            return
        self._note_missing(results[-1].missing)
        status = "ok" if results[0].ready else "calibrating"
        self.counts[status] += 1
        fields = {name: value for scored in results for name, value in scored.fields.items()}
        yield _trial(raw, status=status, **fields)
        for scored in results:
            yield from scored.messages
        if not self.frozen:
            context = TrialContext(raw.trial, raw.time, defer_refits)
            # Onsets go first, since the live detector is waiting for their thresholds.
            for stage, scored in reversed(list(zip(self._stages, results, strict=True))):
                stage.learn(raw, scored, context)
            self._versions[raw.condition] += 1
            yield from self._summaries(raw.condition)

    def conclude(self) -> Iterator[Message]:
        """Bring the verdicts and the final estimates up to the last trial."""
        yield from self.latency.conclude() if self.latency else ()

    def take_revisions(self) -> Iterator[Revision]:
        """Yield, once each, the final estimates that have been made so far."""
        while self.latency and self.latency.revisions:
            yield self.latency.revisions.popleft()

    def reset(self, condition: str | None = None) -> list[Message]:
        """Forget one condition's model, or all, and return messages that withdraw the results."""
        names = list(self._versions) if condition is None else [condition]
        messages: list[Message] = []
        for name in names:
            self._versions[name] = version = self._versions[name] + 1
            messages.append(
                Template(condition=name, version=version, trials=0, channels=self._channels)
            )
        return messages + [m for s in self._stages for m in s.reset(names, condition is None)]

    def announce(self) -> Iterator[Message]:
        """Yield what a restored model knows."""
        for name in self._versions:
            if any(stage.learned(name) for stage in self._stages):
                yield from self._summaries(name)

    def state(self) -> State:
        state = {f"{i}/version": np.array(v) for i, v in enumerate(self._versions.values())}
        for stage in self._stages:
            state |= stage.state()
        return state

    def restore(self, state: State, conditions: list[str], same_session: bool) -> None:
        """Take the saved models of those `conditions` that this config has too."""
        for i, name in enumerate(conditions):
            if name in self._versions:
                self._versions[name] = int(state[f"{i}/version"])
        for stage in self._stages:
            stage.restore(state, conditions, same_session)

    def _note_missing(self, missing: Array | None) -> None:
        if missing is not None:
            self.dead = list(itertools.compress(self._channels, missing.tolist()))

    def _summaries(self, condition: str) -> Iterator[Message]:
        fields: dict[str, Any] = {"arrays": {}}
        for stage in self._stages:
            own = stage.template_fields(condition)
            fields |= own | {"arrays": fields["arrays"] | own["arrays"]}
        yield from self.onsets.summaries(condition) if self.onsets else ()
        yield Template(
            condition=condition,
            version=self._versions[condition],
            trials=self._stages[0].learned(condition),
            channels=self._channels,
            unit=self._unit,
            channel_types=[channel.type for channel in self._details],
            positions={c.name: c.position for c in self._details if c.position},
            **fields,
        )
        yield from self.latency.summaries(condition) if self.latency else ()
