"""The downstream detector: templates from the service or a model, a signal from LSL or a file.

Live, it is an ordinary subscriber, and a model for detectors of your own.
"""

import math
import threading
import uuid
from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path

from stream_realign._adapters.arrivals import on_the_local_clock
from stream_realign._adapters.lsl.inlets import StreamLostError
from stream_realign._adapters.lsl.library import unix_offset
from stream_realign._adapters.lsl.outlets import EventOutlets
from stream_realign._adapters.zeromq.publisher import Publisher
from stream_realign._adapters.zeromq.security import SocketFactory
from stream_realign._adapters.zeromq.subscriber import Subscriber
from stream_realign._arrays import Array
from stream_realign._base.state import from_array, part
from stream_realign._core.migrations import load_model
from stream_realign._core.pipeline import POOLED, Pipeline
from stream_realign._detection.detector import Detector
from stream_realign._errors import UserError
from stream_realign._recording import Recording
from stream_realign._service.live.connector import Connector
from stream_realign._service.warm_up import compile_kernels, one_blas_thread
from stream_realign._validation import listing
from stream_realign.config import Config, Onsets
from stream_realign.messages import Detection, Message, Status, Template

_POLL = 0.02
_CHUNK = 10.0  # seconds of a file


class Detectors:
    """A detector for each condition whose template has a filter."""

    def __init__(self, band: Onsets | None, false_alarms: float) -> None:
        self.templates: dict[str, Template] = {}
        self._band, self._false_alarms = band or Onsets(), false_alarms
        self._running: dict[str, Detector] = {}

    @classmethod
    def of_model(cls, path: Path, config: Config, false_alarms: float) -> "Detectors":
        """Take the templates of a saved model. An envelope is made as it was then."""
        fit = from_array((state := load_model(path))["about"])["fit"]
        if part(POOLED, state):
            raise UserError(
                f"{path} is a pool, which knows nothing of this signal's noise. Run a session "
                "with it as --model, and give detect that session's model."
            )
        if not fit["align"]:
            raise UserError(
                f"{path} has no templates, since its config had no `align` section. Add one, with "
                "`feature: envelope` for high gamma, and calibrate again."
            )
        engine = Pipeline.saved_as(state, same_session=True)
        detectors = cls(engine.config.onsets, false_alarms)
        for message in engine.analyses.announce():
            if isinstance(message, Template) and message.condition in config.conditions:
                detectors.take(message)
        if not detectors.templates:
            raise UserError(
                f"{path} has no calibrated template for {listing(config.conditions)}. Its "
                f"conditions are {listing(from_array(state['about'])['conditions'])}, and each "
                "needs some trials."
            )
        return detectors

    def take(self, message: Message) -> None:
        if isinstance(message, Template) and "matched_filter" in message.arrays:
            self.templates[message.condition] = message

    def restart(self) -> None:
        """Begin with another signal."""
        self._running = {}

    def push(
        self, names: list[str], rate: float, samples: Array, stamps: Array
    ) -> Iterator[Detection]:
        for condition, template in self.templates.items():
            detector = self._running.get(condition)
            if detector is None or not detector.accepts(template):
                detector = Detector(template, names, rate, self._false_alarms, self._band)
            self._running[condition], detector.template = detector, template
            yield from detector.push(samples, stamps)


def search(
    recording: Recording,
    detectors: Detectors,
    stop: threading.Event,
    advance: Callable[[int], None],
) -> list[Detection]:
    """Return the detections in a recording, as far as it came before `stop` was set."""
    one_blas_thread()
    found, size = list[Detection](), math.ceil(_CHUNK * recording.rate)
    for first in range(0, len(recording.stamps), size):
        samples, stamps = (a[first : first + size] for a in (recording.samples, recording.stamps))
        found += detectors.push(recording.channels, recording.rate, samples, stamps)
        advance(len(stamps))
        if stop.is_set():
            break
    return sorted(found, key=lambda detection: detection.time)


def detect(
    config: Config,
    detectors: Detectors,
    service: Subscriber | None,
    address: str,
    stop: threading.Event,
    watch: Callable[[Message], None],
) -> None:
    """Search the live signal until `stop` is set, with the latest templates of any `service`."""
    if service and config.align is None:
        raise UserError("detect needs templates, so the config needs an `align` section.")
    one_blas_thread()
    reading, told = None, None
    with (
        closing(SocketFactory(config.publish)) as sockets,
        closing(Publisher(sockets, address, uuid.uuid4().hex[:12], place="--publish")) as publisher,
        closing(Connector(config.signal)) as connector,
    ):
        outlets = EventOutlets(config.publish.lsl, ["detection"], publisher.run)
        unix = unix_offset()
        compile_kernels(config)
        connector.start()
        while not stop.is_set():
            if connector.fatal:
                raise connector.fatal
            while service and (message := service.receive(0)):
                detectors.take(message)
            if (inlet := connector.inlet) is not reading:
                reading = inlet
                detectors.restart()
            if (status := _status(connector, bool(detectors.templates))) != told:
                told = status
                watch(publisher.publish(status))
            publisher.greet()
            if inlet is None:
                stop.wait(_POLL)
                continue
            try:
                chunk = inlet.pull(_POLL)
            except StreamLostError:
                connector.drop(inlet)
                continue
            stamps = on_the_local_clock(chunk.stamps, config.signal, chunk.offset, unix)
            for detection in detectors.push(
                inlet.channels, inlet.stream.rate, chunk.values, stamps
            ):
                outlets.push(published := publisher.publish(detection))
                watch(published)
        publisher.publish(Status(state="stopped"))


def _status(connector: Connector, has_template: bool) -> Status:
    if connector.inlet and has_template:
        return Status(state="running")
    note = "waiting for a template" if connector.inlet else connector.note
    return Status(state="waiting", warnings=[note] if note else [])
