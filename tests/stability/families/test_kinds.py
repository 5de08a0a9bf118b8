"""Each kind of family: its claims survive an adversary, and are close to what one attains."""

import itertools
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ltvkf
from ltvkf import InputError, LimitError, LPVModel, Model
from support.adversary import largest_shares, walks
from support.families import attack, hides_a_lasting_mode, matrices, random_modes, textbook_step

seeds = st.integers(0, 2**32 - 1)
TRACKER = Model([[1, 0.5], [0, 1]], [1, 0], 1, 1, G=[0.125, 0.5], state_names=["<p>", "v"])
TURNING = LPVModel([[0, 1.1], [-1.1, 0]], [[[0, 1]], [[1, -1]]], 1, 1)


def half_life_of(model):
    P = np.eye(model.n_states)[None]
    for _ in range(3000):
        P, loop = textbook_step(matrices(model), P)
    return -1 / np.log2(np.abs(np.linalg.eigvals(loop)).max())


def sampled(F, Q, C, R, h, G=None):
    step = ltvkf.discretize(F, Q, [0, h], G=G)
    return Model(step.A[0], C, step.Q[0], R)


def survives(certificate, modes, allowed=None, seed=0):
    allowed = np.ones((len(modes),) * 2, bool) if allowed is None else allowed
    rng = np.random.default_rng(seed)
    precise = largest_shares(certificate, walks(modes, allowed), rng)
    return certificate.holds and max(*precise, *attack(certificate, modes, allowed, rng)) <= 1


@settings(max_examples=5)
@given(seeds)
def test_extreme_priors_break_no_claim(seed):
    rng = np.random.default_rng(seed)
    modes, allowed = random_modes(rng)
    certificate = ltvkf.certify_switched(modes, allowed, budget=0.1)
    if certificate.proof and certificate.start < 500:
        assert largest_shares(certificate, walks(modes, allowed), rng).max() <= 1


@pytest.mark.slow
@settings(max_examples=6)
@given(seeds, st.integers(4, 6))
def test_up_to_six_states_with_a_singular_transition_and_little_noise(seed, n):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(n, n)) * (np.arange(n) > 0)
    A *= 1.05 / np.abs(np.linalg.eigvals(A)).max()
    model = Model(A, rng.normal(size=(2, n)), 1, 1, G=rng.normal(size=(n, 2)))
    assert survives(ltvkf.certify_dropouts(model, 2), *ltvkf.stability.dropout_modes(model, 2))


def test_a_sampled_tracker_is_sharp_and_reports_seconds():
    plant = ([[0, 1], [0, 0]], 1, [1, 0], 1)
    certificate = ltvkf.certify_sampling(*plant, (0.05, 0.15), G=[0, 1], state_names=["p", "v"])
    modes = [sampled(*plant, h, [[0], [1]]) for h in (0.05, 0.0913, 0.15)]
    assert survives(certificate, modes)
    assert 1 < certificate.half_life / half_life_of(modes[0]) < 1.15
    assert certificate.priors == "every prior"
    assert f"at most {0.15 * certificate.half_life:.4g} s" in str(certificate)


@pytest.mark.slow
@settings(max_examples=5)
@given(seeds)
def test_sampled_plants(seed):
    rng = np.random.default_rng(seed)
    n, low = rng.integers(1, 4), rng.uniform(0.05, 0.3)
    plant = (rng.normal(size=(n, n)), np.eye(n), rng.normal(size=(1, n)), 0.1)
    certificate = ltvkf.certify_sampling(*plant, (low, 2 * low), budget=0.2)
    assert survives(certificate, [sampled(*plant, h) for h in np.linspace(low, 2 * low, 4)])


def test_an_interval_that_hides_an_oscillation_is_found():
    plant = ([[0, 2], [-2, 0]], np.eye(2), [1, 0], 1)
    intervals = ltvkf.certify_sampling(*plant, (1.2, 1.7)).counterexample
    np.testing.assert_allclose(intervals, [[np.pi / 2]], rtol=1e-9)
    assert hides_a_lasting_mode([sampled(*plant, intervals.item())])


