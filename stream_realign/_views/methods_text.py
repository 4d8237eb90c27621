"""A paragraph for a paper's methods section, from a session's own settings and counts."""

from typing import Any

from stream_realign._adapters.files.log_migrations import former_test
from stream_realign._views import markup
from stream_realign._views.session_view import SessionView
from stream_realign._views.text import counted, ms, ms_range
from stream_realign.messages._summaries import is_final

EXPECTED = "Its waveform was the one expected in the final test for a response."
_WOODY, _TRUCCOLO, _KIM = "Woody, 1967", "Truccolo et al., 2003", "Kim et al., 2016"
_MILEKOVIC, _COON = "Milekovic and Mehring, 2016", "Coon and Schalk, 2016"
_REFERENCES = {
    _COON: "A method to establish the spatiotemporal evolution of task-related cortical activity "
    "from electrocorticographic signals in single trials. Journal of Neuroscience Methods. "
    "doi:10.1016/j.jneumeth.2016.06.024",
    _KIM: "Joint maximum likelihood time delay estimation of unknown event-related potential "
    "signals for EEG sensor signal quality enhancement. Sensors 16, 891. doi:10.3390/s16060891",
    _MILEKOVIC: "Variance based measure for optimization of parametric realignment algorithms. "
    "PLOS ONE. doi:10.1371/journal.pone.0153773",
    _TRUCCOLO: "Estimation of single-trial multicomponent ERPs: differentially variable component "
    "analysis (dVCA). Biological Cybernetics 89, 426-438. doi:10.1007/s00422-003-0433-7",
    _WOODY: "Characterization of an adaptive filter for the analysis of variable latency "
    "neuroelectric signals. Medical and Biological Engineering 5, 539-554. doi:10.1007/BF02474247",
}
_METHODS = {
    "bayes": f"a Bayesian form of template matching ({_WOODY}; {_TRUCCOLO}), in which the signal "
    "is whitened by a vector autoregression and each latency is the mean of its posterior",
    "woody": f"Woody's adaptive filter ({_WOODY})",
    "improved_woody": f"Woody's adaptive filter with each trial left out of its own template "
    f"({_WOODY}; {_KIM})",
    "dvca": f"differentially variable component analysis ({_TRUCCOLO})",
    "maxcorr": f"MaxCorr ({_MILEKOVIC})",
    "joint_ml": f"joint maximum-likelihood delay estimation ({_KIM})",
    "qda": "a sliding detector based on quadratic discriminant analysis",
}


def methods(
    view: SessionView,
    config: dict[str, Any],
    version: str,
    model: str | None = None,
    expected: bool = False,
) -> tuple[str, list[str]]:
    """Return the paragraph and its references. `config` is the folder's config.yaml, as read.

    With `expected`, the `model` told the final test for a response what to look for.
    """
    kept = ", ".join(
        f"{each.counts.total() - each.counts['rejected']} of {each.counts.total()} for {name}"
        for name, each in view.conditions.items()
    )
    templates = [each.template for each in view.conditions.values() if each.template]
    channels = max((each.channels for each in templates), key=len, default=view.channels)
    was_reset = any(each.was_reset for each in view.conditions.values())
    sentences = [
        f"Single trials on {counted(len(channels), 'channel')} were analysed with "
        f"stream-realign {version}.",
        *["A channel was left out of the trials in which it was bad."]
        * (view.channels != channels),
        *["Trials from before the calibration was reset were not used."] * was_reset,
        f"The trials kept after rejecting gaps and artefacts were {kept or 'none'}.",
    ]
    if model:
        frozen = ", which was frozen" * bool(view.status and view.status.frozen)
        sentences.append(f"Online estimates began from an earlier calibration{frozen}.")
        sentences += [EXPECTED] * expected
    sentences += analyses(view, config, version, bool(model))
    return with_references(sentences)


def with_references(sentences: list[str]) -> tuple[str, list[str]]:
    paragraph = " ".join(sentences)
    cited = [key for key in _REFERENCES if key.partition(",")[0] in paragraph]
    return paragraph, [f"{key}. {_REFERENCES[key]}" for key in cited]


