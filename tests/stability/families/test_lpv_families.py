import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ltvkf import InputError, LimitError, LPVModel, Model
from ltvkf.stability.families import certify_lpv
from support.families import attack_lpv, frozen_at, hides_a_lasting_mode, random_lpv, rescaled

seeds = st.integers(0, 2**32 - 1)
SCALAR = LPVModel(A=[1.0, 0.5], C=1, Q=1, R=1)


def entry(i, j, n=4):
    return np.outer(np.eye(n)[i], np.eye(n)[j])


CHAIN = LPVModel([np.eye(4) + entry(1, 2), entry(0, 1), entry(2, 3)], [[1, 0, 0, 0]], 1, 1)


def survives(lpv, box, **options):
    certificate = certify_lpv(lpv, box, **options)
    assert certificate.rate < 1
    assert max(attack_lpv(certificate, lpv, box, np.random.default_rng(0))) <= 1
    return certificate


@pytest.mark.slow
def test_no_schedule_breaks_a_certificate_and_counterexamples_are_real():
    outcomes = []

    @settings(max_examples=15)
    @given(seeds)
    def check(seed):
        rng = np.random.default_rng(seed)
        lpv, box = random_lpv(rng)
        certificate = certify_lpv(lpv, box, budget=0.2)
        outcomes.append(certificate.outcome)
        if certificate:
            assert max(attack_lpv(certificate, lpv, box, rng)) <= 1
        elif (schedule := certificate.counterexample) is not None:
            assert ((box[:, 0] <= schedule) & (schedule <= box[:, 1])).all()
            assert hides_a_lasting_mode([frozen_at(lpv, p) for p in schedule])
        else:
            assert (certificate.outcome, certificate.ceiling) == ("undecided", np.inf)

    check()
    assert outcomes.count("proved") >= len(outcomes) / 3


@settings(max_examples=10)
@given(seeds, st.sampled_from([1.0, 1.02, -3.0]), st.booleans())
def test_one_bad_point_inside_the_box_is_found(seed, growth, by_noise):
    rng = np.random.default_rng(seed)
    bad, turn = rng.uniform(-1, 1, 2), np.linalg.qr(rng.normal(size=(4, 4)))[0]
    A = np.array([np.diag([0.5, -0.3, 0.2, growth]), entry(0, 3), entry(1, 3)])
    A[0, :2, 3] = -bad
    A, seen = turn @ A @ turn.T, turn.T[:3]
    lpv = LPVModel(A.mT, np.eye(4), 1, 1, G=seen.T) if by_noise else LPVModel(A, seen, 1, 1)
    np.testing.assert_allclose(certify_lpv(lpv, [(-1, 1)] * 2).counterexample, [bad], atol=1e-9)


@pytest.mark.slow
def test_the_proofs_refuse_a_bad_point_without_the_search_for_it(monkeypatch):
    for search in ("inner_defeat", "corner_defeat"):
        monkeypatch.setattr(f"ltvkf.stability.families._lpv.{search}", lambda *_: None)
    coupled = [np.eye(2) - 0.3137 * entry(0, 1, 2), entry(0, 1, 2)]
    for lpv in (
        LPVModel(1.001, [-0.3137, 1], 1, 1),
        LPVModel(coupled, [[1, 0]], 1, 1),
        LPVModel(1, 1, 1, 1, G=[-0.3137, 1]),
    ):
        assert certify_lpv(lpv, [(-1, 1)], budget=0.2).outcome == "undecided"


def test_every_frozen_point_is_observable_but_a_schedule_hides_a_state():
    # C(p) = [p, 1 − p] sees a quarter turn at every p, unless p alternates with it.
    lpv = LPVModel([[0, 1.1], [-1.1, 0]], [[[0, 1]], [[1, -1]]], 1, 1)
    schedule = certify_lpv(lpv, [(-0.4, 1.3)], budget=0.2).counterexample
    assert len(schedule) > 1
    assert hides_a_lasting_mode([frozen_at(lpv, p) for p in schedule])


def test_four_states_with_singular_a_and_everything_scheduled():
    A = [np.eye(4, k=1) + 1.1 * entry(0, 0), entry(3, 0), entry(3, 2)]
    C = np.array([np.eye(4)[[0, 2]], 0.2 * np.eye(4)[[1, 3]], 0.3 * np.eye(4)[[0, 1]]])
    Q, R = np.multiply.outer([1, 0.5, 0], np.eye(4)), np.multiply.outer([1, 0, 0.5], np.eye(2))
    certificate = survives(LPVModel(A, C, Q, R), [(-1, 1), (-1, 1)])
    assert certificate.priors == "every prior"


@pytest.mark.slow
@pytest.mark.parametrize("low", [0.5, 0.1])
def test_a_chain_that_is_barely_observable_in_any_units(low):
    survives(CHAIN, [(low, 1)] * 2)
    assert certify_lpv(rescaled(CHAIN, np.array([1e-7, 1, 1e8, 1e3])), [(low, 1)] * 2)


def test_a_plant_that_is_slow_in_one_corner():
    survives(LPVModel([np.eye(2), entry(0, 1, 2)], [[1, 0]], 1, 1), [(0.003, 1)])


def test_noise_that_the_output_reveals_entirely():
    survives(LPVModel(A=[1.2, 0.1], C=1, Q=1, R=1, S=1), [(0, 1)])


def test_the_scalar_ceiling_is_that_of_the_worst_corner():
    exact = 1.125 + np.sqrt(1.125**2 + 1)
    assert 1 <= survives(SCALAR, [(-2, 1)]).ceiling / exact <= 1.01
    assert 1 <= survives(SCALAR, [(1, 1)]).ceiling / exact <= 1.01


def test_a_singular_r_at_a_corner_is_undecided():
    certificate = certify_lpv(LPVModel(1, 1, 1, R=[0, 1]), [(0, 1)])
    assert certificate.outcome == "undecided"
    assert "R is singular at p = [0.0]" in certificate.reasons[0]


@pytest.mark.parametrize(
    ("lpv", "box", "error", "words"),
    [
        (Model(1, 1, 1, 1), [(0, 1)], InputError, "must be an ltvkf.LPVModel"),
        (SCALAR, [(0, 1)] * 2, InputError, r"must be \(1, 2\)"),
        (SCALAR, [(1, 0)], InputError, "low must not exceed high"),
        (SCALAR, [(0, np.inf)], InputError, "must be finite"),
        (LPVModel(1, 1, Q=[1, 1], R=1), [(-2, 0)], InputError, r"Q at p = \[-2.0\]"),
        (LPVModel(1, 1, 1, 1, S=[0, 1]), [(0, 2)], InputError, r"S.T, R\]\] at p = \[2.0\]"),
        (LPVModel(np.ones(8), 1, 1, 1), [(0, 1)] * 7, LimitError, "at most 6"),
    ],
)
def test_bad_input(lpv, box, error, words):
    with pytest.raises(error, match=words):
        certify_lpv(lpv, box)
