"""The views of a model agree with its terms, and shared arguments have one reader each."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from ltvkf import InputError, Model
from ltvkf._core.inputs.arrays import check_sorted
from ltvkf._core.inputs.covariance import check_symmetric
from ltvkf._core.inputs.shapes import read_matrix_or_stack
from ltvkf._core.model.arguments import read_steps, require_steps
from ltvkf._core.model.views import first_rows, take_folded, take_given
from support.problems import problems, seeds


@given(problems(), st.data())
def test_the_views_describe_each_step_of_the_model(problem, data):
    steps, m = problem.y.shape
    start, n = data.draw(st.integers(0, steps - 1)), len(problem.x0)
    u = None if problem.u is None else problem.u[start:]
    terms = take_given(problem.model, start, steps)
    folded = take_folded(problem.model, start, steps, u=u).expanded(steps - start, steps - start)
    assert terms.correlated == folded.correlated == ("S" in problem.terms)
    for row, k in enumerate(range(start, steps)):
        at = {name: stack[k] for name, stack in problem.terms.items()}
        G = at.get("G", np.eye(n))
        S = at.get("S", np.zeros((G.shape[1], m)))
        expected = {"A": at["A"], "C": at["C"], "R": at["R"], "W": G @ at["Q"] @ G.T, "GS": G @ S}
        expected["drift"] = at.get("state_offset", 0) + (0 if u is None else at["B"] @ u[row])
        expected["shift"] = at.get("output_offset", 0) + (0 if u is None else at["D"] @ u[row])
        for name, value in expected.items():
            assert_allclose(getattr(folded, name)[row], value, atol=1e-13)
        assert_allclose(terms.V[row], np.block([[at["Q"], S], [S.T, at["R"]]]), atol=1e-15)
        assert_array_equal(first_rows(terms.G, steps - start)[row], G)
    assert_array_equal(terms.first_step().V, terms.V[0])


def test_a_view_has_only_the_transitions_that_the_model_has():
    model = Model(A=[2.0, 3.0], C=[1.0, 1.0, 1.0], Q=1, R=1)
    assert take_given(model, 0, 3).A.ravel().tolist() == [2, 3]


@given(seeds, st.integers(2, 5))
def test_symmetry_is_judged_whatever_the_units(seed, n):
    rng = np.random.default_rng(seed)
    units, M = 10.0 ** rng.uniform(-70, 70, n), rng.uniform(1, 2, (n, n))
    M, skew = M + M.T, np.eye(n, k=1)
    check_symmetric("M", (M + 1e-9 * skew) * np.outer(units, units), 1e-8)
    with pytest.raises(InputError, match=r"M is not symmetric: entry \[0, 1\].*\. Why\.$"):
        check_symmetric("M", (M + 1e-7 * skew) * np.outer(units, units), 1e-8, "Why.")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: take_given(Model(np.ones((3, 1, 1, 1)), 1, 1, 1), 0, 1), "model holds 3 series"),
        (lambda: require_steps(read_steps(Model(1, 1, 1, 1), None)), "steps is needed"),
        (lambda: check_sorted("t", np.array([0, 2, 2, 1])), r"t\[3\] = 1 is before t\[2\] = 2"),
        (lambda: read_matrix_or_stack("gain", np.ones((2, 3, 2, 1)), (2, 1)), "of one series"),
        (lambda: read_matrix_or_stack("gain", np.ones((0, 2, 1)), (2, 1)), r"\(T, 2, 1\)"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_a_covariance_may_be_indefinite_only_by_the_rounding_of_its_type():
    for dtype, allowed, refused in [(np.float64, 1e-9, 1e-7), (np.float32, 2e-6, 1e-4)]:
        Model(np.eye(2), [1, 1], np.array([[1, 1 + allowed], [1 + allowed, 1]], dtype), 1)
        with pytest.raises(InputError, match="not positive semidefinite"):
            Model(np.eye(2), [1, 1], np.array([[1, 1 + refused], [1 + refused, 1]], dtype), 1)


def test_only_an_error_as_small_as_a_solvers_is_mended():
    assert Model(np.eye(2), [1, 1], [[1, 1e-13], [1e-13, -3e-12]], 1).Q[1, 1] >= 0
    with pytest.raises(InputError, match="cannot be negative"):
        Model(np.eye(2), [1, 1], [[1, 1e-13], [1e-13, -1e-9]], 1)