def test_negative_and_higher_powers():
    A = [np.eye(2), np.eye(2, k=1), np.zeros((2, 2)), -0.1 * np.eye(2, k=-1)]
    lpv = LPVModel(A, [[1, 0]], 1, R=[0, 0, 1, 0], powers=[0, 1, -1, 2])
    np.testing.assert_allclose(lpv.at(2.0).A, [[1, 2], [-0.4, 1]])
    assert pickle.loads(pickle.dumps(lpv)).at(4.0).R == 0.25
    certificate = ltvkf.certify_lpv(lpv, [(0.5, 1.5)], budget=0.1)
    assert survives(certificate, [lpv.at(p) for p in (0.5, 0.8, 1.5)])
    # C(p) = p² − 2 vanishes inside the box, although it is the same at both ends.
    blind = ltvkf.certify_lpv(LPVModel(1.2, [-2, 1], 1, 1, powers=[0, 2]), [(-2, 2)])
    assert abs(blind.counterexample) == pytest.approx(np.sqrt(2))


@pytest.mark.slow
def test_a_limit_on_the_rate_removes_a_counterexample():
    grid = np.linspace(-0.4, 1.3, 18)
    certificate = ltvkf.certify_lpv(TURNING, [(-0.4, 1.3)], rates=[0.1], budget=0.1)
    assert survives(certificate, [TURNING.at(p) for p in grid], abs(grid - grid[:, None]) < 0.11)
    wide = ltvkf.certify_lpv(TURNING, [(-0.4, 1.3)], rates=[(-1.5, 1.5)], budget=0.05)
    assert 0.1 < np.abs(np.diff(wide.counterexample.ravel())).max() <= 1.5


def test_m_of_any_k_is_sharper_than_its_longest_run():
    words = [w for w in itertools.product((0, 1), repeat=4) if sum(w) >= 2]
    allowed = np.array([[u[1:] == v[:-1] and sum(u) + v[-1] >= 3 for v in words] for u in words])
    modes = [TRACKER if w[-1] else TRACKER.replace(C=[0, 0]) for w in words]
    certificate = ltvkf.certify_dropouts(TRACKER, at_least=(3, 5))
    assert survives(certificate, modes, allowed)
    assert attack(certificate, modes, allowed, np.random.default_rng(0))[0] > 0.9
    # Two lost of every three, which the rule forbids, break its ceiling.
    bursts = ltvkf.stability.dropout_modes(TRACKER, 2)
    assert attack(certificate, *bursts, np.random.default_rng(0))[0] > 1
    assert "&lt;p&gt;" in certificate._repr_html_()


def test_a_counterexample_keeps_to_m_of_any_k():
    swing = Model([[0, 1], [-1, 0]], [1, 0], 1, 1)
    assert ltvkf.certify_dropouts(swing, at_least=(2, 4)).counterexample == (0, 1)
    assert ltvkf.certify_dropouts(swing, at_least=(2, 3))
    assert ltvkf.certify_dropouts(swing, at_least=(900, 900))


def test_exact_measurements_that_may_be_lost():
    arma = Model([[0.8, 1], [0, 0]], [1, 0], 1, 0, G=[1, 0.5])
    modes, allowed = ltvkf.stability.dropout_modes(arma, 2)
    certificate = ltvkf.certify_dropouts(arma, 2)
    assert certificate.holds
    shares = largest_shares(certificate, walks(modes, allowed), np.random.default_rng(0))
    assert 0.5 < shares.max() <= 1


def test_a_bias_has_a_ceiling_without_a_rate_and_a_blind_state_has_none():
    biased = Model(np.diag([0.5, 1, 1]), [1, 1, 0], np.diag([1, 0, 1]), 1, state_names=list("abc"))
    certificate = ltvkf.certify_dropouts(biased, 1)
    assert (certificate.holds, certificate.bounded, certificate.settles) == (False, False, (1,))
    assert np.isfinite(certificate.variances).tolist() == [True, True, False]
    assert ltvkf.verify(certificate)
    P, steps = 1e9 * np.eye(3)[None], [matrices(biased), matrices(biased.replace(C=[0, 0, 0]))]
    for k in range(certificate.start + 2):
        P = textbook_step(steps[k % 2], P)[0]
        assert k + 1 < certificate.start or (np.diagonal(P[0]) <= certificate.variances).all()
    assert certificate.variances[0] < 2


