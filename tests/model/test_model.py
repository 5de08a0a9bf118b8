import pickle
import tracemalloc

import control
import numpy as np
import pytest
import scipy.signal
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import ltvkf
from ltvkf import InputError, LPVModel, Model, kalman_filter
from support.problems import problems, random_covariance, seeds

I2 = np.eye(2)


@given(problems(), st.data())
def test_functions_and_short_stacks_mean_what_full_stacks_do(problem, data):
    terms = {}
    for name, stack in problem.terms.items():
        if name not in ("C", "R", "D", "output_offset") and len(stack) > 1:
            stack = stack[:-1]
        # Indexing past the end would raise, so this also shows that no function is called there.
        terms[name] = stack.__getitem__ if data.draw(st.booleans()) else stack
    ours = kalman_filter(Model(**terms), problem.y, problem.x0, problem.P0, u=problem.u)
    assert_allclose(ours.filtered.mean, problem.run(kalman_filter).filtered.mean, atol=1e-12)


@given(problems(max_steps=4), st.integers(1, 12))
def test_a_periodic_model_repeats_its_stacks(problem, steps):
    rows = np.arange(steps) % len(problem.y)
    u = None if problem.u is None else problem.u[rows]
    models = (
        Model(**problem.terms, periodic=True),
        Model(**{name: stack[rows] for name, stack in problem.terms.items()}),
    )
    a, b = (kalman_filter(each, problem.y[rows], problem.x0, problem.P0, u=u) for each in models)
    assert_allclose(a.filtered.cov, b.filtered.cov, atol=1e-12)


def test_stacks_of_different_periods():
    assert Model([1, 2], 1, 1, [1, 2, 3], periodic=True).period == 6
    assert Model(1, 1, 1, 1).period == 1
    assert Model([1, 2], 1, 1, 1).period is None


@pytest.mark.parametrize(
    ("terms", "name", "expected"),
    [
        ({"Q": 0.3}, "Q", 0.3 * I2),
        ({"Q": [1, 2]}, "Q", np.diag([1, 2])),
        ({"Q": [1, 2, 3]}, "Q", np.arange(1, 4)[:, None, None] * I2),
        ({"C": [1, 2]}, "C", [[1, 2]]),
        ({"B": [1, 2]}, "B", [[1], [2]]),
        ({"B": [1, 2], "D": 0}, "D", np.zeros((2, 1))),
        ({"G": [1, 2], "Q": 4}, "Q", [[4]]),
        ({"state_offset": [[1], [2]]}, "state_offset", [1, 2]),
        ({"A": 2, "C": [1, 3], "R": I2}, "C", [[1], [3]]),
        ({"A": [2, 3]}, "A", [[[2]], [[3]]]),
    ],
)
def test_shorthands(terms, name, expected):
    model = Model(**({"A": I2, "C": 1, "Q": 1, "R": 1} | terms))
    assert_array_equal(getattr(model, name), np.array(expected, dtype=float), strict=True)


def test_an_ambiguous_shorthand_names_both_readings():
    with pytest.raises(InputError, match="diagonal of one matrix or one variance for each step"):
        kalman_filter(Model(I2, I2, 1, R=[1, 2]), np.ones((2, 2)), 0, 1)


def _spoiled(entry, at=(412, 0, 1), mirrored=True):
    stack = np.tile(I2, (500, 1, 1))
    stack[at] = entry
    if mirrored:
        stack[at[0], at[2], at[1]] = entry
    return stack


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"A": np.ones((2, 3))}, r"A has shape \(2, 3\), but it must be square"),
        ({"C": np.ones((1, 3))}, r"C has shape \(1, 3\), but it must be \(1, 2\).*to fit A"),
        ({"C": [1, 2, 3], "R": 1}, r"C has shape \(3,\), but it must have shape \(1, 2\)"),
        ({"R": np.eye(3)}, r"R has shape \(3, 3\), but it must be \(2, 2\).*to fit C"),
        ({"A": _spoiled(np.nan)}, r"A\[412, 0, 1\] is nan"),
        ({"Q": _spoiled(np.inf)}, r"Q\[412, 0, 1\] is inf"),
        ({"R": _spoiled(1.03)}, r"R\[412\] is not positive semidefinite.*eigenvalue is -0.03"),
        ({"R": _spoiled(0.1, mirrored=False)}, r"R\[412\] is not symmetric"),
        ({"Q": np.diag([1e8, -1e-8])}, r"Q is not positive semidefinite.*\[1, 1\] is -1e-08"),
        ({"Q": [[0, 1e-9], [1e-9, 1]]}, "Q is not positive semidefinite"),
        ({"S": _spoiled(0.5)}, "S is too large at step 412"),
        ({"A": _spoiled(0), "R": np.ones(7)}, "A has 500 rows over time, but R has 7.*6 or 7"),
        ({"A": np.ones((3, 1, 2, 2)), "C": np.ones((4, 1, 2, 2))}, "C holds 4 series"),
        ({"A": lambda k: I2, "periodic": True}, "A is a function"),
        ({"A": None}, "A is None"),
        ({"A": []}, "A is empty"),
        ({"A": I2 + 0j}, "complex numbers"),
        ({"A": "1"}, "text"),
        ({"A": [[1, 0], [0]]}, "rows differ in length"),
        ({"periodic": 3}, "periodic must be True or False"),
    ],
)
def test_bad_models_are_refused_clearly(terms, message):
    with pytest.raises(InputError, match=message) as caught:
        Model(**({"A": I2, "C": I2, "Q": I2, "R": I2} | terms))
    assert isinstance(caught.value, ValueError)
    assert isinstance(caught.value, ltvkf.LtvkfError)


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (-1, r"R\(3\) is not positive"),
        (np.nan, r"R\(3\)\[0, 0\] is nan"),
        (I2, r"R\(3\) has shape"),
    ],
)
def test_functions_are_checked_at_each_step(value, message):
    with pytest.raises(InputError, match=message):
        kalman_filter(Model(1, 1, 1, lambda k: value if k == 3 else 1), np.ones(5), 0, 1)


