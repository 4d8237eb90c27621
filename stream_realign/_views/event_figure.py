"""The latest scores and detections, as they come."""

from stream_realign._views import plotting
from stream_realign._views.session_view import SessionView

_SECONDS = 30


class RecentEvents:
    """A dot for each score, and a line for each detection."""

    def __init__(self) -> None:
        self._scores = plotting.new_source("time", "ratio", "colour", "name")
        self._detections = plotting.new_source("time", "colour", "kind")
        self.layout = plot = plotting.new_figure(
            "", "seconds before the latest", "", height=200, x_range=(-_SECONDS, 0.5), legend=True
        )
        plot.scatter(
            "time", "ratio", size=6, source=self._scores, color="colour", legend_field="name"
        )
        plot.vspan(
            x="time", line_width=2, source=self._detections, color="colour", legend_field="kind"
        )
        plot.hspan(y=[0], color="black", alpha=0.3)

    def update(self, view: SessionView) -> None:
        latest = max(each[-1].time for each in (view.scores, view.detections) if each)
        colours = {name: plotting.colour(place) for place, name in enumerate(view.conditions)}

        def styled(condition: str | None, noun: str) -> tuple[str, str]:
            name = plotting.label(f"{noun}: {condition or 'class unknown'}")
            return colours.get(condition or "", plotting.PLAIN), name

        scores = [
            (each.time - latest, each.log_likelihood_ratio, *styled(each.condition, "score"))
            for each in view.scores
            if each.log_likelihood_ratio is not None
        ]
        found = [(d.time - latest, *styled(d.condition, "detection")) for d in view.detections]
        plotting.fill(self._scores, scores)
        plotting.fill(self._detections, found)
        self.layout.title.text = "Scores" if scores else "Detections"
        self.layout.yaxis.update(visible=bool(scores), axis_label="log likelihood ratio")
