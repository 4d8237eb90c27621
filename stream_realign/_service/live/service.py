"""The running service: its sockets, its threads, its status, and the commands that it obeys."""

import threading
import time
import uuid
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Literal

import msgspec

from stream_realign._adapters.files import session_log
from stream_realign._adapters.files.checkpoints import save_snapshot
from stream_realign._adapters.files.output import create_folder
from stream_realign._adapters.lsl.outlets import EventOutlets
from stream_realign._adapters.zeromq.control import ControlSocket, Reply, Request
from stream_realign._adapters.zeromq.publisher import Publisher
from stream_realign._adapters.zeromq.security import SocketFactory
from stream_realign._base.raw_epoch import RawEpoch
from stream_realign._base.state import State
from stream_realign._compile_progress import CompileProgress
from stream_realign._core.analyses import without_estimates
from stream_realign._core.migrations import load_model
from stream_realign._core.pipeline import Pipeline
from stream_realign._core.settings import require_condition
from stream_realign._errors import UserError
from stream_realign._service import health, warm_up
from stream_realign._service.live.acquisition_loop import AcquisitionLoop
from stream_realign._service.live.connector import stream_status
from stream_realign._service.live.recorder import Recorder
from stream_realign._service.live.trial_worker import TrialWorker
from stream_realign.config import Config
from stream_realign.messages import Message, Status

_TICK = 0.05
_STATUS_EVERY = 1.0
_BEHIND = 1.0  # seconds of samples waiting in the inlet


@dataclass(frozen=True)
class Start:
    """Where a session writes, and what it starts from."""

    out: Path | None = None
    resume: bool = False  # carry on in `out`
    model: Path | None = None
    frozen: bool = False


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
        self._config, self._watch = config, watch
        self._failure: BaseException | None = None
        saved, unfinished, trials = _starting_point(start)
        with ExitStack() as stack:
            factory = SocketFactory(config.publish)
            stack.callback(factory.close)
            self.publisher = Publisher(
                factory, config.publish.address, uuid.uuid4().hex[:12], self._record
            )
            stack.callback(self.publisher.close)
            self.control = ControlSocket(
                factory, config.publish.control, self.publisher, self._obey
            )
            stack.callback(self.control.close)
            self._outlets = EventOutlets(config.publish.lsl, _event_topics(config))
            if start.out and not start.resume:
                create_folder(start.out, config, "live", start.model)
            self.recorder = Recorder(start.out) if start.out else None
            self._sockets = stack.pop_all()
        self._jobs = ThreadPoolExecutor(2)
        self._worker = TrialWorker(self._publish, self.recorder)
        self._acquisition = AcquisitionLoop(
            config, self._publish, self._worker, self._jobs.submit, self.recorder, saved, trials
        )
        self._acquisition.frozen = start.frozen
        for status in session_log.read_messages(start.out, ["status"]) if start.out else ():
            assert isinstance(status, Status)  # a resumed session goes on as it was
            self._acquisition.frozen = start.frozen or status.frozen
            self._acquisition.signal.earlier |= status.streams.get("signal", {})
        self._compiling = CompileProgress()
        for raw in unfinished:
            for message in without_estimates(config, raw, "the service was down during the window"):
                self._publish(message)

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
            self._jobs.shutdown(cancel_futures=True)
            finished.set()
            threads[0].join()
            self._publish(msgspec.structs.replace(self.status(), state="stopped"))
            signal.close()
            if self._acquisition.markers:
                self._acquisition.markers.close()
            self._sockets.close()
            if self.recorder:
                self.recorder.close()
        if self._failure:
            raise self._failure

    def status(self) -> Status:
        acquisition, worker = self._acquisition, self._worker
        signal, markers = acquisition.signal, acquisition.markers
        fields = acquisition.engine.status_fields() if acquisition.engine else {}
        warnings = [
            self._compiling.note,
            *signal.warnings(),
            *(markers.warnings() if markers and signal.discovery.watch else ()),
            *fields.pop("warnings", []),
            *acquisition.notes,
            acquisition.drift.warning(),
            worker.faults.warning,
            self.control.failure,
            self.recorder and self.recorder.problem,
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
            frozen=acquisition.frozen,
            warnings=[warning for warning in warnings if warning],
            control=self.control.address,
            **fields,
        )

    def _state(self) -> Literal["waiting", "running", "stalled"]:
        signal, markers = self._acquisition.signal, self._acquisition.markers
        if signal.silent:
            return "stalled"
        if not self._acquisition.engine or (markers and not markers.last):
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
            warm_up.compile_kernels(self._config)
        warm_up.favour_latency()
        self._acquisition.connect()
        while not self.stop.is_set():
            self._acquisition.step()
        self._acquisition.finish()

    def _serve(self, finished: threading.Event) -> None:
        """Answer requests, greet subscribers, and publish the status each second and on change."""
        last, told = None, 0.0
        while not finished.is_set():
            acquisition = self._acquisition
            signs = (
                self._state(),
                acquisition.signal.note,
                acquisition.markers and len(acquisition.markers.connected),
                acquisition.frozen,
                acquisition.engine,
            )
            if signs != last or time.monotonic() - told >= _STATUS_EVERY:
                last, told = signs, time.monotonic()
                self._publish(self.status())
            self.publisher.greet()
            self.control.serve(_TICK)

    def _publish(self, message: Message) -> None:
        message = self.publisher.publish(message)
        self._outlets.push(message)
        if self._watch:
            self._watch(message)

    def _record(self, message: Message, header: bytes) -> None:
        if self.recorder:
            self.recorder.add(message, header)

    def _obey(self, request: Request) -> Reply | Future[Reply]:
        if request.verb == "status":
            return {"status": msgspec.structs.replace(self.status(), run=self.publisher.run)}
        require_condition(self._config, request.condition)
        if request.verb in ("freeze", "unfreeze"):
            self._acquisition.frozen = request.verb == "freeze"
        if engine := self._acquisition.engine:
            return self._worker.call(partial(self._carry_out, request, engine), awaited=True)
        if request.verb in ("save", "reset"):
            raise UserError(f"There is no model to {request.verb} yet: no signal has arrived.")
        return {}

    def _carry_out(self, request: Request, engine: Pipeline) -> Reply:
        if request.verb in ("freeze", "unfreeze"):
            engine.analyses.set_frozen(request.verb == "freeze")
        if request.verb == "save":
            folder = self.recorder.path if self.recorder else Path()
            return {"path": str(save_snapshot(folder, engine.state(), "saved"))}
        if request.verb == "reset":
            self._worker.emit(engine, engine.reset(request.condition))
        return {}


def _event_topics(config: Config) -> list[str]:
    early = config.align and config.align.early
    sent = {"trial": True, "early": early, "score": config.classify, "onset": config.onsets}
    return [topic for topic in sent if sent[topic]]


def _starting_point(start: Start) -> tuple[tuple[State, bool] | None, list[RawEpoch], int]:
    """Return the saved model, the trials that a crash left open, and the last trial's number."""
    saved = (load_model(start.model), False) if start.model else None
    if not (start.resume and start.out):
        return saved, [], 0
    session_log.read_about(start.out)
    if (start.out / session_log.MODEL).exists():
        saved = load_model(start.out), True
    told = {trial.trial for trial in session_log.read_trials(start.out)}
    journal = session_log.read_journal(start.out)
    unfinished = {
        e.trial: RawEpoch(e.trial, *e.marker) for e in journal if e.marker and e.trial not in told
    }
    return saved, list(unfinished.values()), max([0, *told, *unfinished])
