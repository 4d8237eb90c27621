"""The last good state of the model: when it is saved, and going back to it after a fault."""

import math
import time

from stream_realign._adapters.files.session_log import Entry
from stream_realign._core.engine import Engine
from stream_realign._core.state import State
from stream_realign._errors import internal_error
from stream_realign._service.live.recorder import Recorder

_SAVE_WITHIN = 4.0  # seconds from learning a trial, which leaves one for the disk
_SHARE = 0.02  # of the time, at most, goes on keeping states between checkpoints


class ModelKeeper:
    """Use it between trials, from whichever thread has the model."""

    def __init__(self, recorder: Recorder | None) -> None:
        self.broken = False  # going back failed too, so nothing more is learned or saved
        self._recorder = recorder
        self._engine: Engine | None = None
        self._good: State = {}
        self._save_at, self._keep_at = math.inf, 0.0  # on the monotonic clock

    def adopt(self, engine: Engine) -> None:
        """Look after this engine from now on, if it is a new one."""
        if engine is not self._engine:
            self.save()
            self._engine, self.broken = engine, False
            self._keep()

    def changed(self, engine: Engine, at_once: bool = False) -> None:
        """Note a change that went without a fault."""
        self.adopt(engine)
        now = time.monotonic()
        self._save_at = min(self._save_at, now + _SAVE_WITHIN)
        if at_once or now >= self._save_at:
            self.save()
        elif now >= self._keep_at and not self.broken:
            self._keep()

    def time_left(self) -> float | None:
        """Return the seconds until `save` is due, or None if all is saved."""
        return max(0.0, self._save_at - time.monotonic()) if self._save_at < math.inf else None

    def save(self) -> None:
        """Hand the model to the recorder, if it has changed."""
        changed, self._save_at = self._save_at < math.inf, math.inf
        if changed and self._engine and not self.broken:
            self._keep()
            if self._recorder:
                self._recorder.note(revisions_of(self._engine))
                self._recorder.checkpoint(self._good)

    def state(self, engine: Engine) -> State:
        """Return the present state, or the last good one if that cannot be trusted."""
        return self._good if self.broken and engine is self._engine else engine._state()

    def go_back(self) -> str:
        """Put the last good state in place of the present one, and say how that went."""
        assert self._engine
        processor, conditions = self._engine._processor, list(self._engine._config.conditions)
        versions = dict(processor._versions)  # subscribers have seen these
        try:
            processor.restore({n: a.copy() for n, a in self._good.items()}, conditions, True)
        except Exception as error:
            internal_error(error, "in going back to the last good model")
            self.broken = True
            if self._recorder:
                self._recorder.checkpoint(self._good)
            return "learning has stopped. The last good model is kept: restart with `run --resume`"
        processor._versions.update(versions)
        return "the model was put back to its last good state"

    def _keep(self) -> None:
        assert self._engine
        started = time.perf_counter()
        self._good = self._engine._state()
        self._keep_at = time.monotonic() + (time.perf_counter() - started) / _SHARE


def revisions_of(engine: Engine) -> list[Entry]:
    """Take the engine's final estimates, as lines for the journal."""
    return [Entry(trial=trial, final=final) for trial, final in engine._processor.take_revisions()]
