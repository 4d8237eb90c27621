"""The running service: its sockets, its threads, its status, and the commands that it obeys."""

import threading
import time
import uuid
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import ExitStack
from functools import partial
from typing import Literal

import msgspec

from stream_realign._adapters.arrivals import Configured, Started, UnixClock
from stream_realign._adapters.files import session_log
from stream_realign._adapters.files.config_file import dump_config, plain_config
from stream_realign._adapters.files.output import sole_use_of
from stream_realign._adapters.lsl.library import lsl
from stream_realign._adapters.zeromq.control import ControlSocket, Reply, Request
from stream_realign._adapters.zeromq.publisher import Publisher
from stream_realign._adapters.zeromq.security import SocketFactory
from stream_realign._adapters.zeromq.wire import encode
from stream_realign._commands import Command
from stream_realign._compile_progress import CompileProgress
from stream_realign._core.analyses import without_estimates
from stream_realign._core.settings import parse_config, require_condition
from stream_realign._errors import UserError
from stream_realign._latency.kept import EpochStore
from stream_realign._service import health, warm_up
from stream_realign._service.live.acquisition_loop import AcquisitionLoop
from stream_realign._service.live.connector import stream_status
from stream_realign._service.live.marker_streams import MarkerStreams
from stream_realign._service.live.opening import (
    Start,
    create_session_folder,
    new_session,
    resumed_session,
)
from stream_realign._service.live.outbox import Outbox
from stream_realign._service.live.recorder import Recorder
from stream_realign._service.live.session import WAS_DOWN, Session
from stream_realign._service.live.settings_change import SettingsChange
from stream_realign._service.live.trial_worker import TrialWorker
from stream_realign._validation import listing
from stream_realign.config import Config
from stream_realign.messages import Message, Status

_TICK = 0.05
_STATUS_EVERY = 1.0
_BEHIND = 1.0  # seconds of samples waiting in the inlet


