"""The slow part of the engine: for each epoch, estimate, publish, then learn."""

import itertools
from collections import Counter
from collections.abc import Generator, Iterable, Iterator
from typing import Any

import numpy as np

from stream_realign._acquisition.epocher import Epocher
from stream_realign._acquisition.raw_epoch import RawEpoch
from stream_realign._arrays import Array
from stream_realign._core.schedule import Submit, TrialContext
from stream_realign._core.stage import RejectedError, Scored, Stage
from stream_realign._core.state import State
from stream_realign._latency.model import Revision
from stream_realign._latency.stage import LatencyStage
from stream_realign._onsets.stage import OnsetStage
from stream_realign.config import Config
from stream_realign.messages import Message, Quality, Template, Trial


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
        self._frozen = False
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
        self.classifier = None
        if config.classify and config.align and layout:
            from stream_realign._classify.stage import ClassifyStage  # scipy.optimize

            self.classifier = ClassifyStage(
                config.classify, config.align, layout, epocher.rate, submit
            )

    @property
    def frozen(self) -> bool:
        """Whether learning is stopped. Stopping it fits the classifier to all that it has."""
        return self._frozen

    @frozen.setter
    def frozen(self, frozen: bool) -> None:
        if frozen and not self._frozen and self.classifier:
            self.classifier.catch_up()
        self._frozen = frozen

    @property
    def warnings(self) -> list[str]:
        """What `status` should say of the models."""
        if self.frozen and self.classifier and not self.classifier.fitted:
            return ["learning is frozen before the classifier is calibrated: no score has a ratio"]
        return []

    def process(self, raw: RawEpoch, defer_refits: bool = False) -> Iterator[Message]:
        """Yield the `score` and the `trial` at once, then learn and yield what has changed."""
        classifier = self.classifier if self.classifier and self.classifier.covers(raw) else None
        yield from classifier.score(raw) if classifier else ()
        if raw.until is not None:
            for stage in self._stages if raw.condition else ():
                yield from stage.preview(raw)
            return
        results = (yield from self._estimate(raw)) if raw.condition else []
        if self.frozen:
            if classifier and raw.condition == classifier.conditions[0]:
                yield from self._qualities(raw.condition)  # the AUC runs on
            return
        context = TrialContext(raw.trial, raw.time, defer_refits)
        # Onsets go first, since the live detector is waiting for their thresholds.
        for stage, scored in reversed(list(zip(self._stages, results, strict=False))):
            stage.learn(raw, scored, context)
        if classifier:  # it weighs samples, so it learns from trials with artefacts too
            classifier.learn(raw, context)
        if results:
            self._versions[raw.condition] += 1
            yield from self._summaries(raw.condition)

    def conclude(self) -> Iterator[Message]:
        """Bring the verdicts and the final estimates up to the last trial."""
        yield from self.onsets.conclude() if self.onsets else ()
        if self.classifier:
            self.classifier.catch_up()
        told = self.latency.conclude() if self.latency else []
        for name in told:
            self._versions[name] += 1
            yield from self._summaries(name)
        for name in self.classifier.conditions if self.classifier else ():
            yield from () if name in told else self._qualities(name)

    def take_revisions(self) -> Iterator[Revision]:
        """Yield, once each, the final estimates that have been made so far."""
        while self.latency and self.latency.revisions:
            yield self.latency.revisions.popleft()

    def reset(self, condition: str | None = None) -> list[Message]:
        """Forget one condition's model, or all, and return messages that withdraw the results."""
        names = list(self._versions) if condition is None else [condition]
        messages: list[Message] = []
        if self.classifier and set(names) & set(self.classifier.conditions):
            self.classifier.reset()
            for name in set(self.classifier.conditions) - set(names):
                messages += self._qualities(name)  # withdraws the AUC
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
        return state | (self.classifier.state() if self.classifier else {})

    def restore(self, state: State, conditions: list[str], same_session: bool) -> None:
        """Take the saved models of those `conditions` that this config has too."""
        if self.classifier:
            self.classifier.restore(state, same_session)
            if self.frozen:
                self.classifier.catch_up()
        for i, name in enumerate(conditions):
            if name in self._versions:
                self._versions[name] = int(state[f"{i}/version"])
        for stage in self._stages:
            stage.restore(state, conditions, same_session)

    def _estimate(self, raw: RawEpoch) -> Generator[Message, None, list[Scored]]:
        """Yield the `trial` and what follows it. Return each stage's result; none if rejected."""
        try:
            if raw.reason:
                raise RejectedError(raw.reason)
            results = [stage.estimate(raw, self.frozen) for stage in self._stages]
        except RejectedError as error:
            self._note_missing(error.missing)
            self.counts["rejected"] += 1
            yield rejection(raw, str(error))
            return []
        self._note_missing(results[-1].missing)
        status = "ok" if results[0].ready else "calibrating"
        self.counts[status] += 1
        fields = {name: value for scored in results for name, value in scored.fields.items()}
        yield _trial(raw, status=status, **fields)
        for scored in results:
            yield from scored.messages
        return results

    def _completed(self, messages: Iterable[Message]) -> Iterable[Message]:
        return map(self.classifier.completed, messages) if self.classifier else messages

    def _qualities(self, condition: str) -> Iterator[Message]:
        if self.latency and self.latency.learned(condition):
            summaries = self._completed(self.latency.summaries(condition))
            yield from (message for message in summaries if isinstance(message, Quality))

    def _note_missing(self, missing: Array | None) -> None:
        if missing is not None:
            self.dead = list(itertools.compress(self._channels, missing.tolist()))

    def _summaries(self, condition: str) -> Iterator[Message]:
        fields: dict[str, Any] = {"arrays": {}}
        for stage in self._stages:
            own = stage.template_fields(condition)
            fields |= own | {"arrays": fields["arrays"] | own["arrays"]}
        yield from self.onsets.summaries(condition) if self.onsets else ()
        template = Template(
            condition=condition,
            version=self._versions[condition],
            trials=self._stages[0].learned(condition),
            channels=self._channels,
            unit=self._unit,
            channel_types=[channel.type for channel in self._details],
            positions={c.name: c.position for c in self._details if c.position},
            **fields,
        )
        yield from self._completed([template])
        yield from self._completed(self.latency.summaries(condition)) if self.latency else ()
