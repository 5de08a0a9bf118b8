"""Verdicts on both sides of the thresholds, and the reasons that they give."""

import numpy as np
import pytest

from ltvkf import lemmas


@pytest.mark.parametrize(
    ("right", "strict", "words"),
    [(1 - 1e-15, False, None), (1 - 1e-12, False, "margin of -1e-12"), (1, True, "are equal")],
)
def test_a_comparison_says_why_it_fails(right, strict, words):
    comparison = lemmas.loewner(1, right, strict=strict)
    assert comparison.holds == (words is None)
    assert [words in reason for reason in comparison.reasons] == [True] * (words is not None)


def test_a_verdict_gives_the_reasons_of_its_hypotheses_first():
    assert lemmas.inversion_reverses_order(2, 4).reasons == ()
    assert lemmas.schur_complement_decides_definite(1, 2, 1).reasons == ()
    (reason,) = lemmas.inversion_reverses_order(4, 2).reasons
    assert reason.startswith("A <= B is false")


@pytest.mark.parametrize(("gap", "status"), [(1e-8, "holds"), (1e-12, "undecided")])
def test_equal_sides_are_shown_equal_only_while_rounding_is_small(gap, status):
    P = np.array([[1, 1 - gap], [1 - gap, 1]])
    verdict = lemmas.inverse_dominates_block_inverse(P, 2)
    assert verdict.status == status
    assert ("too large to tell" in "".join(verdict.reasons)) == (status == "undecided")
