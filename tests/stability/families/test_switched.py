import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from ltvkf import InputError, LimitError, Model
from ltvkf.stability.families import (
    FamilyCertificate,
    certify_dropouts,
    certify_switched,
    dropout_modes,
)
from support.families import attack, hides_a_lasting_mode, random_modes, rescaled

SEEN, BLIND = Model(A=2, C=1, Q=1, R=1), Model(A=2, C=0, Q=1, R=1)
seeds = st.integers(0, 2**32 - 1)


def survives(certificate, modes, allowed):
    shares = attack(certificate, modes, np.array(allowed, dtype=bool), np.random.default_rng(0))
    return certificate.certified and max(shares) <= 1


def worst_scalar_variance(a, q, r, lost):
    """The positive root of P = b P r / (P + r) + s: one measurement, then every loss allowed."""
    b, s = a ** (2 * lost + 2), q * sum(a ** (2 * j) for j in range(lost + 1))
    half = (s + (b - 1) * r) / 2
    return half + np.sqrt(half**2 + s * r)


@settings(max_examples=18)
@given(seeds)
@example(1041)  # A mode without noise leaves the covariance singular.
def test_no_sequence_breaks_a_certificate_and_counterexamples_are_real(seed):
    rng = np.random.default_rng(seed)
    modes, allowed = random_modes(rng)
    certificate = certify_switched(modes, allowed, budget=0.3)
    if certificate:
        assert certificate.rate < 1
        assert max(attack(certificate, modes, allowed, rng)) <= 1
    else:
        cycle = certificate.counterexample
        assert allowed[cycle, np.roll(cycle, -1)].all()
        assert hides_a_lasting_mode([modes[i] for i in cycle])


@pytest.mark.slow
@settings(max_examples=4)
@given(seeds)
def test_units_change_no_verdict(seed):
    rng = np.random.default_rng(seed)
    modes, allowed = random_modes(rng)
    units = 10 ** rng.uniform(-8, 8, modes[0].n_states)
    other = certify_switched([rescaled(mode, units) for mode in modes], allowed, budget=0.3)
    assert other.outcome == certify_switched(modes, allowed, budget=0.3).outcome


@settings(max_examples=15)
@given(st.floats(0, 2), st.floats(-8, 3), st.floats(-3, 3), st.integers(0, 8))
def test_scalar_dropout_ceiling_is_within_five_percent(a, log_q, log_r, lost):
    q, r = 10**log_q, 10**log_r
    ceiling = certify_dropouts(Model(A=a, C=1, Q=q, R=r), lost).ceiling
    assert 1 <= ceiling / worst_scalar_variance(a, q, r, lost) <= 1.05


@pytest.mark.parametrize(("a", "q", "lost"), [(1.0, 1e-10, 3), (2.0, 1.0, 25)])
def test_slow_filters_and_long_gaps_stay_within_five_percent(a, q, lost):
    ceiling = certify_dropouts(Model(A=a, C=1, Q=q, R=1), lost).ceiling
    assert 1 <= ceiling / worst_scalar_variance(a, q, 1.0, lost) <= 1.05


def test_the_adversary_breaks_claims_that_are_slightly_too_strong():
    modes, allowed = dropout_modes(Model(A=[[1, 1], [0, 1]], C=[1, 0], Q=0.1, R=1, G=[0.5, 1]), 3)
    true = certify_switched(modes, allowed)
    assert survives(true, modes, allowed)
    for change in ({"ceiling": 0.9 * true.ceiling}, {"rate": 0.6}):
        assert not survives(FamilyCertificate(**(vars(true) | change)), modes, allowed)


def test_modes_that_are_each_observable_can_hide_a_state_together():
    turning = Model(A=[[0, 1], [-1, 0]], C=[1, 0], Q=1, R=1)
    modes = [turning, turning.replace(C=[0, 1])]
    certificate = certify_switched(modes)
    assert (certificate.outcome, certificate.counterexample) == ("counterexample", (0, 1))
    assert "not detectable" in certificate.reasons[0]
    assert (certificate.rate, certificate.ceiling) == (1, np.inf)
    assert survives(certify_switched(modes, [[1, 1], [0, 1]]), modes, [[1, 1], [0, 1]])


def test_modes_that_are_each_blind_can_see_every_state_together():
    modes = [Model(A=1.3 * np.eye(2), C=row, Q=1, R=1) for row in np.eye(2)]
    assert certify_switched(modes).counterexample == (0,)
    assert survives(certify_switched(modes, [[0, 1], [1, 0]]), modes, [[0, 1], [1, 0]])


