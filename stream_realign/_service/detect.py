"""The downstream detector as a process: signal from LSL, templates from ZeroMQ, `detection` out.

It is an ordinary subscriber, and a model for detectors of your own.
"""

import threading
import uuid
from collections.abc import Callable
from contextlib import closing

from stream_realign._adapters.lsl.inlets import StreamLostError
from stream_realign._adapters.zeromq.publisher import Publisher
from stream_realign._adapters.zeromq.security import SocketFactory
from stream_realign._adapters.zeromq.subscriber import Subscriber
from stream_realign._detection.detector import Detector
from stream_realign._errors import UserError
from stream_realign._service.live.connector import Connector
from stream_realign._service.warm_up import compile_kernels, one_blas_thread
from stream_realign.config import Config, Onsets
from stream_realign.messages import Message, Status, Template

_POLL = 0.02


def detect(
    config: Config,
    templates: Subscriber,
    address: str,
    false_alarms: float,
    stop: threading.Event,
    watch: Callable[[Message], None],
) -> None:
    """Detect every condition whose template has a filter, until `stop` is set."""
    if config.align is None:
        raise UserError("detect needs templates, so the config needs an `align` section.")
    one_blas_thread()
    latest: dict[str, Template] = {}
    detectors: dict[str, Detector] = {}
    reading, told = None, None
    with (
        closing(SocketFactory(config.publish)) as sockets,
        closing(Publisher(sockets, address, uuid.uuid4().hex[:12], place="--publish")) as publisher,
        closing(Connector(config.signal)) as connector,
    ):
        compile_kernels(config)
        connector.start()
        while not stop.is_set():
            if connector.fatal:
                raise connector.fatal
            while message := templates.receive(0):
                if isinstance(message, Template) and "matched_filter" in message.arrays:
                    latest[message.condition] = message
            inlet = connector.inlet
            if inlet is not reading:
                reading, detectors = inlet, {}
            if (status := _status(connector, bool(latest))) != told:
                told = status
                watch(publisher.publish(status))
            publisher.greet()
            if inlet is None:
                stop.wait(_POLL)
                continue
            try:
                samples, stamps = inlet.pull(_POLL)
            except StreamLostError:
                connector.drop(inlet)
                continue
            for condition, template in latest.items():
                detector = detectors.get(condition)
                if detector is None or not detector.accepts(template):
                    band = config.onsets or Onsets()
                    detector = Detector(
                        template, inlet.channels, inlet.stream.rate, false_alarms, band
                    )
                detectors[condition], detector.template = detector, template
                for detection in detector.push(samples, stamps):
                    watch(publisher.publish(detection))
        publisher.publish(Status(state="stopped"))


def _status(connector: Connector, has_template: bool) -> Status:
    if connector.inlet and has_template:
        return Status(state="running")
    note = "waiting for a template" if connector.inlet else connector.note
    return Status(state="waiting", warnings=[note] if note else [])
