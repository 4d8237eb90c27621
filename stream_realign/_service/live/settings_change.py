"""Changing the settings of a running session: asking for it, and the moment at which it happens."""

import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any

from msgspec.structs import replace

from stream_realign._adapters.arrivals import Configured, is_among
from stream_realign._adapters.files.config_file import plain_config
from stream_realign._adapters.lsl.discovery import fitting
from stream_realign._adapters.lsl.library import lsl
from stream_realign._adapters.streams import bullets, is_named
from stream_realign._adapters.zeromq.wire import subject
from stream_realign._base.raw_epoch import RawEpoch
from stream_realign._core.analyses import without_estimates
from stream_realign._errors import UserError
from stream_realign._latency.kept import EpochStore
from stream_realign._service.live.acquisition_loop import AcquisitionLoop
from stream_realign._service.live.catch_up import CatchUp, require_suited
from stream_realign._service.live.opening import NO_RECORDING, Opening
from stream_realign._service.live.outbox import Outbox, moment
from stream_realign._service.live.recorder import Recorder
from stream_realign._service.live.session import Session
from stream_realign._service.live.trial_worker import TrialWorker
from stream_realign.config import Config
from stream_realign.messages import Contrast, Early, Message, Network, Quality, Template, Trial

_PATIENCE = 2.0  # seconds for the disk to take the latest markers, before settings are checked


