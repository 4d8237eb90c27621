"""Everything that one fit of the classifier gives."""

from dataclasses import dataclass, replace

import numpy as np

from stream_realign._arrays import Array
from stream_realign._classify.fitting import fit_classifier
from stream_realign._classify.model import Classifier, Span
from stream_realign._classify.signal import Cleaner


@dataclass(frozen=True)
class Fitted:
    """A classifier, with the cleaning of its signal, and its filter for `detect`."""

    classifier: Classifier
    cleaner: Cleaner
    matched_filter: Array  # (channels, taps)
    noise_rate: float  # in a sample

    @classmethod
    def of(cls, steps: Array, markers: Array, targets: Array, span: Span) -> "Fitted":
        """Fit to the differences of a signal, as a `TrainingSet` keeps them."""
        cleaner = Cleaner.of(steps)
        classifier = fit_classifier(*cleaner(steps), markers, targets, span)
        taps, rate = classifier.matched_filter()
        whitener = classifier.whitener
        whitener = replace(whitener, noise=whitener.noise[:0].copy(), ordinary=np.zeros(0))
        return cls(replace(classifier, whitener=whitener), cleaner, taps.T.copy(), rate)
