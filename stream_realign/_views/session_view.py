"""What a subscriber knows of a session, gathered from its messages."""

import re
from collections import Counter, deque
from collections.abc import Iterable
from dataclasses import dataclass, field

from stream_realign.messages import (
    ComponentEstimate,
    Contrast,
    Detection,
    Message,
    Network,
    Quality,
    Score,
    Status,
    Template,
    Trial,
)
from stream_realign.messages._summaries import of_session, responds

_SHOWN = 3000  # trials of each condition
_EVENTS = 300  # scores, and detections


@dataclass
class ConditionView:
    """One condition. `changes` grows with every message about it."""

    name: str
    trials: deque[Trial] = field(default_factory=lambda: deque(maxlen=_SHOWN))
    counts: Counter[str] = field(default_factory=Counter)
    qualities: deque[Quality] = field(default_factory=lambda: deque(maxlen=_SHOWN))
    template: Template | None = None
    network: Network | None = None
    changes: int = 0
    # The last re-estimates by trial, which only a report has.
    finals: dict[int, dict[str, ComponentEstimate]] = field(default_factory=dict)
    response_times: dict[int, float] = field(default_factory=dict)  # likewise
    reasons: Counter[str] = field(default_factory=Counter)  # of rejection, without their figures
    was_reset: bool = False
    uncounted: int = 0  # trials in pauses
    learned: int = 0  # the trials of the calibration, which may be frozen or loaded

    @property
    def quality(self) -> Quality | None:
        return self.qualities[-1] if self.qualities else None

    @property
    def aligned(self) -> bool:
        """Whether realigning has been shown to help."""
        return bool(self.quality and self.quality.verdict == "aligned")

    @property
    def responds(self) -> bool:
        """Whether a response has been found."""
        return responds(self.quality)

    def begin_anew(self) -> None:
        """Note a reset. The results are of the trials after it."""
        self.was_reset = True
        self.uncounted = 0
        self.trials.clear()
        self.counts.clear()
        self.reasons.clear()


@dataclass
class SessionView:
    """The latest status, and each condition in the order in which it was first heard of."""

    status: Status | None = None
    conditions: dict[str, ConditionView] = field(default_factory=dict)
    contrasts: dict[tuple[str, str, str], Contrast] = field(default_factory=dict)
    scores: deque[Score] = field(default_factory=lambda: deque(maxlen=_EVENTS))
    detections: deque[Detection] = field(default_factory=lambda: deque(maxlen=_EVENTS))
    shown: int = _SHOWN

    @property
    def channels(self) -> list[str]:
        """The channels that are analysed. Until a status names them, they are a template's."""
        named = [view.template.channels for view in self.conditions.values() if view.template]
        return (self.status.channels if self.status else []) or next(iter(named), [])

    @property
    def warnings(self) -> list[str]:
        """Those of the status, and those that the conditions' results come with."""
        about: dict[str, list[str]] = {}
        for name, view in self.conditions.items():
            for warning in view.quality.warnings if view.quality else ():
                about.setdefault(warning, []).append(name)
        several = len(self.conditions) > 1
        own = [f"in {' and '.join(names)}, " * several + text for text, names in about.items()]
        return (self.status.warnings if self.status else []) + own

    @property
    def classified(self) -> ConditionView | None:
        """The rarer of the conditions whose `quality` has the classifier's AUC: the targets."""
        views = [v for v in self.conditions.values() if v.quality and v.quality.auc is not None]
        return min(views, key=lambda view: view.counts.total(), default=None)

    def put_in_order(self, names: Iterable[str]) -> None:
        """Put these conditions first, such as in the order of the config."""
        first = {name: self.conditions[name] for name in names if name in self.conditions}
        self.conditions = first | self.conditions

    def with_trials(self, messages: Iterable[Message]) -> "SessionView":
        """Return a view with these trials and verdicts in place of its own."""
        new = SessionView(self.status, shown=self.shown)
        for message in messages:
            new.take(message)
        for name in new.conditions.keys() & self.conditions.keys():
            old, condition = self.conditions[name], new.conditions[name]
            condition.template = old.template
            condition.learned = old.learned
            condition.network = old.network
        new.contrasts = self.contrasts
        return new

    def take(self, message: Message) -> None:
        if isinstance(message, Status):
            self.status = message
        if isinstance(message, Contrast):
            self.contrasts[*message.conditions, message.component] = message
        if isinstance(message, Score):
            self.scores.append(message)
        if isinstance(message, Detection):
            self.detections.append(message)
        if not isinstance(message, Trial | Template | Quality | Network):
            return
        if message.condition not in self.conditions:
            self.conditions[message.condition] = ConditionView(
                message.condition,
                trials=deque(maxlen=self.shown),
                qualities=deque(maxlen=self.shown),
            )
        view = self.conditions[message.condition]
        view.changes += 1
        match message:
            case Trial(counted=False):
                view.uncounted += 1
            case Trial():
                view.trials.append(message)
                view.counts[message.status] += 1
                if message.reason:
                    view.reasons[re.sub(r"(?<=has )\d+(?= times)", "many", message.reason)] += 1
            case Template():
                view.template = of_session(message)
                view.learned = message.trials
            case Network():
                view.network = message if message.trials else None  # else it is not this session's
            case Quality():
                had_trials = view.quality and view.quality.trials
                if not message.trials and had_trials:
                    view.begin_anew()
                if view.quality and message.trials < view.quality.trials:
                    view.qualities.clear()
                    self.contrasts = {
                        key: c for key, c in self.contrasts.items() if view.name not in c.conditions
                    }
                view.qualities.append(message)
