"""Where the service's messages go: to subscribers, to LSL, into the folder and onto the screen."""

from collections import deque
from collections.abc import Callable, Collection, Iterable

from msgspec.structs import replace

from stream_realign._adapters.lsl.outlets import EventOutlets
from stream_realign._adapters.zeromq.publisher import Publisher
from stream_realign._adapters.zeromq.wire import encode
from stream_realign._limits import MAX_MARKER_RATE
from stream_realign._service.live.recorder import Recorder
from stream_realign.config import Config
from stream_realign.messages import Early, Message, Score, Trial

_Key = tuple[str, float]  # a topic, and a `moment`


class Outbox:
    """Any thread may `publish`. When new settings take over, each marker is still told of once."""

    def __init__(
        self,
        config: Config,
        publisher: Publisher,
        recorder: Recorder | None,
        session: str,
        watch: Callable[[Message], None] | None,
        only_detects: bool = False,
    ) -> None:
        self._config = config
        self._publisher = publisher
        self._recorder = recorder
        self._watch = watch
        topics = ["detection"] if only_detects else _event_topics(config)
        self._outlets = EventOutlets(config.publish.lsl, topics, session)
        self._told: deque[_Key] = deque(maxlen=30 * MAX_MARKER_RATE)
        self._settled: set[_Key] = set()  # by the settings before the present ones

    def publish(self, message: Message) -> None:
        if isinstance(message, Trial | Early | Score):
            key = message.topic, moment(message.time, self._config)
            if key in self._settled:
                return self._log_unpublished(message)
            self._told.append(key)
        return self._pass_on(self._publisher.publish(message))

    def prepare_for(self, config: Config) -> None:
        self._outlets.offer(_event_topics(config))

    def has_told(self, when: float) -> bool:
        """Return whether the marker at this `moment` has had its `trial`."""
        return ("trial", when) in self._told

    def change_to(
        self, config: Config, open_markers: Collection[float], made: Iterable[Trial | Early | Score]
    ) -> None:
        """Publish what new settings have already `made` of the markers that the old still owed.

        `open_markers` are the moments of those that either settings have yet to cut.
        """
        self._config = config
        self._settled = {key for key in self._told if key[1] in open_markers}
        for message in made:
            key = message.topic, moment(message.time, config)
            if key not in self._settled:
                self._told.append(key)
                self.announce(message)

    def announce(self, message: Message) -> None:
        """Publish a message that changes nothing in the folder's results."""
        sent = self._publisher.publish(message, copy=False)
        if self._recorder:
            self._recorder.add(sent, encode(sent)[1], is_new=False)
        self._pass_on(sent)

    def _pass_on(self, message: Message) -> None:
        self._outlets.push(message)
        if self._watch:
            self._watch(message)

    def _log_unpublished(self, message: Message) -> None:
        if self._recorder:
            message = replace(message, run=self._publisher.run)
            self._recorder.add(message, encode(message)[1], published=False)


def moment(time: float, config: Config) -> float:
    """Return a marker's time in a form that is the same whatever the settings."""
    return round(time - config.markers.offset, 4)


def _event_topics(config: Config) -> list[str]:
    early = config.align and config.align.early
    sent = {"trial": True, "early": early, "score": config.classify, "onset": config.onsets}
    return [topic for topic, wanted in (sent | {"detection": config.detect}).items() if wanted]
