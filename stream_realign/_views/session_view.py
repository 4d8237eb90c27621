"""What a subscriber knows of a session, gathered from its messages."""

from collections import Counter, deque
from dataclasses import dataclass, field

from stream_realign.messages import Message, Network, Quality, Status, Template, Trial

_SHOWN = 3000  # trials of each condition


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

    @property
    def quality(self) -> Quality | None:
        return self.qualities[-1] if self.qualities else None


@dataclass
class SessionView:
    """The latest status, and each condition in the order in which it was first heard of."""

    status: Status | None = None
    conditions: dict[str, ConditionView] = field(default_factory=dict)

    def take(self, message: Message) -> None:
        if isinstance(message, Status):
            self.status = message
        if not isinstance(message, Trial | Template | Quality | Network):
            return
        view = self.conditions.setdefault(message.condition, ConditionView(message.condition))
        view.changes += 1
        match message:
            case Trial():
                view.trials.append(message)
                view.counts[message.status] += 1
            case Template():
                view.template = message
            case Network():
                view.network = message
            case Quality():
                if view.quality and message.trials < view.quality.trials:  # it was reset
                    view.qualities.clear()
                view.qualities.append(message)