@settings(max_examples=8)
@given(seeds)
def test_random_loss_bounds_the_exact_expectation(seed):
    rng = np.random.default_rng(seed)
    n, arrival = rng.integers(1, 7), rng.uniform(0.7, 0.95)
    A = rng.normal(size=(n, n))
    A *= rng.uniform(0.5, 1.1) / np.abs(np.linalg.eigvals(A)).max()
    model = Model(A, rng.normal(size=(2, n)), 1, 1, G=rng.normal(size=(n, 2)))
    certificate = ltvkf.certify_random_loss(model, arrival)
    assert certificate.critical[0] <= certificate.critical[1] <= arrival
    steps = [matrices(model), matrices(model.replace(C=0 * model.C))]
    P, chances = np.zeros((1, n, n)), np.ones(1)
    for _ in range(11):  # From the prior 0 the expectation only rises.
        P = np.concatenate([textbook_step(each, P)[0] for each in steps])
        chances = np.concatenate([arrival * chances, (1 - arrival) * chances])
    shares = np.diagonal(np.tensordot(chances, P, 1)) / certificate.variances
    assert 0.2 < shares.max() <= 1


def test_the_critical_probability_of_a_scalar_is_bracketed():
    model = Model(1.25, 1, 1, 2.5)
    above, below = (ltvkf.certify_random_loss(model, arrival) for arrival in (0.37, 0.35))
    assert (above.bounded, below.bounded, below.outcome) == (True, False, "unbounded")
    assert 0.359 < below.critical[0] <= 1 - 1 / 1.25**2 <= below.critical[1] < 0.361
    assert ltvkf.certify_random_loss(model.replace(A=0.9), 0).variances == pytest.approx(
        1 / 0.19, 0.01
    )
    assert not ltvkf.certify_random_loss(model.replace(C=0), 1)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: ltvkf.certify_dropouts(TRACKER), InputError, "Give max_lost"),
        (lambda: ltvkf.certify_dropouts(TRACKER, at_least=3), InputError, "pair"),
        (lambda: ltvkf.certify_dropouts(TRACKER, at_least=(4, 3)), InputError, "exceed"),
        (lambda: ltvkf.certify_dropouts(TRACKER, at_least=(0, 3)), InputError, "at_least"),
        (lambda: ltvkf.certify_dropouts(TRACKER, at_least=(1, 10**9)), LimitError, "at most 127"),
        (lambda: ltvkf.certify_random_loss(TRACKER, 1.5), InputError, "probability"),
        (lambda: ltvkf.certify_random_loss(TRACKER, np.nan), InputError, "arrival"),
        (lambda: ltvkf.certify_sampling(0, 1, 1, 1, (2, 1)), InputError, "low"),
        (lambda: ltvkf.certify_sampling(0, 1, 1, 1, (0, 1)), InputError, "0 < low"),
        (lambda: ltvkf.certify_sampling(-1e4, 1, 1, 1, (1, 2)), LimitError, "time scale"),
        (lambda: ltvkf.certify_lpv(TURNING, [(0, 1)], rates=[-1]), InputError, "not negative"),
        (lambda: ltvkf.certify_lpv(TURNING, [(0, 1)], rates=[1] * 3), InputError, "3 entries"),
        (lambda: LPVModel([1, 2], 1, 1, 1, powers=[0, 0.5]), InputError, "whole"),
        (lambda: LPVModel([1, 2], 1, 1, 1, powers=[0, 1, 2]), InputError, "3 rows"),
        (lambda: LPVModel([1, 2], 1, 1, 1, powers=[0, -1]).at(0), InputError, "negative power"),
        (
            lambda: ltvkf.certify_lpv(LPVModel([1, 2], 1, 1, 1, powers=[0, -1]), [(-1, 1)]),
            InputError,
            "negative power",
        ),
    ],
)
def test_bad_input(call, error, words):
    with pytest.raises(error, match=words):
        call()


@pytest.mark.slow
def test_a_slow_cell_whose_slope_varies_is_sharp():
    cell = LPVModel(np.diag([1, 0.967]), [[[0, -1]], [[1, 0]]], np.diag([1e-7, 1e-6]), 1e-4)
    certificate, slowest = ltvkf.certify_lpv(cell, [(0.1, 1.5)]), half_life_of(cell.at(0.1))
    assert 0.99 < certificate.half_life / slowest < 1.15
    assert certificate.start < 100 + 40 * slowest
    assert certificate.largest_prior >= 1e12 * certificate.ceiling
    assert survives_from_zero(certificate, [cell.at(p) for p in (0.1, 0.7, 1.5)])


def survives_from_zero(certificate, modes):
    allowed = np.ones((len(modes),) * 2, bool)
    return max(attack(certificate, modes, allowed, np.random.default_rng(0), steps=300)) <= 1
