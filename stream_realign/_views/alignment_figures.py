"""The figures of one condition's response, laid out with the words that explain them."""

from bokeh.layouts import column, row

from stream_realign._views import markup, response_times
from stream_realign._views.averages import Averages, averages_of, mean_shifts
from stream_realign._views.scalp_map import ScalpMap, flat_positions
from stream_realign._views.session_view import ConditionView
from stream_realign._views.trial_figures import AgainstResponseTime, Gain, Latencies, TrialImage
from stream_realign._views.waveform_figures import Butterfly, Waveforms
from stream_realign.messages._summaries import is_final

_WIDE = {"sizing_mode": "stretch_width"}
_DTAV = (
    "dTAV is the variance across trials that realigning removes, averaged over the window and "
    "summed over channels. It can be above zero even on pure noise, so it proves nothing alone: "
    "go by the finding in the table of figures."
)
_SHRUNK = (
    "A trial that says little gets a latency near the mean, and a wide interval. So the dots above "
    "spread less than the true latencies do, and on noise they lie in a line."
)


class AlignmentFigures:
    """Built empty. A figure that needs a response, or trust in the latencies, is added then."""

    def __init__(self) -> None:
        self._waveforms, self._butterfly = Waveforms(), Butterfly()
        self._recorded, self._latencies, self._gain = TrialImage(), Latencies(), Gain()
        self._realigned: TrialImage | None = None
        self._scalp: ScalpMap | None = None
        self._remarks = markup.block(align="end")
        self._notes = markup.block(align="center")
        self._averages, self._trials = row(**_WIDE), row(**_WIDE)
        self._against: tuple[TrialImage, AgainstResponseTime] | None = None
        self._responses = row(**_WIDE)
        self._top = row(self._waveforms.chooser, self._remarks, **_WIDE)
        self._bottom = row(self._gain.layout, self._notes, **_WIDE)
        self.layout = column(**_WIDE)

    def update(self, view: ConditionView) -> None:
        averages = averages_of(view)
        self._waveforms.update(averages)
        self._butterfly.update(averages)
        sensors = flat_positions(averages) if averages and averages.peaks else {}
        maps = []
        if averages and sensors:
            if not self._scalp or self._scalp.sensors != list(sensors):
                self._scalp = ScalpMap(sensors)
            self._scalp.update(averages)
            maps = [self._scalp.layout]
        images = [self._recorded]
        if view.aligned:
            self._realigned = self._realigned or TrialImage(True)
            images.append(self._realigned)
        for image in images:
            image.update(view)
        self._latencies.update(view)
        rows = [self._top, self._averages, self._trials]
        if response_times.pairs(view) and view.template and is_final(view.template):
            self._against = self._against or (TrialImage(by_response=True), AgainstResponseTime())
            for figure in self._against:
                figure.update(view)
            self._responses.children = [figure.layout for figure in self._against]
            rows.append(self._responses)
        self.layout.children = [*rows, self._bottom]
        self._gain.update(view)
        shrunk = any(c.interval for t in reversed(view.trials) for c in t.components.values())
        self._notes.text = markup.caption(_SHRUNK) * bool(shrunk) + markup.caption(_DTAV)
        self._averages.children = [self._waveforms.layout, self._butterfly.layout, *maps]
        self._trials.children = [*(image.layout for image in images), self._latencies.layout]
        self._remarks.text = markup.caption(
            _remarks(view, averages, bool(maps)) if averages else ""
        )


def _remarks(view: ConditionView, averages: Averages, mapped: bool) -> str:
    template = averages.template
    largest = averages.channels[averages.largest]
    words = [f"The {'response' if view.responds else 'average'} is largest on {largest}."]
    words = [f"The peak is read on {largest}."] if averages.named else words
    if len(averages.channels) < len(template.channels):
        words.append("Channels in other units are analysed too, but not drawn.")
    if view.responds and template.trace_channel != largest:
        words.append(
            f"Single trials are shown on {template.trace_channel}, where it stands out most from "
            "the noise."
        )
    if averages.peaks:
        words.append(
            "The dashed line is the mean latency. It comes from all channels together, so one "
            "channel's peak may lie a little beside it."
        )
        for (name, anchor), shift in zip(template.anchors.items(), mean_shifts(view), strict=False):
            time = 1000 * (anchor + shift)
            peak = averages.peaks.get(name, time)
            if (
                not (view.finals or "session_realigned" in template.arrays)
                and abs(time - peak) >= 5
            ):
                words.append(
                    f"Live latencies of {name} count from an earlier estimate of it, and so are "
                    f"{abs(time - peak):.0f} ms {'later' if time > peak else 'earlier'} than "
                    "the final ones will be."
                )
        if not mapped:
            words.append(
                "A scalp map needs six electrodes or more across the head, with positions or "
                "standard names such as Cz."
            )
    if view.counts["ok"] and view.quality and not (view.finals or view.quality.anchor_settled):
        words.append("The peak is not settled yet, so the live latencies may still move by a step.")
    if view.finals and view.counts["calibrating"]:
        words.append("Calibration trials are included.")
    if not view.aligned:
        why = "realigning has not been shown to help"
        why = why if view.responds else "realigned noise looks like a response"
        words.append(f"Nothing is drawn realigned, since {why}.")
    return " ".join(words)
