import math

import pytest

from stream_realign import Selection, UserError
from stream_realign.messages import Score

FLASHES = {"row 1": "AB", "row 2": "CD", "column 1": "AC", "column 2": "BD"}


def score(marker, ratio):
    return Score(marker=marker, time=0.0, log_likelihood_ratio=ratio)


def test_it_is_bayes_rule_and_holds_its_choice():
    selection = Selection(FLASHES, certainty=0.9, idle=0.5)
    selection.add(score("row 2", math.log(6)))
    selection.add(score("column 2", None))
    odds = {"A": 1, "B": 1, "C": 6, "D": 6, None: 4}
    assert selection.probabilities == pytest.approx({name: odds[name] / 18 for name in odds})
    assert not selection.done
    for marker, ratio in (("column 2", 1000), ("row 2", 3), ("row 1", 50)):
        selection.add(score(marker, ratio))
    assert (selection.done, selection.best, selection.count) == (True, "D", 4)


def test_a_person_who_looks_away_chooses_nothing():
    selection = Selection(FLASHES, idle=0.5)
    for marker in FLASHES:
        selection.add(score(marker, -3))
    assert (selection.done, selection.best) == (True, None)
    with pytest.raises(UserError, match="no flash 'row 3'"):
        selection.add(score("row 3", 1))


def test_a_language_model_gives_the_prior():
    selection = Selection(FLASHES, prior={"A": 5, "B": 1, "C": 1, "D": 1})
    assert (selection.best, selection.probability) == ("A", pytest.approx(5 / 8))
    with pytest.raises(UserError, match="above 0 for 'D'"):
        Selection(FLASHES, prior={"A": 5, "B": 1, "C": 1})