def test_a_mode_hidden_in_turned_coordinates_is_not_certified():
    turn = np.array([[np.cos(0.7), -np.sin(0.7)], [np.sin(0.7), np.cos(0.7)]])
    A = turn @ np.diag([2, 0.5]) @ turn.T
    good = Model(A=A, C=np.eye(2), Q=1, R=1)
    unseen, unreached = Model(A=A, C=turn[:, 1], Q=1, R=1), good.replace(G=turn[:, 1:], Q=1)
    assert certify_switched([good, unseen]).counterexample == (1,)
    assert certify_switched([good, unreached]).counterexample == (1,)


def test_transient_modes_and_dead_ends_are_covered_and_are_no_counterexample():
    modes = [BLIND.replace(Q=1e4), SEEN, BLIND, Model(A=0, C=0, Q=0, R=1)]
    allowed = [[0, 1, 0, 0], [0, 1, 1, 1], [0, 0, 0, 0], [0, 0, 0, 0]]
    certificate = certify_switched(modes, allowed)
    assert survives(certificate, modes, allowed)
    assert certificate.ceiling == pytest.approx(4 * (2 + np.sqrt(5)) + 1, rel=0.01)


def test_a_stable_mode_may_stay_blind_for_ever_but_not_from_a_diffuse_prior():
    modes = [BLIND.replace(A=100), SEEN.replace(A=0.5), BLIND.replace(A=0.9)]
    allowed = [[0, 1, 1], [0, 1, 1], [0, 1, 1]]
    certificate = certify_switched(modes, allowed)
    assert survives(certificate, modes, allowed)
    assert 1e12 * certificate.ceiling <= certificate.largest_prior < np.inf
    variance = 100**2 * certificate.largest_prior + 1
    for _ in range(certificate.start - 1):
        variance = 0.81 * variance + 1
    assert variance <= certificate.ceiling <= 1.01 / 0.19
    assert "every prior up to" in str(certificate)


def test_a_blind_mode_with_singular_noise_is_proved():
    rng = np.random.default_rng(0)
    for _ in range(4):
        A = rng.normal(size=(3, 3))
        mode = Model(0.9 * A / np.abs(np.linalg.eigvals(A)).max(), [0, 0, 0], 1, 1, G=A[:, :1])
        assert survives(certify_switched([mode], budget=0.3), [mode], [[True]])


def test_a_state_without_noise_must_decay_by_itself():
    modes = [Model(A=np.diag([a, 1.2]), C=[1, 1], Q=np.diag([0, 1]), R=1) for a in (0.5, -0.7, 1)]
    assert survives(certify_switched(modes[:2]), modes[:2], np.ones((2, 2)))
    assert "not stabilisable" in certify_switched(modes).reasons[0]


@pytest.mark.parametrize("mode", [SEEN.replace(A=1e200), SEEN.replace(Q=1e-250)])
def test_what_float64_cannot_hold_is_undecided(mode):
    certificate = certify_switched([mode], budget=0.1)
    assert (certificate.outcome, certificate.counterexample) == ("undecided", None)
    assert certificate.reasons[0].startswith("Undecided")


def test_reports():
    certificate = certify_dropouts(SEEN, 1)
    assert str(certificate).startswith("Certified stable: at most 1 measurement lost in a row")
    assert "half-life" in certificate._repr_html_()
    assert len(repr(certificate)) < 100
    assert "Repeat the modes [1] for ever" in str(certify_switched([SEEN, BLIND]))
    page = FamilyCertificate("undecided", ("<b>",), "<i>")._repr_html_()
    assert "<b>" not in page
    assert "&lt;i&gt;" in page


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: certify_switched([]), InputError, "empty"),
        (lambda: certify_switched(SEEN), InputError, "must be a list"),
        (lambda: certify_switched([SEEN, 1]), InputError, r"modes\[1\] must be"),
        (lambda: certify_switched([SEEN.replace(A=[1, 2])]), InputError, "A varies"),
        (lambda: certify_switched([SEEN, Model(np.eye(2), 1, 1, 1)]), InputError, "2 states"),
        (lambda: certify_switched([SEEN], [1, 1]), InputError, r"\(1, 1\)"),
        (lambda: certify_switched([SEEN], [[0.5]]), InputError, "probabilities"),
        (lambda: certify_switched([SEEN] * 2, [[0, 1], [0, 0]]), InputError, "no cycle"),
        (lambda: certify_switched([SEEN], budget=0), InputError, "budget"),
        (lambda: certify_switched([SEEN], budget=1e3), LimitError, "at most 20"),
        (lambda: certify_switched([SEEN] * 513), LimitError, "513 modes"),
        (lambda: certify_dropouts(SEEN, -1), InputError, "max_lost"),
        (lambda: certify_dropouts(SEEN, 10**9), LimitError, "at most 127"),
    ],
)
def test_bad_input(call, error, words):
    with pytest.raises(error, match=words):
        call()