@given(seeds, st.sampled_from([2, 3, 5, 14]), st.sampled_from([1, 40]), st.floats(-1e-2, 1e-2))
def test_the_covariance_check_agrees_with_eigenvalues_in_any_units(seed, n, steps, shift):
    rng = np.random.default_rng(seed)
    Q = random_covariance(rng, n, n - 1, (steps,))
    Q[-1] += (shift if abs(shift) > 1e-6 else 0) * np.diag(Q[-1].diagonal())
    units = 10 ** rng.uniform(-8, 8, n)
    try:
        Model(np.eye(n), np.eye(n), Q * units * units[:, None], 1)
        accepted = True
    except InputError:
        accepted = False
    assert accepted == (np.linalg.eigvalsh(Q[-1])[0] > -1e-14)


def test_float32_rounding_is_allowed_for():
    v = np.random.default_rng(0).normal(size=(50, 3, 1))
    model = Model(np.eye(3), np.eye(3), (v @ v.mT).astype(np.float32), 1)
    assert model.Q.dtype == np.float64


def test_a_model_is_immutable_and_owns_its_arrays():
    A = np.ones((3, 2, 2))
    model = Model(A, I2, 1, 1)
    A[:] = 5
    assert (model.A == 1).all()
    with pytest.raises(ValueError, match="read-only"):
        model.A[0] = 2
    with pytest.raises(AttributeError):
        model.A = I2
    assert (model.replace(R=4).R == 4 * I2).all()
    assert_array_equal(pickle.loads(pickle.dumps(model)).A, model.A)


def test_constants_are_not_copied_for_each_step():
    tracemalloc.start()
    model = Model(np.broadcast_to(np.eye(30), (10**7, 30, 30)), np.ones(30), 1, 1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert model.steps == 10**7
    assert peak < 1e6


@pytest.mark.parametrize("package", [control.ss, scipy.signal.StateSpace])
def test_from_statespace(package):
    matrices = ([[0.5, 1], [0, 0.2]], [[0], [1]], [[1, 0]], [[2]])
    model = Model.from_statespace(package(*matrices, dt=0.1), Q=0.1, R=2)
    for name, matrix in zip("ABCD", matrices, strict=True):
        assert_array_equal(getattr(model, name), matrix)
    with pytest.raises(InputError, match=r"continuous in time.*ltvkf.discretize"):
        Model.from_statespace(package(*matrices), Q=1, R=1)


@given(seeds, st.integers(1, 3))
def test_an_lpv_model_is_affine_in_its_schedule(seed, count):
    rng = np.random.default_rng(seed)
    A, offset = rng.normal(size=(count + 1, 3, 3)), rng.normal(size=(count + 1, 3))
    lpv = LPVModel(A, [1, 0, 0], 1, 1, state_offset=offset)
    p = rng.normal(size=(5, count))
    model = pickle.loads(pickle.dumps(lpv)).at(p)
    for k, weights in enumerate(np.column_stack([np.ones(5), p])):
        assert_allclose(model.A[k], sum(w * M for w, M in zip(weights, A, strict=True)))
        assert_allclose(model.state_offset[k], weights @ offset)
    assert (lpv.n_scheduling, lpv.scheduled) == (count, ("A", "state_offset"))


def test_bad_lpv_models_and_schedules():
    with pytest.raises(InputError, match="A has 2, C has 3"):
        LPVModel([1, 2], [1, 2, 3], 1, 1)
    with pytest.raises(InputError, match=r"p has shape \(4, 2\), but it must be \(T, 1\)"):
        LPVModel([1, 2], 1, 1, 1).at(np.ones((4, 2)))
    with pytest.raises(InputError, match=r"R\[1\] is not positive"):
        LPVModel(1, 1, 1, [1, 1]).at([0, -2])
    with pytest.raises(InputError, match=r"Call its .at\(p\)"):
        kalman_filter(LPVModel([1, 2], 1, 1, 1), [1], 0, 1)


def test_replacing_constants_gives_the_model_that_would_be_built():
    terms = {"A": 0.5 * np.eye(2), "C": np.arange(6.0).reshape(3, 1, 2), "G": np.ones((2, 1))}
    first, y = ltvkf.Model(**terms, Q=1, R=1), [1, 2, 4]
    before = ltvkf.loglik(first, y, 0, 1)
    changes = {"Q": 3.0, "R": np.array([[2.0]])}
    second, expected = (
        first.replace(**changes),
        ltvkf.loglik(ltvkf.Model(**terms, **changes), y, 0, 1),
    )
    changes["R"][:] = 9  # The model has its own copy.
    assert (ltvkf.loglik(first, y, 0, 1), ltvkf.loglik(second, y, 0, 1)) == (before, expected)
    for name, value in (("Q", -1.0), ("A", np.full((2, 2), np.nan))):
        with pytest.raises(ltvkf.InputError, match=name):
            first.replace(**{name: value})
