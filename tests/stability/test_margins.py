"""Each allowance for rounding, on numbers where the bound is false without it."""

from fractions import Fraction

import numpy as np
import pytest

import ltvkf
from ltvkf import Model
from ltvkf._core.bounds.definite import proved_inverse_root
from ltvkf._core.bounds.gramians import GramianEnclosure, compose_enclosures
from ltvkf._core.tolerances import EPS
from ltvkf.stability._certify import _root_above
from ltvkf.stability._detectability import is_detectable
from ltvkf.stability._envelope import ReferenceFilter, envelope
from ltvkf.stability._margins import safe_ceiling, safe_floor, with_margin
from ltvkf.stability._record import read_record
from support.exact import draws, fractions, invert, is_above, is_definite

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def twin_sensors(rng, steps):
    """Two sensors whose noises nearly agree, and the exact variances that they leave."""
    spread, C = rng.uniform(1, 2, (2, steps, 2, 1))
    R = spread * spread.mT * np.where(np.eye(2), 1, 1 - 1e-10)
    left = [
        1 / (fractions(c.T) @ invert(r) @ fractions(c)).item() for c, r in zip(C, R, strict=True)
    ]
    return C, R, left


def test_bounds_hold_for_sensors_whose_noises_nearly_agree():
    C, R, left = twin_sensors(np.random.default_rng(0), 400)
    bounds = ltvkf.covariance_bounds(Model(1, C, 1e-20, R), 1)
    assert bounds
    assert (fractions(bounds.upper.ravel()) >= np.array(left) + Fraction(1e-20)).all()


def test_bounds_cover_an_error_that_both_runs_nearly_share():
    steps = read_record(Model(1, 1, 0, 1), None, None).whitened()
    true = np.full((1, 1, 1), 3.0)
    # The error is 130 times the runs' distance, as has been seen to happen.
    nominal, perturbed = true * (1 - 130e-8), true * (1 - 131e-8)
    P, margin, trusted = with_margin(nominal, perturbed, steps)
    assert trusted
    assert 9 <= min(safe_ceiling(nominal, perturbed), (P + margin).item()) < 9.001


def test_the_floor_holds_where_both_runs_overshoot():
    for rng in draws(20):
        S, R = rng.uniform(1, 2, (2, rng.integers(1, 6), 1, 1))
        Q = S * S / R * (1 + 1e-10)
        least = (fractions(Q) - fractions(S) ** 2 / fractions(R)).min()
        assert 0.5 * least < ltvkf.covariance_bounds(Model(1, 1, Q, R, S=S), 1).floor <= least


def test_bounds_hold_where_the_perturbed_run_is_no_different():
    steps = read_record(Model(np.eye(2), [1, 1], 0, 1), None, None).whitened()
    for rng in draws(30):
        root = np.tril(rng.normal(size=(1, 2, 2))) * [1, rng.choice([1, 1e-6])]
        exact = fractions(root[0]) @ fractions(root[0].T)
        P, margin, _ = with_margin(root, root, steps)
        assert is_above(safe_ceiling(root, root), exact)
        assert is_above((P + margin)[0], exact)
        assert is_above(exact, (P - margin)[0])
        # The floor holds for the rounded covariance too, since that is what a filter reports.
        assert is_above(exact, safe_floor(root, root))
        assert is_above(P[0], safe_floor(root, root))


@pytest.mark.parametrize(("error", "distance"), [(1e-5, 1e-7), (1e-9, 0)])
def test_the_overshoot_covers_an_error_that_both_runs_nearly_share(error, distance):
    loop, none = np.array([3.0, 0.01]).reshape(2, 1, 1), np.zeros((2, 1, 1))
    nominal, perturbed = (
        ReferenceFilter(loop * (1 - e), none, none, True) for e in (error, error + distance)
    )
    rate, overshoot = envelope(nominal, perturbed, np.log(0.5))
    assert 3 <= Fraction(overshoot) * Fraction(rate) < 3.01


def test_a_prior_is_covered_in_its_faintest_direction():
    P0 = np.array([[1, 1], [1, 1 + 8 * EPS]])
    root = fractions(_root_above(P0))
    assert is_above(root @ root.T, P0)


@pytest.mark.parametrize("window", [1, 2, 30])
@pytest.mark.parametrize("check", [ltvkf.observability, ltvkf.controllability])
def test_gramian_bounds_cover_the_rounding_in_the_model(check, window):
    result = check(Model(A=1.7, C=0.3, Q=1, R=1, G=0.3), window)
    for sign in (-1, 1):
        a, c = (Fraction(x) * (1 + sign * Fraction(15 * EPS)) for x in (1.7, 0.3))
        gramian = sum((c * a**k) ** 2 for k in range(window))
        assert gramian <= result.upper
        assert result.lower <= gramian or window > 2


def test_a_gain_must_work_for_every_model_within_rounding():
    # Rounding has made the hidden mode decay, but 1 + 1e-13 times it would not.
    a = 1 - 1e-14
    assert Fraction(a) * (1 + Fraction(1e-13)) > 1
    assert not is_detectable(read_record(Model(a, 0, 1, 1), None, None).whitened())


def test_composed_enclosures_hold_the_exact_products():
    for rng in draws(20):
        F1, F2, O1, O2 = rng.normal(size=(4, 1, 2, 2))
        O1, O2 = (O1 + O1.mT) * rng.choice([1e-6, 1e6]), O2 + O2.mT
        both = compose_enclosures(
            GramianEnclosure(F1, 0 * F1, O1, 0 * O1), GramianEnclosure(F2, 0 * F2, O2, 0 * O2)
        )
        F1, F2, O1, O2, F, gramian = (
            fractions(M[0]) for M in (F1, F2, O1, O2, both.F, both.gramian)
        )
        assert (abs(F2 @ F1 - F) <= both.F_error[0]).all()
        assert (abs(O1 + F1.T @ O2 @ F1 - gramian) <= both.error[0]).all()


@pytest.mark.parametrize(("size", "doubt"), [(1.0, 0.0), (1e-315, 0.0), (1.0, 1e-6)])
def test_only_definite_matrices_are_proved_definite(size, doubt):
    for rng in draws(60):
        root = rng.normal(size=(3, 2))
        M = size * (root @ root.T + doubt * np.eye(3))
        error = 2 * doubt * np.eye(3)
        if np.isfinite(proved_inverse_root(M, error)).all():
            assert is_definite(fractions(M) - fractions(error))
    assert np.isfinite(proved_inverse_root(np.eye(3), error)).all()