class SettingsChange:
    """`ask` is for the thread of the commands. The other methods are for that of the samples."""

    def __init__(
        self,
        loop: AcquisitionLoop,
        opening: Opening,
        outbox: Outbox,
        worker: TrialWorker,
        recorder: Recorder | None,
    ) -> None:
        self.settings = recorder.about.settings if recorder else 1  # the number of the present ones
        self._catch_up: CatchUp | None = None
        self._asking = ThreadPoolExecutor(1)
        self._loop = loop
        self._opening = opening
        self._outbox = outbox
        self._worker = worker
        self._recorder = recorder

    @property
    def progress(self) -> float | None:
        catch_up = self._catch_up
        return catch_up.progress if catch_up and not catch_up.problem else None

    @property
    def warning(self) -> str | None:
        catch_up = self._catch_up
        if catch_up and catch_up.problem:
            return f"the new settings were given up, and the old ones hold: {catch_up.problem}"
        return None

    @property
    def latest(self) -> Config:
        """The settings that were last accepted."""
        catch_up = self._catch_up
        return catch_up.config if catch_up and not catch_up.problem else self._loop.session.config

    def aside(self, read: Callable[[], dict[str, Any]]) -> Future[dict[str, Any]]:
        """Read the folder on the thread that checks new settings, so that no command waits."""
        return self._asking.submit(read)

    def ask(self, config: Config) -> Future[dict[str, Any]]:
        """Begin to apply settings, in place of any that have not yet caught up."""
        recorder = self._recorder
        if not (recorder and recorder.recording and self._opening.recorded == "wholly"):
            raise UserError(NO_RECORDING)
        session = self._loop.session
        config = replace(config, publish=session.config.publish)
        self._require_streams(config, session.config)
        return self._asking.submit(self._begin, config, recorder, session.trials > 0)

    def cancel(self) -> None:
        with self._worker.undisturbed():
            catch_up = self._catch_up
            self._catch_up = None
        if catch_up:
            catch_up.cancel()

    def take_over_if_ready(self) -> None:
        if catch_up := self._catch_up:
            with catch_up.level() as is_level, self._worker.undisturbed() as is_idle:
                if is_level and is_idle and catch_up is self._catch_up:
                    self._take_over(catch_up)

    def finish(self) -> None:
        """Wait for settings that were asked for, unless the disk keeps them from catching up."""
        self._asking.shutdown()
        while self.progress is not None and self._recorder and not self._recorder.problem:
            self.take_over_if_ready()
            time.sleep(0.01)
        if self.progress is not None:
            self.cancel()

    def _begin(self, config: Config, recorder: Recorder, has_trials: bool) -> dict[str, Any]:
        """Settings that are refused leave alone any that are catching up."""
        assert recorder.recording
        beginning = self._opening.from_the_start
        wait([recorder.recording.written()], _PATIENCE)
        trial_run = Session(config, beginning, EpochStore(), self._worker)
        kept = require_suited(trial_run, recorder.recording.file.path, has_trials)
        self.cancel()
        self._outbox.prepare_for(config)
        self._catch_up = CatchUp(config, beginning, recorder, has_trials, kept)
        return {}

    def _require_streams(self, config: Config, present: Config) -> None:
        inlet = self._loop.signal.last
        if inlet and not is_among(inlet.source, config.signal):
            raise UserError(
                f"`signal` does not fit the stream that is read:{bullets([inlet.stream])}\n"
                "To change to another, stop the service, and give that config to `run --resume`."
            )
        visible = self._loop.signal.discovery.visible
        new, old = config.markers, present.markers
        is_renamed = (new.name, new.type, new.source_id) != (old.name, old.type, old.source_id)
        if is_renamed and is_named(new) and not fitting(visible, new, "markers"):
            streams = [seen.stream for seen in visible if not seen.stream.is_ours]
            raise UserError(f"No stream fits `markers`. The visible ones are:{bullets(streams)}")

    def _take_over(self, catch_up: CatchUp) -> None:
        assert self._recorder
        loop = self._loop
        old, new = loop.session, catch_up.session
        catch_up.release()
        self._catch_up = None
        new.worker = self._worker
        loop.session = new
        loop.signal.wanted = new.config.signal
        loop.markers.configure(new.config)
        self._recorder.take_over(catch_up.folder)
        self.settings += 1

        owed = {moment(raw.time, old.config): raw for raw in old.open_markers()}
        uncut = {moment(raw.time, new.config): raw for raw in new.open_markers()}
        made = [each for each in catch_up.latest if moment(each.time, new.config) in owed]
        known = {*uncut, *(moment(each.time, new.config) for each in made)}
        dropped = [raw for when, raw in owed.items() if when not in known]
        for raw in dropped:
            for message in without_estimates(old.config, raw, "the new settings do not use it"):
                self._outbox.announce(message)

        to_come = [raw.trial for when, raw in uncut.items() if not self._outbox.has_told(when)]
        to_come += [message.trial for message in made if isinstance(message, Trial)]
        more = _numbers_to_skip(old, new, dropped, to_come)
        made = [
            replace(m, trial=m.trial + more) if isinstance(m, Trial | Early) else m for m in made
        ]
        self._outbox.change_to(new.config, {*owed, *uncut}, made)
        for message in (*_withdrawn(old, catch_up), *catch_up.summaries.values()):
            self._outbox.announce(message)
        if engine := new.engine:
            engine.intake.epocher.is_wanted = None  # the models now belong to another thread
            engine.intake.epocher.renumber(more)
            engine.intake.markers.trials += more
            self._worker.emit(engine, [])
            self._worker.call(lambda: None)  # so that it saves the new model

        numbers = [raw.trial for raw in new.open_markers() if raw.trial]
        loop.journalled = min(numbers, default=new.trials + 1) - 1
        loop.take(Configured(lsl().local_clock(), plain_config(new.config)))


def _numbers_to_skip(
    old: Session, new: Session, dropped: list[RawEpoch], to_come: list[int]
) -> int:
    """Settings that make fewer trials must not give out numbers again that have been published."""
    owed = [raw.trial for raw in old.open_markers() if raw.trial]
    unpublished = max([min(owed, default=old.trials + 1), *(raw.trial + 1 for raw in dropped)])
    return max(unpublished - min(filter(None, to_come), default=new.trials + 1), 0)


def _withdrawn(old: Session, catch_up: CatchUp) -> list[Message]:
    """Return empty summaries, as after a reset, for all that the new settings say nothing of."""
    config = old.config
    empty: list[Message] = []
    for name in config.conditions if old.engine else ():
        empty.append(Template(condition=name, version=0, trials=0, channels=[]))
        if config.align:
            empty.append(Quality(condition=name, trials=0, method=config.align.method))
        if config.onsets:
            empty.append(Network(condition=name, trials=0))
    for pair in config.align.contrasts if config.align else ():
        assert config.align
        empty += [Contrast(conditions=pair, component=name) for name in config.align.components]
    return [message for message in empty if subject(message) not in catch_up.summaries]
