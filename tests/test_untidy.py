"""A small run of benchmarks/untidy.py. The limits are three standard errors from its targets."""

import pytest

from benchmarks.untidy import RANDOM, SITUATIONS, cell

DESIGNS = list(RANDOM)


@pytest.mark.parametrize(("turn", "situation"), list(enumerate(SITUATIONS)))
def test_the_remedy_is_named_and_covers(turn, situation):
    found = cell("intervals", situation, DESIGNS[turn % 4], 60)
    assert found["remedy covers"] >= 85 and not found["failed"]
    if situation == "well specified":
        assert found["remedy named"] <= 20
    else:
        assert found["remedy named"] >= 65


@pytest.mark.parametrize("family", ["binomial", "poisson", "Deming, proportional error", "sigmoid"])
def test_the_other_families(family):
    found = cell("families", family, "", 30)
    assert found["remedy covers"] >= 82 and found["remedy named"] >= 60


def test_stepwise_finds_what_one_pass_cannot():
    found = cell("outliers", "three at high leverage", "unbalanced", 25)
    assert found["stepwise finds all"] >= found["one pass finds all"] + 25


def test_fragility_is_close_to_exhaustive_search():
    assert cell("fragility", "significance", "groups", 4)["at most one too many"] == 100
