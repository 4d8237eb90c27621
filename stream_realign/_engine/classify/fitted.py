"""Everything that one fit of the classifier gives, and how it is saved."""

from dataclasses import dataclass, fields, replace

import numpy as np

from stream_realign._algorithms.classify.fitting import fit_classifier
from stream_realign._algorithms.classify.model import Classifier, Span
from stream_realign._algorithms.erp.whitening import Whitener
from stream_realign._arrays import Array
from stream_realign._engine.classify.signal import Cleaner
from stream_realign._engine.state import State, nested, part

_ARRAYS = ("limits", "filters", "costs", "baselines", "prior", "mixture")


@dataclass(frozen=True)
class Fitted:
    """A classifier, with the cleaning of its signal."""

    classifier: Classifier
    cleaner: Cleaner

    @classmethod
    def of(cls, pieces: list[Array], markers: Array, targets: Array, span: Span) -> "Fitted":
        """Fit to the differences of a signal, as a `TrainingSet` keeps them."""
        steps = np.concatenate(pieces)
        cleaner = Cleaner.of(steps)
        classifier = fit_classifier(*cleaner(steps), markers, targets, span)
        whitener = replace(classifier.whitener, noise=classifier.whitener.noise[:0].copy())
        return cls(replace(classifier, whitener=whitener), cleaner)

    def state(self) -> State:
        classifier = self.classifier
        whitener = {f.name: getattr(classifier.whitener, f.name) for f in fields(Whitener)}
        state = {name: getattr(classifier, name) for name in _ARRAYS} | nested("whitener", whitener)
        state |= {"bounds": self.cleaner.bounds, "reference": self.cleaner.reference}
        return state | {"headroom": np.array(classifier.headroom)}

    @classmethod
    def restored(cls, state: State, span: Span) -> "Fitted":
        whitener, arrays = Whitener(**part("whitener", state)), {n: state[n] for n in _ARRAYS}
        classifier = Classifier(span, whitener, headroom=float(state["headroom"]), **arrays)
        return cls(classifier, Cleaner(state["bounds"], state["reference"]))