def as_html(paragraph: str, references: list[str]) -> str:
    title = markup.heading("Methods", "to paste into a paper; add your own preprocessing")
    return title + markup.paragraph(paragraph) + "".join(map(markup.caption, references))


def analyses(view: SessionView, config: dict[str, Any], version: str, began: bool) -> list[str]:
    """Return the sentences on what was done with the trials. The session `began` from a model."""
    sentences = []
    if align := config.get("align"):
        sentences += _alignment(view, align, version)
    if onsets := config.get("onsets"):
        band = "-".join(f"{edge:g}" for edge in onsets.get("band") or [])
        sentences.append(
            f"The onsets of broadband activity{band and f' ({band} Hz)'} were detected in each "
            f"trial and channel with a causal form of the method of {_COON.replace(', ', ' (')}), "
            f"from {ms_range(onsets['task'])} against a baseline of {ms_range(onsets['baseline'])}."
        )
        networks = [each.network for each in view.conditions.values() if each.network]
        if reference := next((n.reference for n in networks if n.reference), None):
            used = "The recording's own" if reference == "none" else f"The {reference}"
            sentences.append(
                f"{used} reference was used. Each onset and its 90 % interval came from fitting "
                "the channel's response, as learned from earlier trials, to the trial."
            )
    if classify := config.get("classify"):
        sentences.append(
            f"Each marker was scored by the log likelihood ratio of {classify['target']} over "
            f"{classify['other']} before it was learned from, and the AUC is that of "
            "these scores."
            + " They are held out only if the calibration came from other recordings."
            * began
        )
    return sentences


def _named_peak(component: dict[str, Any]) -> str:
    polarity, channel = component.get("polarity"), component.get("channel")
    where = f" on {channel}" if channel else ""
    return f", measured to the {polarity or 'main'} peak{where}"


def _alignment(view: SessionView, align: dict[str, Any], version: str) -> list[str]:
    method = str(align.get("method", "bayes"))
    windows = "; ".join(
        f"{name}: {ms_range(each['window'])}, shifted by at most {ms(each['max_shift'])}"
        + _named_peak(each)
        for name, each in align["components"].items()
    )
    subject = "broadband envelope" if align.get("feature") == "envelope" else "response"
    templates = [each.template for each in view.conditions.values() if each.template]
    rate = next((template.rate for template in templates if template.rate), None)
    sentences = [
        f"Epochs were resampled to {rate:g} Hz." if rate else "",
        f"The latency of the {subject} in each trial ({windows}) was estimated with "
        f"{_METHODS.get(method.lower(), f'the method {method}')}.",
        "The named wave was timed apart from the other peaks in its window. It could move together "
        "with them, and also on its own." * any(template.moving for template in templates),
        "Where epochs overlapped, the responses to neighbouring markers were taken out by "
        "regression, as were the eyes where they moved in many trials."
        * any("locked" in template.arrays for template in templates),
        "Components were sought within that range." if align.get("discover") else "",
        "The method's settings were chosen for the greatest dTAV." if align.get("tune") else "",
        f"The gain from realigning was measured as the fall in time-averaged variance (dTAV; "
        f"{_MILEKOVIC}).",
    ]
    qualities = [each.quality for each in view.conditions.values() if each.quality]
    if any(map(is_final, templates)):
        sentences.append(
            "The reported figures come from one fit to all trials. The presence of a response, and "
            "of jitter, were tested at the 1 % level against trials that were rotated in time. "
            "Amplitudes were measured from the mean of the baseline."
        )
    elif any(quality.p_value is not None for quality in qualities):
        sentences.append(
            former_test(version)
            or "Whether realigning helped was tested on trials that were scored before they were "
            "learned, with a sequential test that stays valid under repeated looks (an e-process)."
        )
    if any(quality.area_latency for quality in qualities):
        sentences.append(
            "The plain average gave the mean amplitude in the window, and the latency that halved "
            "the area of the peak's polarity there."
        )
    if pairs := align.get("contrasts"):
        named = "; ".join(f"{first} and {second}" for first, second in pairs)
        sentences.append(
            f"Conditions that were compared ({named}) shared one waveform and one anchor where "
            "their averages allowed it, and each had its own mean latency."
        )
    return [*filter(None, sentences), "Intervals are 90 % intervals."]
