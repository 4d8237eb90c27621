"""Everything that one fit of the classifier gives, and how it is saved."""

from dataclasses import dataclass, fields, replace

import numpy as np

from stream_realign._arrays import Array
from stream_realign._classify.fitting import fit_classifier
from stream_realign._classify.model import Classifier, Span
from stream_realign._classify.signal import Cleaner
from stream_realign._core.state import State, nested, part
from stream_realign._signal.whitening import Whitener

_ARRAYS = ("limits", "filters", "costs", "baselines", "prior", "mixture")


@dataclass(frozen=True)
class Fitted:
    """A classifier, with the cleaning of its signal, and its filter for `detect`."""

    classifier: Classifier
    cleaner: Cleaner
    matched_filter: Array  # (channels, taps)
    noise_rate: float  # in a sample

    @classmethod
    def of(cls, pieces: list[Array], markers: Array, targets: Array, span: Span) -> "Fitted":
        """Fit to the differences of a signal, as a `TrainingSet` keeps them."""
        steps = np.concatenate(pieces)
        cleaner = Cleaner.of(steps)
        classifier = fit_classifier(*cleaner(steps), markers, targets, span)
        taps, rate = classifier.matched_filter()
        whitener = classifier.whitener
        whitener = replace(whitener, noise=whitener.noise[:0].copy(), ordinary=np.zeros(0))
        return cls(replace(classifier, whitener=whitener), cleaner, taps.T.copy(), rate)

    def state(self) -> State:
        classifier = self.classifier
        whitener = {f.name: getattr(classifier.whitener, f.name) for f in fields(Whitener)}
        state = {name: getattr(classifier, name) for name in _ARRAYS} | nested("whitener", whitener)
        state |= {"bounds": self.cleaner.bounds, "reference": self.cleaner.reference}
        state |= {"matched_filter": self.matched_filter, "noise_rate": np.array(self.noise_rate)}
        return state | {"headroom": np.array(classifier.headroom)}

    @classmethod
    def restored(cls, state: State, span: Span) -> "Fitted":
        whitener, arrays = Whitener(**part("whitener", state)), {n: state[n] for n in _ARRAYS}
        classifier = Classifier(span, whitener, headroom=float(state["headroom"]), **arrays)
        cleaner = Cleaner(state["bounds"], state["reference"])
        return cls(classifier, cleaner, state["matched_filter"], float(state["noise_rate"]))
