"""Cases on either side of each accuracy threshold, so that one that is far off fails."""

import numpy as np
import pytest

import ltvkf
from ltvkf import LPVModel, Model
from ltvkf._core.tolerances import EPS
from ltvkf.stability._detectability import is_detectable, is_stabilisable
from ltvkf.stability._margins import safe_ceiling, with_margin
from ltvkf.stability._reasons import name_direction
from ltvkf.stability._record import read_record
from ltvkf.stability._search import _proved_inverses

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
ONE = np.ones((1, 1, 1))


def record_of(*terms, **others):
    return read_record(Model(*terms, **others), None, None)


def test_a_measurement_is_exact_once_its_own_noise_has_no_digits():
    for gap, holds in [(1e-11, True), (1e-15, False)]:
        check = ltvkf.boundedness(Model(1, [[1], [2]], 1, [[1, 1 - gap], [1 - gap, 1]]))
        assert check.holds is holds is (not check.reasons)


def test_variances_are_in_range_until_their_products_are_not():
    assert ltvkf.certify(Model(0.5, 1e90, 1e-180, 1))
    assert "other units" in ltvkf.certify(Model(0.5, 1e125, 1e-250, 1)).reasons[0]


def test_a_noise_of_rank_one_has_a_root_of_rank_one():
    for root in np.random.default_rng(0).normal(size=(20, 2, 1)):
        assert not record_of(np.eye(2), [1, 1], root @ root.T, 1).whitened().L[0, :, 1].any()


def test_the_perturbed_model_differs_in_its_last_bits():
    record = record_of(np.full((4, 4), 0.3), np.ones(4), 1, 1)
    assert EPS < np.abs(record.perturbed().A / record.A - 1).max() < 32 * EPS


def test_runs_are_trusted_while_they_agree_in_a_few_digits():
    noiseless, noisy = (record_of(1, 1, q, 1).whitened() for q in (0, 1))
    assert with_margin(ONE, ONE * (1 + 1e-5), noiseless)[2]
    assert not with_margin(ONE, ONE * 1.01, noiseless)[2]
    # Variances that differ by a factor of 4 can only be what cancellation has left of the noise.
    assert with_margin(1e-6 * ONE, 2e-6 * ONE, noisy)[2]
    assert not with_margin(1e-3 * ONE, 2e-3 * ONE, noisy)[2]


def test_margins_cover_many_roundings_and_cost_no_printed_digit():
    assert 1e-11 < safe_ceiling(ONE, ONE) - 1 < 1e-7
    assert 9 < (with_margin(ONE, ONE, record_of(1, 1, 0, 1).whitened())[1].item()) / EPS < 99


def test_a_step_is_invertible_while_its_inverse_has_half_its_digits():
    assert np.isfinite(_proved_inverses(ONE, 1e-9 * ONE)).all()
    assert np.isnan(_proved_inverses(ONE, 1e-5 * ONE)).all()


def test_a_longer_window_never_has_a_much_weaker_lower_bound():
    model = Model([[2, 1], [1, 0.3]], [1, 0.5], 1, 1)
    lowers = np.array([ltvkf.observability(model, window).lower for window in range(8, 24)])
    assert (lowers > 0.99 * np.maximum.accumulate(lowers)).all()


def test_the_certificate_starts_when_the_prior_is_forgotten_to_three_digits():
    certificate = ltvkf.certify(Model(np.ones(400), 1, 0.01, 1))
    steady = (0.01 + np.sqrt(0.01**2 + 0.04)) / 2
    assert 1e-4 < certificate.ceiling / steady - 1 < 2e-3


def test_the_half_life_is_within_two_percent_even_for_a_jordan_block():
    certificate = ltvkf.certify(Model([[0.9, 1], [0, 0.9]], [0, 0], 1, 1))
    assert 1 < certificate.half_life * -np.log2(0.9) < 1.02
    assert certificate.overshoot < 2e3


def test_the_rate_of_a_long_record_is_sharp():
    for q, steps in [(1.0, 2000), (0.01, 400)]:
        steady = (q + np.sqrt(q * q + 4 * q)) / 2
        certificate = ltvkf.certify(Model(np.ones(steps), 1, q, 1))
        assert 1 < certificate.half_life * np.log2(1 + steady) < 1.1


def test_a_hidden_mode_must_decay_by_more_than_rounding():
    assert is_detectable(record_of(1 - 1e-10, 0, 1, 1).whitened())
    assert not is_detectable(record_of(1 - 1e-14, 0, 1, 1).whitened())


def test_noise_counts_unless_it_is_what_cancellation_has_left():
    for left, counts in [(1e-4, True), (1e-8, False)]:
        record = record_of(2, 1, np.ones((2, 2)), 1, G=[1, left - 1])
        assert is_stabilisable(record.whitened()) is counts


def test_a_state_may_be_seen_faintly_but_not_through_a_rounded_zero():
    for coupling, holds in [(1e-11, True), (1e-14, False), (np.sin(np.pi), False)]:
        model = Model(np.tile(np.diag([0.5, 1.5]), (200, 1, 1)), [1, coupling], 1, 1)
        assert ltvkf.certify(model).holds is holds


def test_a_chain_that_is_sampled_fast_is_not_taken_for_rounded_zeros():
    identity = np.eye(4)
    assert ltvkf.certify(Model(identity + 1e-6 * np.eye(4, k=1), identity[0], 1, 1, G=identity[3]))
    # The faint state is fed by another here too, but the whole ratio arises in one link.
    A = np.tile([[0.5, 0], [1, 1.5]], (200, 1, 1))
    assert "rounded zeros" in ltvkf.certify(Model(A, [1, np.sin(np.pi)], 1, 1)).reasons[0]


def test_a_direction_prints_without_its_rounding():
    assert name_direction(np.array([1, 1e-12, 2e-16])) == "[1, 1e-12, 0]"


def test_counterexamples_are_found_for_a_mode_that_merely_lasts():
    assert ltvkf.certify_switched([Model(1, 0, 1, 1)], budget=0.1).counterexample == (0,)
    blind = ltvkf.certify_lpv(LPVModel(A=1, C=[-0.3, 1], Q=1, R=1), [(0, 2)], budget=0.1)
    assert blind.counterexample == pytest.approx(0.3)


def test_each_check_that_fails_says_why():
    for seen in (0, 1):
        model = Model(2, seen, seen, 1)
        checks = [ltvkf.observability(model), ltvkf.controllability(model), ltvkf.certify(model)]
        for check in [*checks, ltvkf.covariance_bounds(model, 2), ltvkf.certify_switched([model])]:
            assert check.holds is bool(seen) is (not check.reasons)
