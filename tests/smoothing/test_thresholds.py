"""Each accuracy threshold of the smoothers, with a case on either side of it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ltvkf
from ltvkf._core.kalman.records import Root, Smoothed
from ltvkf.smoothing import _diffuse, _passes, classical_instability

WALK = ltvkf.Model(A=1, C=1, Q=1, R=2)


def smooth_a_constant(R, P0, **how):
    """The result, and the variance that every smoothed state should have."""
    model = ltvkf.Model(A=1, C=1, Q=0, R=R)
    result = ltvkf.smooth(model, np.ones(len(R)), 0, P0, engine="numpy", **how)
    return result, 1 / (1 / P0 + np.sum(1 / np.array(R)))


@pytest.mark.parametrize(("shrinkage", "needs_sqrt_form"), [(1e3, False), (1e7, True)])
def test_auto_lets_five_digits_cancel_in_smoothing(shrinkage, needs_sqrt_form):
    result, variance = smooth_a_constant([shrinkage, shrinkage**0.5, 1.0], shrinkage)
    assert (result.sqrt_steps > 0) == needs_sqrt_form
    assert_allclose(result.smoothed.cov, variance, rtol=1e-11)


def test_a_forced_covariance_form_warns_only_below_five_digits():
    result, variance = smooth_a_constant([1e9, 1e5, 1.0], 1e9, form="covariance")
    assert not result.sqrt_steps
    assert_allclose(result.smoothed.cov, variance, rtol=1e-5)
    with pytest.warns(ltvkf.AccuracyWarning, match="in smoothing"):
        smooth_a_constant([1e13, 1e7, 1.0], 1e13, form="covariance")


@pytest.mark.parametrize(("eigenvalue", "may_meet"), [(1e-5, True), (1e-9, False)])
def test_the_forms_meet_only_at_a_well_conditioned_prediction(eigenvalue, may_meet):
    cov, zero = np.array([[[1, 1 - eigenvalue], [1 - eigenvalue, 1]]]), np.zeros((1, 2))
    root = Root(zero, np.linalg.cholesky(cov), zero)
    smoothed = Smoothed(zero[:, None], cov[:, None] / 2, None)
    assert (_passes._state_at_junction(root, smoothed, 0) is not None) == may_meet


@pytest.mark.parametrize(("early_variance", "in_two_parts"), [(10.0, True), (1e3, False)])
def test_later_steps_may_shrink_a_diffuse_variance_by_four_digits(
    early_variance, in_two_parts, monkeypatch
):
    # The parts meet at step 12, and the rest divide the variance by 32 times `early_variance`.
    answers, smooth_start = [], _diffuse._smooth_start
    monkeypatch.setattr(
        _diffuse, "_smooth_start", lambda *a: answers.append(smooth_start(*a)) or answers[-1]
    )
    result, variance = smooth_a_constant([early_variance] * 12 + [1.0] * 388, np.inf)
    assert answers == [in_two_parts]
    assert_allclose(result.smoothed.cov, variance, rtol=1e-9)


@pytest.mark.parametrize(
    ("A", "period", "reported"),
    [
        # The eigenvalues are 1e9 and 1e15 apart.
        (np.diag([1, 0.5]), 42, True),
        (np.diag([1, 0.5]), 70, False),
        # The eigenvalue is 1e292 and 1e313.
        (np.eye(1), 700, True),
        (np.eye(1), 750, False),
    ],
)
def test_eigenvalues_are_reported_while_float64_holds_them(A, period, reported):
    constant = ltvkf.Model(A=A, C=np.eye(len(A)), Q=1, R=1)
    repeated = constant.replace(A=np.array([A] * period), periodic=True)
    eigenvalues = classical_instability(repeated).eigenvalues
    assert (eigenvalues is not None) == reported
    if reported:
        assert_allclose(eigenvalues, classical_instability(constant).eigenvalues ** period, 1e-4)


def test_rounding_may_be_tiny_but_its_square_may_not_underflow():
    # Errors double at each step, so after k steps their variance is rounding² (4ᵏ − 1) / 3.
    assert classical_instability(WALK, rounding=2.0**-300).lifetime == 301
    with pytest.raises(ltvkf.InputError, match="rounding must be"):
        classical_instability(WALK, rounding=1e-150)
