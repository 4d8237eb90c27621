"""The command `detect`: the engine with nothing to learn, on a model's templates or a service's."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from msgspec.structs import replace

from stream_realign._acquisition.channels.selection import ModelChannels, named_channels
from stream_realign._adapters.zeromq.subscriber import Subscriber
from stream_realign._base.state import from_array, part
from stream_realign._core.migrations import load_model
from stream_realign._core.pipeline import POOLED, Pipeline, model_channels
from stream_realign._core.playback import play
from stream_realign._detection.detector import GivenTemplates
from stream_realign._errors import UserError
from stream_realign._recording import Recording
from stream_realign._service.warm_up import one_blas_thread
from stream_realign._validation import listing
from stream_realign.config import Config, Detect, Markers
from stream_realign.messages import Detection, Template

_POLL = 0.1  # seconds


def only_detecting(
    config: Config, model: Path | None, false_alarms: float | None
) -> tuple[Config, GivenTemplates]:
    """Return the settings without markers and other analyses, and the templates of any `model`.

    With a model, the signal is prepared as it was in its calibration.
    """
    align = config.align
    triggers = named_channels(config.markers)
    by_name = ModelChannels(left_out=[each for each in triggers if isinstance(each, str)])
    given = GivenTemplates(band=config.onsets, channels=by_name)
    if model:
        calibrated, given = _templates_of(model, config)
        align = calibrated.align
    if align is None:
        raise UserError("detect needs templates, so the config needs an `align` section.")

    by_place = [each for each in triggers if isinstance(each, int) and not model]
    exclude = [*config.signal.exclude, *by_place]
    only = Config(
        conditions=config.conditions,
        signal=replace(config.signal, exclude=exclude),
        markers=Markers(),
        align=replace(align, contrasts=[]),
        publish=config.publish,
        detect=Detect(false_alarms=false_alarms) if false_alarms else config.detect or Detect(),
    )
    return only, given


def _templates_of(path: Path, config: Config) -> tuple[Config, GivenTemplates]:
    state = load_model(path)
    about = from_array(state["about"])
    if part(POOLED, state):
        raise UserError(
            f"{path} is a pool, which knows nothing of this signal's noise. Run a session "
            "with it as --model, and give detect that session's model."
        )
    if not about["fit"]["align"]:
        raise UserError(
            f"{path} has no templates, since its config had no `align` section. Add one, with "
            "`feature: envelope` for high gamma, and calibrate again."
        )
    engine = Pipeline.saved_as(state, same_session=True)
    templates = {
        each.condition: each
        for each in engine.analyses.announce()
        if isinstance(each, Template) and "matched_filter" in each.arrays
        if each.condition in config.conditions
    }
    if not templates:
        raise UserError(
            f"{path} has no calibrated template for {listing(config.conditions)}. Its "
            f"conditions are {listing(about['conditions'])}, and each needs "
            "`align.calibration` trials, 8 by default."
        )
    band = engine.config.onsets
    return engine.config, GivenTemplates(
        templates, band, model_channels(about), part("noise", state)
    )


def search(
    recording: Recording,
    config: Config,
    given: GivenTemplates,
    stop: threading.Event,
    advance: Callable[[int], None],
) -> tuple[list[Detection], list[str]]:
    """Return the detections in a recording, as far as it came before `stop`, and the warnings."""
    one_blas_thread()
    engine = Pipeline(config, recording.described, recording.rate, recording.unit, given=given)
    assert engine.intake.detector
    found = []
    for count, messages in play(engine, recording):
        found += [each for each in messages if isinstance(each, Detection)]
        advance(count)
        if stop.is_set():
            break
    if problem := engine.intake.detector.never_searched():
        raise UserError(f"In {recording.name}, {problem}.")
    return found, engine.status_fields()["warnings"]


@contextmanager
def following(service: Subscriber, given: GivenTemplates, config: Config) -> Iterator[None]:
    """Keep the templates those that a service has last published."""
    ended = threading.Event()

    def follow() -> None:
        while not ended.is_set():
            template = service.receive(_POLL)
            if isinstance(template, Template) and template.condition in config.conditions:
                given.latest[template.condition] = template

    thread = threading.Thread(target=follow, name="templates", daemon=True)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join()
