"""No model in the ranges breaks a bound, and the bounds are close to models that exist."""

import itertools

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ltvkf import Model, mismatch
from support.mismatch import (
    FIRST_ENTRY,
    PAPER,
    filter_cov,
    gains_of,
    optimal_cov,
    precise_filter_error,
    radius,
    random_uncertain,
    uncertain_models,
)
from support.problems import seeds

# The oracles work in float64, with poles up to 0.9999.
ORACLE = 1e-9


def error_on(design, truth, gain=None):
    stable = radius(truth.A) < 1
    return np.trace(filter_cov(design, truth, gains_of(design, gain))) if stable else np.inf


@pytest.mark.parametrize(
    ("limits", "worst", "best"),
    [({"dQ": 1}, 3.519, 3.295), ({"dR": 0.5}, 3.644, 3.171), ({"dA": FIRST_ENTRY}, 3.450, 3.390)],
)
def test_the_papers_example_is_bounded_within_a_tenth_of_a_percent(limits, worst, best):
    result = mismatch.bounds(PAPER, **limits)
    assert (round(result.worst, 3), round(result.best, 3)) == (worst, best)
    assert result.worst <= result.upper <= 1.001 * result.worst
    assert 0.999 * result.best <= result.lower <= result.best
    assert (result.unstable, result.indefinite, result.reasons) == (False, False, ())


@given(uncertain_models(), st.sampled_from([1, 40, 100]))
def test_no_model_in_the_ranges_breaks_a_bound(problem, budget):
    design = problem.design
    result = mismatch.bounds(design, **problem.limits, budget=budget)
    gains = gains_of(design)
    assert problem.holds(result.worst_model)
    assert problem.holds(result.best_model)
    for truth in [design, result.worst_model, result.best_model, *problem.draws(9)]:
        if radius(truth.A) < 1:
            assert np.trace(filter_cov(design, truth, gains)) <= result.upper * (1 + ORACLE)
        else:
            assert result.upper == np.inf
            assert result.unstable is not False
        if np.linalg.cond(truth.R) < 1e8:
            assert np.trace(optimal_cov(truth)) >= result.lower * (1 - ORACLE) - 1e-14


