"""The running service: its sockets, its threads, its status, and the commands that it obeys."""

import threading
import time
import uuid
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec

from stream_realign._adapters.files import session_log
from stream_realign._adapters.files.checkpoints import save_snapshot
from stream_realign._adapters.files.output import create_folder
from stream_realign._adapters.lsl.outlets import LatencyOutlet
from stream_realign._adapters.zeromq.control import ControlSocket, Request
from stream_realign._adapters.zeromq.publisher import Publisher
from stream_realign._adapters.zeromq.security import SocketFactory
from stream_realign._engine.acquisition.raw_epoch import RawEpoch
from stream_realign._engine.engine import Engine
from stream_realign._engine.state import State
from stream_realign._engine.trial_processor import rejection
from stream_realign._errors import UserError
from stream_realign._model_file import load_model
from stream_realign._service import health, warm_up
from stream_realign._service.live.acquisition_loop import AcquisitionLoop
from stream_realign._service.live.connector import Connector
from stream_realign._service.live.recorder import Recorder
from stream_realign._service.live.trial_worker import TrialWorker
from stream_realign._validation import listing
from stream_realign.config import Config
from stream_realign.messages import Message, Status, Trial

_TICK = 0.05
_STATUS_EVERY = 1.0
_COMMAND_TIMEOUT = 10.0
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
            self._latencies = LatencyOutlet(config.publish.lsl) if config.publish.lsl else None
            if start.out and not start.resume:
                create_folder(start.out, config, "live")
            self.recorder = Recorder(start.out) if start.out else None
            self._sockets = stack.pop_all()
        self._jobs = ThreadPoolExecutor(2)
        self._worker = TrialWorker(self._publish, self.recorder)
        self._acquisition = AcquisitionLoop(
            config, self._publish, self._worker, self._jobs.submit, self.recorder, saved, trials
        )
        self._acquisition.frozen = start.frozen
        self._connectors = {
            "signal": self._acquisition.signal,
            "markers": self._acquisition.markers,
        }
        for raw in unfinished:
            self._publish(rejection(raw, "the service was down during the window"))

    def run(self) -> None:
        connectors = [connector for connector in self._connectors.values() if connector]
        finished = threading.Event()
        threads = [
            threading.Thread(target=self._guarded, args=(self._serve, finished), daemon=True),
            threading.Thread(target=self._guarded, args=(self._stream, connectors), daemon=True),
        ]
        try:
            for thread in threads:
                thread.start()
            while threads[1].is_alive():  # the main thread only waits, so that signals reach it
                threads[1].join(_TICK * 4)
                self._failure = self._failure or next(
                    (c.fatal for c in connectors if c.fatal), None
                )
                if self._failure:
                    self.stop.set()
        finally:
            self._worker.close()
            self._jobs.shutdown(cancel_futures=True)
            finished.set()
            threads[0].join()
            self._publish(msgspec.structs.replace(self.status(), state="stopped"))
            for connector in connectors:
                connector.close()
            self._sockets.close()
            if self.recorder:
                self.recorder.close()
        if self._failure:
            raise self._failure

    def status(self) -> Status:
        acquisition, worker, signal = self._acquisition, self._worker, self._acquisition.signal
        connectors = {role: c for role, c in self._connectors.items() if c}
        fields = acquisition.engine._status_fields() if acquisition.engine else {}
        warnings = [
            *(note for connector in connectors.values() for note in connector.warnings()),
            *fields.pop("warnings", []),
            *acquisition.notes,
            acquisition.drift.warning(),
            worker.failure,
            self.recorder and self.recorder.problem,
        ]
        if (inlet := signal.inlet) and inlet.backlog() > _BEHIND:
            warnings.append("overloaded: samples are waiting to be read; none is dropped")
        if time.monotonic() - worker.overloaded_at < 5 * _STATUS_EVERY:
            warnings.append("overloaded: refits are put off, so results may differ from `analyze`")
        if worker.unlearned:
            warnings.append(f"overloaded: {worker.unlearned} trials were scored but not learned")
        healthy = all(c.inlet and not c.silent for c in connectors.values())
        met = acquisition.engine and all(c.last for c in connectors.values())
        return Status(
            state=("running" if healthy else "stalled") if met or signal.silent else "waiting",
            streams={role: c.described() for role, c in connectors.items() if c.last},
            lag=acquisition.drift.lag,
            processing=health.percentiles("chunk", acquisition.durations.copy())
            | health.percentiles("trial", worker.durations.copy()),
            frozen=acquisition.frozen,
            warnings=[warning for warning in warnings if warning],
            control=self.control.address,
            **fields,
        )

    def _guarded(self, work: Callable[[Any], None], argument: Any) -> None:
        try:
            work(argument)
        except BaseException as error:
            self._failure = error

    def _stream(self, connectors: list[Connector]) -> None:
        warm_up.one_blas_thread()
        warm_up.compile_kernels(self._config)
        warm_up.favour_latency()
        for connector in connectors:
            connector.start()
        while not self.stop.is_set():
            self._acquisition.step()
        self._acquisition.finish()

    def _serve(self, finished: threading.Event) -> None:
        """Answer requests, greet subscribers, and publish the status each second and on change."""
        last, told = None, 0.0
        while not finished.is_set():
            acquisition = self._acquisition
            signs = (
                [(c.inlet, c.silent, c.note) for c in self._connectors.values() if c],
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
        if self._latencies and isinstance(message, Trial):
            self._latencies.push(message)
        if self._watch:
            self._watch(message)

    def _record(self, message: Message, header: bytes) -> None:
        if self.recorder:
            self.recorder.add(message, header)

    def _obey(self, request: Request) -> dict[str, Any]:
        if request.verb == "status":
            return {"status": msgspec.structs.replace(self.status(), run=self.publisher.run)}
        if request.condition not in (None, *self._config.conditions):
            known = listing(self._config.conditions)
            raise UserError(
                f"There is no condition {request.condition!r}. The conditions are {known}."
            )
        if request.verb in ("freeze", "unfreeze"):
            self._acquisition.frozen = request.verb == "freeze"
        if engine := self._acquisition.engine:
            reply = self._worker.call(lambda: self._carry_out(request, engine))
            try:
                return dict(reply.result(_COMMAND_TIMEOUT))
            except TimeoutError:
                raise UserError(
                    "The service is busy; the command is queued and will be done."
                ) from None
        if request.verb in ("save", "reset"):
            raise UserError(f"There is no model to {request.verb} yet: no signal has arrived.")
        return {}

    def _carry_out(self, request: Request, engine: Engine) -> dict[str, Any]:
        engine._processor.frozen = self._acquisition.frozen
        if request.verb == "save":
            folder = self.recorder.path if self.recorder else Path()
            return {"path": str(save_snapshot(folder, engine._state(), "saved"))}
        if request.verb == "reset":
            self._worker.emit(engine, engine._processor.reset(request.condition))
        return {}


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
