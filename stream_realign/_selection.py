"""Choosing one of several candidates from the scores of the stimuli that showed them."""

import math
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

from stream_realign._errors import UserError
from stream_realign._validation import listing
from stream_realign.messages import Score


class Selection:
    """Sum the scores of a speller's flashes over its candidates, and say when to stop.

    Make a new one for each letter.

    Parameters
    ----------
    flashes : mapping of str to iterable
        For each marker, the candidates that it shows, such as the letters of a row.
    certainty : float, default 0.99
        The probability at which a candidate is chosen.
    idle : float, default 0
        The probability, before any flash, that the person attends to no candidate.
    prior : mapping, optional
        Each candidate's weight before any flash, as from a language model. By default, equal.

    Attributes
    ----------
    count : int
        How many scores have been summed.
    probabilities : dict
        Each candidate's probability. With `idle`, None stands for no candidate.
    best : object
        The likeliest candidate, or None.
    probability : float
        Its probability.
    done : bool
        Whether that has reached `certainty`. Later scores change nothing.

    Raises
    ------
    UserError
        If there is no candidate, or a probability is out of range.

    Examples
    --------
    >>> from stream_realign.messages import Score
    >>> selection = Selection({"row 1": "AB", "row 2": "CD", "column 1": "AC", "column 2": "BD"})
    >>> for marker in ("row 2", "column 1"):
    ...     selection.add(Score(marker=marker, time=0.0, log_likelihood_ratio=6.0))
    >>> selection.done, selection.best
    (True, 'C')
    """

    def __init__(
        self,
        flashes: Mapping[str, Iterable[Hashable]],
        certainty: float = 0.99,
        idle: float = 0.0,
        prior: Mapping[Any, float] | None = None,
    ) -> None:
        self._shown = {str(marker): dict.fromkeys(shown) for marker, shown in flashes.items()}
        candidates = {each: None for shown in self._shown.values() for each in shown}
        if not candidates:
            raise UserError("A Selection needs each marker's candidates, such as {'row 1': 'ABC'}.")
        if not (0 < certainty <= 1 and 0 <= idle < 1):
            raise UserError("`certainty` and `idle` are probabilities, such as 0.99 and 0.5.")
        weights = {each: prior.get(each, 0.0) if prior else 1.0 for each in candidates}
        if lacking := [each for each in candidates if not weights[each] > 0]:
            raise UserError(f"`prior` needs a weight above 0 for {listing(lacking)}.")

        self.count = 0
        self._certainty = certainty
        total = sum(weights.values())
        self._evidence = {c: math.log((1 - idle) * weights[c] / total) for c in candidates}
        if idle:
            self._evidence[None] = math.log(idle)

    def add(self, score: Score) -> None:
        """Take a flash's score. One without a ratio says nothing.

        Parameters
        ----------
        score : Score
            The message, as a `Subscriber` or an `Engine` gives it.

        Raises
        ------
        UserError
            If its marker is not among the flashes.
        """
        if score.marker not in self._shown:
            known = listing(self._shown)
            raise UserError(f"The Selection has no flash {score.marker!r}. It has {known}.")
        if not self.done:
            self.count += 1
            for candidate in self._shown[score.marker]:
                self._evidence[candidate] += score.log_likelihood_ratio or 0.0

    @property
    def probabilities(self) -> dict[Hashable, float]:
        """Each candidate's probability."""
        most = max(self._evidence.values())
        odds = {each: math.exp(evidence - most) for each, evidence in self._evidence.items()}
        total = sum(odds.values())
        return {each: share / total for each, share in odds.items()}

    @property
    def best(self) -> Hashable:
        """The likeliest candidate."""
        return max(self._evidence, key=self._evidence.__getitem__)

    @property
    def probability(self) -> float:
        """The probability of the likeliest candidate."""
        return max(self.probabilities.values())

    @property
    def done(self) -> bool:
        """Whether the flashes can stop."""
        return self.probability >= self._certainty