@given(seeds, st.sampled_from(["full", "singular", "nilpotent"]))
@settings(max_examples=settings().max_examples // 3)
def test_the_models_found_attain_their_figures_and_leave_little_slack(seed, kind):
    problem = random_uncertain(seed, 3, 2, kind=kind, pole=0.6, size=0.02, entries=1)
    result = mismatch.bounds(problem.design, **problem.limits, tolerance=0.01)
    assert result.nominal == pytest.approx(error_on(problem.design, problem.design), rel=ORACLE)
    assert result.worst == pytest.approx(error_on(problem.design, result.worst_model), rel=ORACLE)
    assert result.best == pytest.approx(np.trace(optimal_cov(result.best_model)), rel=ORACLE)
    assert result.worst <= result.upper <= 1.01 * result.worst
    assert 0.99 * result.best <= result.lower <= result.best


@given(seeds, st.sampled_from(["QR", "AC"]), st.sampled_from([0.5, 1 - 1e-6]))
@settings(max_examples=settings().max_examples // 2)
def test_rounding_is_allowed_for(seed, terms, pole):
    # Ranges so narrow that nothing but rounding separates the bound from the truth.
    problem = random_uncertain(seed, 2, 1, terms=terms, pole=pole, size=1e-13)
    gain = gains_of(problem.design)[0]
    result = mismatch.bounds(problem.design, **problem.limits, gain=gain, budget=1)
    with mpmath.workdps(60):
        exact_gains = gain, np.vectorize(mpmath.mpf)(problem.design.A) @ gain
        error = precise_filter_error(problem.design, result.worst_model, exact_gains)
        assert result.lower <= error <= result.upper <= error * (1 + 1e-6)


@pytest.mark.parametrize("a", [0.3, 1, 7])
@pytest.mark.parametrize("q", [1e-9, 0.7])
@pytest.mark.parametrize("r", [1e-7, 3])
def test_rounding_never_lifts_the_lower_bound_above_the_closed_form(a, q, r):
    result = mismatch.bounds(Model(a, 1, q, r))
    with mpmath.workdps(60):
        a, q, r = map(mpmath.mpf, (a, q, r))
        half = (q + (a * a - 1) * r) / 2
        predicted = half + mpmath.sqrt(half**2 + q * r)
        exact = predicted * r / (predicted + r)
        assert exact * (1 - 1e-6) <= result.lower <= exact <= result.upper <= exact * (1 + 1e-6)


def test_errors_in_the_noise_alone_are_bounded_exactly():
    design = Model([[0.9, 0.4], [-0.3, 0.5]], [[1, 0.5], [0, 1]], [[2, 0.3], [0.3, 1]], 1)
    result = mismatch.bounds(design, dQ=0.2, dR=0.1, tolerance=1e-9)
    corners = [
        design.replace(
            Q=design.Q + 0.2 * np.array([[a, b], [b, c]]),
            R=design.R + 0.1 * np.array([[d, e], [e, f]]),
        )
        for a, b, c, d, e, f in itertools.product([-1, 1], repeat=6)
    ]
    gains = gains_of(design)
    worst = max(np.trace(filter_cov(design, truth, gains)) for truth in corners)
    assert result.upper == pytest.approx(worst, rel=1e-11)
    assert result.lower == pytest.approx(min(np.trace(optimal_cov(m)) for m in corners), rel=1e-9)
    assert result.upper_method.startswith("exact")


@pytest.mark.parametrize("budget", [1, 10, None])
def test_a_worst_case_inside_the_range(budget):
    # One oscillator drives another, and the error peaks where their frequencies meet.
    design = Model(
        A=[[0.1, -0.9, 0, 0], [1, 0, 0, 0], [1, 0, 0, -0.9], [0, 0, 1, 0]],
        C=[1, 0, 0, 0],
        G=[1, 0, 0, 0],
        Q=1,
        R=1e4,
    )
    dA = np.zeros((4, 4))
    dA[0, 0] = 0.4
    errors = [error_on(design, design.replace(A=design.A + t * dA)) for t in np.linspace(-1, 1, 41)]
    assert max(errors) > 2 * max(errors[0], errors[-1])
    result = mismatch.bounds(design, dA=dA, budget=budget)
    assert result.upper >= max(errors)
    if budget is None:
        assert result.upper <= 1.01 * max(errors)


def test_a_best_case_inside_the_range():
    result = mismatch.bounds(Model(0.2, 1, 1, 1), dA=0.5)
    assert 0.4995 <= result.lower <= 0.5
    assert abs(result.best_model.A[0, 0]) < 0.02


@pytest.mark.parametrize("margin", [0.05, 1e-4, 1e-8])
def test_a_plant_at_the_edge_of_stability_still_gets_a_close_bound(margin):
    design = Model([[0.5, 0], [1, 0]], [1, 1], 1, 10)
    result = mismatch.bounds(design, dA=[[0.5 - margin, 0], [0, 0]])
    error = precise_filter_error(design, result.worst_model, gains_of(design))
    assert result.worst_model.A[0, 0] == pytest.approx(1 - margin, abs=1e-15)
    assert error <= result.upper <= 1.002 * error


@pytest.mark.parametrize("dA", [0.5, 0.7])
def test_an_unstable_plant_in_the_ranges_gives_an_infinite_bound(dA):
    result = mismatch.bounds(Model(0.5, 1, 1, 1), dA=dA)
    assert (result.upper, result.worst, result.unstable) == (np.inf, np.inf, True)
    assert result.worst_model.A[0, 0] == 0.5 + dA
    assert "unstable" in result.upper_method
    assert 0.499 < result.lower <= 0.5


def test_instability_that_no_corner_shows():
    # Both ends of the range are stable, and a stretch between them is not.
    A, dA = np.array([[0.1, 0.8, 0], [-0.6, 0.3, -0.4], [0.4, 0.9, 0.3]]), np.diag([1, 0, 0])
    assert max(radius(A - dA), radius(A), radius(A + dA)) < 1
    design = Model(A, [1, 0, 0], 1, 1)
    result = mismatch.bounds(design, dA=dA)
    assert (result.upper, result.unstable) == (np.inf, True)
    assert radius(result.worst_model.A) >= 1


def test_an_unstable_plant_is_allowed_where_its_model_is_right():
    # Position and velocity drift for ever. Only the acceleration's memory is uncertain.
    design = Model([[1, 1, 0.5], [0, 1, 1], [0, 0, 0.8]], [1, 0, 0], 0.1, 1, G=[0, 0, 1])
    result = mismatch.bounds(design, dA=np.diag([0, 0, 0.1]), dR=0.2)
    assert result.unstable
    assert "not stable" in result.notes[0]
    error = mismatch.stationary_covariance(design, result.worst_model).mse
    assert error <= result.upper <= 1.001 * error
    scaled = mismatch.bounds(design, dC=[0.01, 0, 0], budget=1)
    assert scaled.upper == np.inf
    assert scaled.nominal == pytest.approx(mismatch.stationary_covariance(design, design).mse)


def test_nearly_dependent_states():
    # An autoregression with five poles at 0.8, in companion form.
    A, first = np.eye(5, k=-1), np.eye(5)[0]
    A[0] = -np.poly([0.8] * 5)[1:]
    design = Model(A, first, 1, 1, G=first)
    result = mismatch.bounds(design, dA=2e-5 * np.outer(first, np.ones(5)), budget=100)
    error = precise_filter_error(design, result.worst_model, gains_of(design))
    assert error <= result.upper <= 1.01 * error


def test_too_small_a_budget_is_undecided_and_not_unstable():
    design = Model([[0.5, 3], [0, 0.5]], [1, 0], 1, 1)
    dA = [[0.2, 1], [0.02, 0.2]]
    hasty = mismatch.bounds(design, dA=dA, budget=1)
    assert (hasty.upper, hasty.unstable) == (np.inf, None)
    assert hasty.upper_method.startswith("undecided")
    assert "budget" in hasty.notes[-1]
    assert mismatch.bounds(design, dA=dA, tolerance=0.05).upper <= 1.05 * hasty.worst


def test_a_range_that_allows_a_negative_variance():
    result = mismatch.bounds(Model(0.5, 1, 1, 1), dQ=2)
    assert result.indefinite
    assert "indefinite Q" in result.notes[0]
    assert (result.lower, result.best_model.Q[0, 0], result.worst_model.Q[0, 0]) == (0, 0, 3)
    assert result.upper == pytest.approx(result.worst, rel=1e-12)


def test_a_range_that_allows_a_correlation_above_one():
    design = Model(0.5, [1, 1], [[1, 0.8], [0.8, 1]], 1)
    result = mismatch.bounds(design, dQ=[[0, 0.5], [0.5, 0]], gain=[0.1, 0.1])
    assert result.indefinite
    assert result.best_model.Q[0, 1] == pytest.approx(1, abs=1e-4)
    best = np.trace(optimal_cov(design.replace(Q=np.ones((2, 2)))))
    assert 0.999 * best <= result.lower <= best


@settings(max_examples=settings().max_examples // 3)
@given(seeds, st.sampled_from(["full", "singular", "nilpotent"]))
def test_units_change_nothing(seed, kind):
    problem = random_uncertain(seed, 3, 2, kind=kind, entries=2, extras="GS")
    states, outputs = np.split(10 ** np.random.default_rng(seed).uniform(-9, 9, 5), [3])
    other = problem.in_units(states, outputs)
    first = mismatch.bounds(problem.design, **problem.limits, weights=np.ones(3), budget=1)
    second = mismatch.bounds(other.design, **other.limits, weights=states**-2, budget=1)
    assert (second.unstable, second.indefinite) == (first.unstable, first.indefinite)
    assert (second.upper, second.lower) == pytest.approx((first.upper, first.lower), rel=1e-6)


def test_a_given_gain_and_weights():
    gain, weights = np.array([[0.2], [0.1]]), [1, 50]
    result = mismatch.bounds(PAPER, dA=FIRST_ENTRY, dC=0.05, gain=gain, weights=weights)
    cov = filter_cov(PAPER, result.worst_model, gains_of(PAPER, gain))
    assert cov.diagonal() @ weights <= result.upper <= 1.001 * cov.diagonal() @ weights
    best = optimal_cov(result.best_model).diagonal() @ weights
    assert 0.999 * best <= result.lower <= best


@pytest.mark.parametrize(
    "design",
    [
        Model(0.5, 1, 1, 0),
        Model(0.5, 1, 0, 1),
        Model(0, 0, 1, 1),
        Model(0.5, [[1], [1]], 1, np.ones((2, 2))),
        Model(np.diag([0.5, 0.3]), [1, 1], np.diag([1, 0]), 1),
    ],
)
def test_singular_noise(design):
    result = mismatch.bounds(design, dA=0.05, dC=0.05, budget=200)
    assert result.worst == pytest.approx(error_on(design, result.worst_model), abs=1e-12)
    assert 0 <= result.lower <= result.best <= result.nominal + 1e-12
    assert result.worst <= result.upper <= 1.01 * result.worst + 1e-9


@given(uncertain_models(terms=("AC", "QR"), extras=("G",)))
@settings(max_examples=settings().max_examples // 3)
def test_never_looser_than_the_theorems(problem):
    result = mismatch.bounds(problem.design, **problem.limits, budget=1)
    noise = "dQ" in problem.limits
    above, below = (
        (mismatch.theorem3, mismatch.theorem4) if noise else (mismatch.theorem5, mismatch.theorem6)
    )
    assert result.upper <= above(problem.design, **problem.limits)
    assert result.lower >= below(problem.design, **problem.limits)


def test_more_uncertain_entries_than_can_each_have_a_slope():
    problem = random_uncertain(1, 24, 4, pole=0.6, size=2e-4, entries=2000)
    result = mismatch.bounds(problem.design, **problem.limits, budget=1)
    error = mismatch.stationary_covariance(problem.design, result.worst_model).mse
    assert result.nominal < error <= result.upper < 1.2 * error
    best = np.trace(optimal_cov(result.best_model))
    assert 0.8 * best < result.lower <= best
