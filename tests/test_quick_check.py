import pytest

from tools.quick_check import Figure, check


@pytest.mark.parametrize(
    ("figure", "holds"),
    [
        (Figure("gain", 0.485, -0.02), True),
        (Figure("gain", 0.475, -0.02), False),
        (Figure("gain", float("nan"), -0.02), False),
        (Figure("error", 12.0, 3), True),
        (Figure("error", 14.0, 3), False),
        (Figure("never accepted", 1.0, -0.02), False),
    ],
)
def test_a_figure_may_get_only_so_much_worse(figure, holds, capsys):
    assert check(iter([figure]), {"gain": 0.5, "error": 10.0})[1] == holds
    assert ("FAILS" in capsys.readouterr().out) != holds
