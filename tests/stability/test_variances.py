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
