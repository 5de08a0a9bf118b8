"""The allowances for rounding in audits, against exact fractions."""

from types import SimpleNamespace

import numpy as np

from ltvkf import Model, lyapunov
from ltvkf.lyapunov._checks import MonitorOptions
from ltvkf.lyapunov._screens import CeilingScreen
from support.exact import draws, fractions


def test_the_rounded_log_of_an_exact_filter_has_no_violation():
    # Without process noise (51) is an equality, so that rounding alone gives the margin its sign.
    for rng in draws(5):
        A, C = rng.normal(size=(2, 2)), rng.normal(size=(1, 2))
        a, c, gains = fractions(A), fractions(C), []
        covs = [fractions(np.array([[1, 1], [1, 1 + 1e-6]]))]
        for _ in range(4):
            P = covs[-1]
            gains.append(P @ c.T / (c @ P @ c.T + 1))
            covs.append(a @ (P - gains[-1] @ c @ P) @ a.T)
        gain, cov = (np.array(each[:4], float) for each in (gains, covs))
        result = lyapunov.audit(Model(A, C, 0, 1), gain=gain, cov=cov, tolerance=1e-300)
        assert not len(result.violations)
        assert (np.abs(result.margin) <= result.tolerance).all()


def scalar_audit(shortfall, R=1.0):
    """A constant that is measured once, with a next variance that is too small by this fraction."""
    gain = 1 / (1 + R)
    return lyapunov.audit(Model(1, 1, 0, R), [gain, 0], [1, R * gain * (1 - shortfall)])


def test_half_of_the_digits_are_forgiven_by_default():
    assert scalar_audit(1e-10)
    assert scalar_audit(1e-6).first_violation == 0


def test_a_precise_sensor_excuses_only_a_small_loss():
    assert 1e-5 < scalar_audit(0, R=1e-15).tolerance[0] < 1e-3


def test_a_margin_of_zero_is_shown_only_with_three_digits():
    for gap, holds in [(1e-10, True), (2e-12, True), (8e-13, False)]:
        cov = [[1, 1 - gap], [1 - gap, 1]]
        report = lyapunov.audit(Model(np.eye(2), [0, 0], 0, 1), [0, 0], cov, steps=2)
        assert (report.holds, report.first_violation) == (holds, None)


def test_a_direction_is_wiped_out_only_if_rounding_is_all_that_is_left():
    for left, exponent in [(2.0**-42, -42 * np.log(2)), (2.0**-52, -np.inf)]:
        dynamics = lyapunov.error_dynamics(Model(1, 1, 1, 1), gain=1 - left, steps=3)
        np.testing.assert_allclose(lyapunov.exponents(dynamics).values, exponent)


def test_an_error_is_outside_the_range_of_P_only_if_rounding_cannot_explain_it():
    dynamics = lyapunov.error_dynamics(Model(np.eye(2), [0, 0], 0, 1), P0=np.ones((2, 2)), steps=2)
    assert np.isfinite(lyapunov.trajectory(dynamics, [1, 1 + 1e-6]).V).all()
    assert np.isinf(lyapunov.trajectory(dynamics, [1, 1 + 1e-4]).V).all()


def test_a_screen_leaves_to_the_check_only_what_is_close_to_its_limit():
    screen = CeilingScreen(MonitorOptions(1, 0, 1, 0.1, 1.0, ceiling=1.0, floor=0.0))
    for gap, settled in [(1e-7, True), (1e-11, False)]:
        step = SimpleNamespace(first=9, measured=SimpleNamespace(cov=np.full((1, 1), 1 - gap)))
        assert screen.unchanged(step, False) is settled
