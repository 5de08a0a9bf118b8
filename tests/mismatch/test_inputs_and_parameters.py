"""The cost of a wrong B, and the search over physical parameters."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from ltvkf import InputError, Model, NoSolutionError, discretize, mismatch
from support.mismatch import filter_cov, gains_of, radius
from support.problems import random_covariance, seeds

few = settings(max_examples=settings.default.max_examples // 3)


def random_pair(rng, lead=()):
    shapes = {"A": (3, 3), "B": (3, 2), "C": (2, 3), "D": (2, 2)}
    terms = {name: rng.normal(size=lead + shape) for name, shape in shapes.items()}
    terms["A"] *= 0.5 / radius(terms["A"])
    wrong = {name: M * rng.uniform(0.9, 1.1, M.shape) for name, M in terms.items()}
    return Model(Q=1, R=1, S=0.2 * np.eye(3, 2), **terms), Model(Q=2, R=1, **wrong)


@few
@given(seeds, st.sampled_from([{}, {"B": None}, {"B": None, "D": None}]))
def test_a_white_input_adds_the_squares_of_the_responses_to_its_pulses(seed, lacking):
    rng, T = np.random.default_rng(seed), 4
    (design, truth), U = random_pair(rng, (T,)), random_covariance(rng, 2)
    design = design.replace(**lacking)
    expected = mismatch.actual_covariance(design, truth, 1).filtered_cov.copy()
    for k, column in itertools.product(range(T), np.linalg.cholesky(U).T):
        bias = mismatch.actual_covariance(design, truth, 1, u=np.outer(np.eye(T)[k], column))
        expected += bias.filtered_bias[:, :, None] * bias.filtered_bias[:, None, :]
    found = mismatch.actual_covariance(design, truth, 1, input_cov=U)
    assert_allclose(found.filtered_cov, expected, rtol=1e-9, atol=1e-12)


@few
@given(seeds)
def test_the_stationary_cost_is_the_limit(seed):
    design, truth = random_pair(np.random.default_rng(seed))
    run = mismatch.actual_covariance(design, truth, 1, steps=300, input_cov=[2, 3])
    steady = mismatch.stationary_covariance(design, truth, input_cov=np.diag([2, 3]))
    assert_allclose(steady.filtered_cov, run.filtered_cov[-1], atol=1e-8 * steady.mse)


def test_a_wrong_b_on_an_unstable_plant_acts_as_process_noise():
    design = Model(2, 1, 1, 1, B=1)
    found = mismatch.stationary_covariance(design, design.replace(B=1.5), input_cov=8)
    assert found.mse == pytest.approx(
        mismatch.stationary_covariance(design, design.replace(Q=3)).mse
    )


@pytest.mark.parametrize(
    ("B", "U", "message"),
    [(None, 1, "has 0 inputs"), (1, -1, "semidefinite"), (1, [1, 2], "shape")],
)
def test_a_bad_input_covariance_is_refused(B, U, message):
    model = Model(0.5, 1, 1, 1, B=B)
    with pytest.raises(InputError, match=message):
        mismatch.stationary_covariance(model, model, input_cov=U)


def spring(stiffness, damping):
    step = discretize([[0, 1], [-stiffness, -damping]], [0, 1], 0.5)
    return Model(step.A, [1, 0], step.Q, 0.1)


def test_the_search_does_as_well_as_a_grid():
    ranges, design = {"stiffness": (1, 6), "damping": (0.3, 1)}, spring(3, 0.5)
    found = mismatch.worst_case(spring, ranges, design=design, weights=[1, 0.1], budget=80)
    gains = gains_of(design)

    def cost(*parameters):
        return filter_cov(design, spring(*parameters), gains).diagonal() @ [1, 0.1]

    grid = itertools.product(*(np.linspace(*ends, 6) for ends in ranges.values()))
    assert found.worst >= max(itertools.starmap(cost, grid)) * (1 - 1e-9)
    assert found.worst == pytest.approx(cost(*found.parameters.values()))
    assert found.nominal == pytest.approx(cost(3, 0.5))
    assert found.evaluations <= 80
    assert "not a proof" in str(found)


def test_the_higher_of_two_peaks_inside_the_ranges_is_found():
    def build(p):
        assert (p >= [0, 5, -1]).all()
        assert (p <= [1, 5, 1]).all()
        peaks = np.exp(-(((p[0] - np.array([0.5, 0.13])) / 0.1) ** 2)) @ [1, 2]
        return Model(2, 1, 0, 1 + peaks - (p[2] - 0.3) ** 2 / 2)

    found = mismatch.worst_case(
        build, [(0, 1), (5, 5), (-1, 1)], design=Model(2, 1, 0, 1), budget=200
    )
    assert_allclose(found.parameters, [0.13, 5, 0.3], atol=1e-3)
    assert found.worst == pytest.approx(0.75 * 3, rel=2e-6)


def test_an_unstable_plant_ends_the_search_and_an_unstable_filter_is_an_error():
    found = mismatch.worst_case(lambda a: Model(a, 1, 1, 1), {"a": (0.5, 1.1)})
    assert (found.worst, found.parameters, found.error) == (np.inf, {"a": 1.1}, None)
    with pytest.raises(NoSolutionError, match="filter is not stable"):
        mismatch.worst_case(lambda a: Model(a, 1, 1, 1), {"a": (0.5, 0.6)}, gain=9)


@pytest.mark.parametrize(
    ("build", "ranges", "message"),
    [
        (spring, {"stiffness": (2, 1), "damping": (1, 1)}, "low must not exceed high"),
        (spring, {"stiffness": 1, "damping": 2}, "a pair"),
        (spring, {}, "a pair"),
        (spring, [(0, np.inf)], "finite"),
        (lambda p: p, [(0, 1)], "build's result"),
        (Model(1, 1, 1, 1), [(0, 1)], "must be a function"),
    ],
)
def test_a_bad_search_is_refused(build, ranges, message):
    with pytest.raises(InputError, match=message):
        mismatch.worst_case(build, ranges)


def test_a_parameter_without_a_range_is_named():
    with pytest.raises(InputError, match=r"'q' has 1\. To hold one fixed"):
        mismatch.worst_case(lambda a, q: Model(a, 1, q, 1), {"a": (0, 0.5), "q": 1})