class Service:
    """Binds its sockets when built; `run` serves until `stop` is set, then completes the output."""

    def __init__(
        self,
        config: Config,
        start: Start,
        stop: threading.Event,
        watch: Callable[[Message], None] | None = None,
    ) -> None:
        self.stop = stop
        self.recorder: Recorder | None = None
        self._only_detects = bool(start.given)
        self._control: ControlSocket | None = None
        self._failure: BaseException | None = None
        self._compiling = CompileProgress()
        run = uuid.uuid4().hex[:12]
        with ExitStack() as stack:
            if start.out and start.resume:
                stack.enter_context(sole_use_of(start.out))
            opening = (resumed_session if start.resume else new_session)(config, start, run)
            factory = SocketFactory(config.publish)
            stack.callback(factory.close)
            place = "--publish" if start.given else "publish.address"
            self.publisher = Publisher(factory, config.publish.address, run, self._record, place)
            stack.callback(self.publisher.close)
            if not start.given:
                self._control = ControlSocket(
                    factory, config.publish.control, self.publisher, self._obey
                )
                stack.callback(self._control.close)
            if start.out and not start.resume:
                create_session_folder(start.out, start, opening)
                stack.enter_context(sole_use_of(start.out))
            if start.out:
                self.recorder = Recorder(start.out, opening.records)
                stack.callback(self.recorder.close)

            self._session_id = next(each.run for each in opening.runs if each.run)
            self._outbox = Outbox(
                opening.config,
                self.publisher,
                self.recorder,
                self._session_id,
                watch,
                self._only_detects,
            )
            self._worker = TrialWorker(self._outbox.publish, self.recorder)
            epochs = self.recorder.epochs if self.recorder else EpochStore()
            session = Session(opening.config, opening.beginning, epochs, self._worker)
            shared = opening, self._outbox, self._worker, self.recorder
            self._acquisition = AcquisitionLoop(session, *shared)
            self._change = SettingsChange(self._acquisition, *shared)
            self._opening = opening
            self._begin(start)
            with ExitStack() as unless_accepted:
                unless_accepted.callback(self._worker.close)
                if opening.to_apply:
                    self._change.ask(opening.to_apply).result()
                unless_accepted.pop_all()
            self._resources = stack.pop_all()

    @property
    def control(self) -> ControlSocket:
        assert self._control
        return self._control

    def run(self) -> None:
        signal, finished = self._acquisition.signal, threading.Event()
        threads = [
            threading.Thread(target=self._guarded, args=(work,), name=name, daemon=True)
            for name, work in (
                ("control", partial(self._serve, finished)),
                ("samples", self._stream),
            )
        ]
        try:
            for thread in threads:
                thread.start()
            while threads[1].is_alive():  # the main thread only waits, so that signals reach it
                threads[1].join(_TICK * 4)
                self._failure = self._failure or signal.fatal
                if self._failure:
                    self.stop.set()
                if self.stop.is_set():
                    self._worker.hurry()
        finally:
            signal.stop()
            self._worker.close()
            if self._change.progress is not None:
                self._change.cancel()
            finished.set()
            threads[0].join()
            self._outbox.publish(msgspec.structs.replace(self.status(), state="stopped"))
            signal.close()
            self._acquisition.markers.close()
            self._resources.close()
        if self._failure:
            raise self._failure

    def status(self) -> Status:
        acquisition, worker = self._acquisition, self._worker
        session, recorder = acquisition.session, self.recorder
        signal, markers = acquisition.signal, self._marker_streams()
        fields = session.engine.status_fields() if session.engine else session.standing._asdict()
        warnings = [
            self._compiling.note,
            *signal.warnings(),
            *(markers.warnings() if markers and signal.discovery.watch else ()),
            *fields.pop("warnings", []),
            *session.warnings(),
            *self._opening.warnings,
            self._change.warning,
            acquisition.drift.warning(),
            worker.faults.warning,
            self._control and self._control.failure,
            f"waiting for a template of {listing(session.config.conditions)}"
            * self._lacks_templates(),
            *(recorder.warnings() if recorder else ()),
        ]
        if (inlet := signal.inlet) and inlet.backlog() > _BEHIND:
            warnings.append("overloaded: samples are waiting to be read; none is dropped")
        if time.monotonic() - worker.overloaded_at < 5 * _STATUS_EVERY:
            warnings.append("overloaded: refits are put off, so results may differ from `analyze`")
        if worker.unlearned:
            warnings.append(f"overloaded: {worker.unlearned} trials were scored but not learned")
        last = signal.last
        streams = {"signal": stream_status(last, signal.inlet is not None)} if last else {}
        return Status(
            state=self._state(),
            streams=streams | (markers.described() if markers else {}),
            lag=acquisition.drift.lag,
            processing=health.percentiles("chunk", acquisition.durations.copy())
            | health.percentiles("trial", worker.durations.copy()),
            recording=bool(recorder and recorder.recording),
            disk_lasts=recorder.disk_lasts if recorder else None,
            session=self._session_id,
            settings=self._change.settings,
            catching_up=self._change.progress,
            warnings=[warning for warning in warnings if warning],
            control=self._control.address if self._control else None,
            **fields,
        )

    def _begin(self, start: Start) -> None:
        """Note this run in the folder and the recording, and settle what a crash left open."""
        opening = self._opening
        run = opening.runs[-1]
        now = lsl().local_clock()
        plain = plain_config(opening.config)
        self._acquisition.take(Started(now, run.run, run.shift, run.down))
        self._acquisition.take(UnixClock(now, run.unix))
        self._acquisition.take(Configured(now, plain))
        if not (start.resume and self.recorder):
            return
        if start.frozen:
            self._acquisition.take(Command(now, "freeze"))
        self.recorder.amend(runs=opening.runs, config=plain, recorded=opening.recorded)
        folder = self.recorder.path
        if not opening.to_apply and session_log.config_differs(folder, opening.config):
            (folder / session_log.CONFIG).write_text(dump_config(plain), encoding="utf-8")
        for raw in opening.unfinished:
            for message in without_estimates(opening.config, raw, WAS_DOWN):
                self._outbox.publish(message)

    def _marker_streams(self) -> MarkerStreams | None:
        from_a_channel = self._acquisition.session.config.markers.channel is not None
        return None if from_a_channel or self._only_detects else self._acquisition.markers

    def _lacks_templates(self) -> bool:
        given = self._opening.beginning.given
        templates = list(given.latest.values()) if given else []
        return bool(given) and not any("matched_filter" in each.arrays for each in templates)

    def _state(self) -> Literal["waiting", "running", "stalled"]:
        signal, markers = self._acquisition.signal, self._marker_streams()
        if signal.silent:
            return "stalled"
        if not (signal.last and self._acquisition.session.engine) or (markers and not markers.last):
            return "waiting"
        if self._lacks_templates():
            return "waiting"
        return "running" if signal.inlet and (not markers or markers.connected) else "stalled"

    def _guarded(self, work: Callable[[], None]) -> None:
        try:
            work()
        except BaseException as error:
            self._failure = error

    def _stream(self) -> None:
        self._acquisition.signal.discovery.start()
        warm_up.one_blas_thread()
        with self._compiling:
            warm_up.compile_kernels(self._opening.config)
        warm_up.favour_latency()
        self._acquisition.connect(with_markers=not self._only_detects)
        while not self.stop.is_set():
            chunk = self._acquisition.next_chunk()
            self._change.take_over_if_ready()
            self._acquisition.step(chunk)
        self._acquisition.drain()
        self._change.finish()
        if self.recorder:
            self.recorder.written()  # the epochs of new settings are then in their place
        self._acquisition.finish()

    def _serve(self, finished: threading.Event) -> None:
        """Answer requests, greet subscribers, and publish the status each second and on change."""
        last, told = None, 0.0
        while not finished.is_set():
            acquisition = self._acquisition
            signs = (
                self._state(),
                acquisition.signal.note,
                len(acquisition.markers.connected),
                acquisition.session.standing,
                acquisition.session.engine,
                self._change.settings,
                self._change.progress is None,
            )
            if signs != last or time.monotonic() - told >= _STATUS_EVERY:
                last, told = signs, time.monotonic()
                self._outbox.publish(self.status())
            self.publisher.greet()
            if self._control:
                self._control.serve(_TICK)
            else:
                finished.wait(_TICK)

    def _record(self, message: Message, header: bytes) -> None:
        if self.recorder:
            self.recorder.add(message, header)

    def _obey(self, request: Request) -> Reply | Future[Reply]:
        if request.verb == "status":
            return {"status": msgspec.structs.replace(self.status(), run=self.publisher.run)}
        if request.verb == "config":
            return {"config": plain_config(self._change.latest)}
        if self.stop.is_set() and request.verb != "save":
            raise UserError("The service is stopping, and takes no more commands.")
        session = self._acquisition.session
        require_condition(session.config, request.condition)
        if request.verb == "trials":
            return self._change.aside(self._course)
        if request.verb == "configure":
            return self._change.ask(parse_config(request.config))
        engine = session.engine
        if request.verb in ("save", "reset") and not engine:
            raise UserError(f"There is no model to {request.verb} yet: no signal has arrived.")
        assert request.verb != "fetch"  # the socket answers that itself
        if request.verb == "save":
            return self._worker.call(self._save, awaited=True)
        return self._acquisition.request(request.verb, request.condition)

    def _course(self) -> Reply:
        if not self.recorder:
            return {"messages": []}
        self.recorder.written()
        course = session_log.read_course(self.recorder.path)
        return {"messages": [msgspec.Raw(encode(message)[1]) for message in course]}

    def _save(self) -> Reply:
        engine = self._acquisition.session.engine
        assert engine
        return {"path": str(self._worker.save_as(engine.state(), "saved"))}
