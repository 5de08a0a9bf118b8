"""Ceilings for each state, where there is a rate and where there is none."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ltvkf
from ltvkf import Model
from support.adversary import largest_shares

BIASED = Model(np.diag([0.9, 1]), [1, 1], np.diag([1.0, 0]), 1, state_names=["wander", "bias"])


def shares(certificate, models):
    return largest_shares(certificate, lambda _: models(), np.random.default_rng(0), steps=40)


@settings(max_examples=6)
@given(st.integers(0, 2**32 - 1), st.booleans(), st.booleans())
def test_an_irregular_record_with_a_bias(seed, blind, exact):
    rng = np.random.default_rng(seed)
    A = np.tile(np.eye(4), (40, 1, 1))
    A[:, 0, 1] = rng.uniform(0.2, 2, 40)
    C, Q = np.array([[1, 0, 0, 0], [1, 0, 1, 0], [0, 0, 0, 1 - blind]]), np.diag([0.1, 1, 0, 1])
    R, observed = np.diag([1 - exact, 1, 1]), rng.random((40, 3)) < 0.85
    certificate = ltvkf.certify(Model(A, C, Q, R), observed=observed)
    assert (certificate.holds, certificate.bounded, certificate.settles) == (False, not blind, (2,))
    assert np.isfinite(certificate.variances).tolist() == [True, True, True, not blind]
    steps = [Model(a, C * seen[:, None], Q, R) for a, seen in zip(A, observed, strict=True)]
    assert 0.9 < shares(certificate, lambda: steps)[0] <= 1


def test_a_certified_model_has_variances_in_each_state_s_units():
    model = Model([[1, 1e3], [0, 1]], [1, 0], np.diag([1, 1e-8]), 1)
    certificate = ltvkf.certify(model)
    assert certificate.bounded
    assert certificate.variances[1] < 1e-6 * certificate.ceiling
    assert 0.99 < shares(certificate, lambda: itertools.repeat(model))[0] <= 1


def test_a_constant_bias_only_settles():
    certificate = ltvkf.certify(BIASED)
    assert (certificate.holds, certificate.bounded, certificate.checked) == (False, True, True)
    assert certificate.variances[0] < 1.7
    assert "only settle   bias" in str(certificate)
    soon = ltvkf.certify(BIASED, steps=400)
    assert (soon.start, soon.checked) == (100, False)
    assert 0.99 < shares(soon, lambda: itertools.repeat(BIASED))[0] <= 1


def test_the_report_claims_no_forgetting_that_is_not_proved():
    blind = Model(np.eye(2), [0, 1], np.diag([1, 0]), 1, state_names=["unseen", "bias"])
    assert "unseen:" not in str(ltvkf.certify_dropouts(blind, 1))
    # One noise drives two states, so their difference only settles.
    twins = " ".join(str(ltvkf.certify(Model(np.eye(3), np.eye(3), 1, 1, G=[1, 1, 0]))).split())
    assert "may forget x[0], x[1]:" in twins
    assert "No rate is proved" in twins


def test_a_state_with_a_rate_or_with_noise_does_not_only_settle():
    modes = [Model(np.diag([a, 0.5]), [1, 1], np.diag([0, 1]), 1) for a in (1, 0.25)]
    alternating = ltvkf.certify_switched(modes, [[0, 1], [1, 0]])
    assert (alternating.holds, alternating.settles) == (True, ())
    noisy_inside = ltvkf.LPVModel(A=1, C=1, Q=[1, -1], R=1, powers=[0, 2])
    assert ltvkf.certify_lpv(noisy_inside, [(-1, 1)], budget=0.1).settles == ()


def test_printed_bounds_hold():
    report = str(ltvkf.certify(Model(1, 1, 1, 1)))  # The variance tends to 1.61803.
    assert "between 1.618 and 1.619" in report
    assert "x[0] 1.619 1.273" in " ".join(report.split())


def test_a_bias_under_random_loss_gets_a_ceiling_that_starts_in_time():
    certificate = ltvkf.certify_random_loss(BIASED, 0.7)
    assert certificate.start < 20_000
    known = ltvkf.certify_random_loss(Model(0.9, 1, 1, 1), 0.7)
    assert 1 <= certificate.variances[0] / known.variances[0] < 1.26


def test_an_observable_arma_model_covers_diffuse_priors():
    arma = Model([[0.5, 1], [0.3, 0]], [1, 0], 1, 0, G=[1, 0.4])
    certificate = ltvkf.certify(arma)
    assert (certificate.holds, certificate.priors) == (True, "every prior")
    assert 0.95 < shares(certificate, lambda: itertools.repeat(arma)).max() <= 1


def test_a_moving_average_that_is_not_invertible_has_no_rate():
    certificate = ltvkf.certify(Model([[0.8, 1], [0, 0]], [1, 0], 1, 0, G=[1, 2.5]))
    assert (certificate.holds, certificate.bounded) == (False, True)
    assert "not invertible" in certificate.reasons[-1]


def test_a_state_that_only_decays_from_its_prior_has_no_ceiling():
    certificate = ltvkf.certify(Model(np.diag([2.0, 0.9]), [1, 0], 1, 1))
    assert certificate.variances.tolist() == [pytest.approx(2 + np.sqrt(5), 0.01), np.inf]
    assert ltvkf.verify(certificate)


def test_a_model_that_measures_nothing_keeps_the_ceilings_of_its_stable_states():
    certificate = ltvkf.certify(Model([[0.5, 0], [1, 2]], [0, 0], 1, 1))
    assert 4 / 3 <= certificate.variances[0] < 1.6
    assert certificate.variances[1] == np.inf


def test_an_arma_model_forgets_at_the_rate_of_its_moving_average():
    arma = Model([[0.8, 1], [0, 0]], [1, 0], 1, 0, G=[1, 0.5])
    certificate = ltvkf.certify(arma)
    assert 0.5 < certificate.rate < 0.55
    assert 0.95 < shares(certificate, lambda: itertools.repeat(arma)).max() <= 1
    assert ltvkf.verify(certificate)
    assert not ltvkf.verify(replace(certificate, rate=0.5))


def test_what_is_not_checked_says_why(tmp_path):
    for model, words in [
        (Model(np.ones(40), 1, 1, 1), "periodic"),
        (Model(np.eye(20), 1, 1, 1), "large"),
    ]:
        certificate = ltvkf.certify(model)
        assert certificate.holds
        assert words in certificate.unchecked in ltvkf.verify(certificate).reasons[0]
        with pytest.raises(ltvkf.InputError, match=words):
            certificate.save(tmp_path / "proof.json")
