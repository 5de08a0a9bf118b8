"""The thresholds behind a fit's verdict, on cases to either side of them with known answers."""

import numpy as np
import pytest

import ltvkf
from ltvkf import Model
from ltvkf.identification._family import Built
from ltvkf.identification._information import information
from ltvkf.identification._objective import Objective, whiten
from ltvkf.identification._pass import Errors
from ltvkf.identification._records import read_records

T = 40
U, V, NOISE = np.random.default_rng(0).normal(size=(3, T))


def regression(X, y, **options):
    def build(p):
        return Model(0, 0, 0, p[-1], D=[p[:-1]])

    return ltvkf.fit(build, np.ones(X.shape[1] + 1), y, 0, 0, u=X, **options)


def test_nearly_collinear_regressors_are_determined_with_the_errors_of_least_squares():
    X = np.column_stack([U, U + 2e-4 * V])
    result = regression(X, U + NOISE)
    solution, (squares,), *_ = np.linalg.lstsq(X, U + NOISE)
    stderr = np.sqrt(np.linalg.inv(X.T @ X).diagonal() * squares / T)
    assert (result.holds, result.identifiable, result.reasons) == (True, True, ())
    np.testing.assert_allclose(result.stderr[:2], stderr, rtol=2e-3)
    np.testing.assert_allclose(result.params[:2], solution, atol=2e-3 * stderr[0])


def test_only_the_parameters_of_a_ridge_are_undetermined_however_small_their_part():
    X = np.column_stack([U, V, U + 0.03 * V, np.ones(T)])
    result = regression(X, U + NOISE, names=list("abcdR"))
    assert result
    assert np.isinf(result.stderr).tolist() == [True, True, True, False, False]
    (reason,) = result.reasons
    assert reason.startswith("Not identifiable: a, b, c can change")


def test_a_curved_ridge_is_flat_although_differences_are_not_exact():
    def build(p):
        return Model(0, 0, 0, p[2], D=np.exp(p[0]) * p[1] ** 3)

    result = ltvkf.fit(build, [0.3, 0.7, 1], 2 * U + NOISE, 0, 0, u=U)
    assert result
    assert np.isinf(result.stderr).tolist() == [True, True, False]


@pytest.mark.parametrize(("noise", "exact"), [(1e-11, False), (1e-15, True)])
def test_a_fit_is_perfect_only_where_rounding_is_all_that_is_left(noise, exact):
    result = regression(U[:, None], 3 * U + noise * NOISE)
    assert ("is unbounded" in " ".join(result.reasons)) == exact


@pytest.mark.parametrize(("own", "repeats"), [(1e-11, False), (1e-15, True)])
def test_an_output_repeats_another_only_to_within_rounding(own, repeats):
    F = np.array([[[[1, 1], [1, 1 + own]]]])
    with np.errstate(all="ignore"):
        variances = whiten(Errors(0.0, (np.zeros((1, 1, 2)), F)), np.ones(1)).variances
    assert (variances[0, 0, 1] == 0) == repeats


def objective_of(build, start, y, u):
    start, box = np.array(start), (np.full(len(start), -np.inf), np.full(len(start), np.inf))
    records = read_records(build(start), y, u)
    return Objective(Built(build, 0, 0, records, box), records, start, box)


@np.errstate(all="ignore")
def test_the_information_of_a_curved_ridge_is_that_of_its_formula():
    def build(p):
        return Model(0, 0, 0, 1, D=[[np.exp(p[0]) * p[1] ** 3, p[2]]])

    X = np.column_stack([U, U + 0.1 * V])
    objective = objective_of(build, [0.3, 0.7, 1], NOISE, X)
    found = information(objective, objective.best, rough=False)
    J = X @ [[gain := np.exp(0.3) * 0.7**3, 3 * gain / 0.7, 0], [0, 0, 1]]
    np.testing.assert_allclose(found.matrix, J.T @ J, rtol=1e-4)
    assert found.undetermined(objective.movable).tolist() == [True, True, False]


@np.errstate(all="ignore")
def test_a_ridge_is_flat_where_the_differences_leave_it_some_information():
    def build(p):
        return Model(np.tanh(p[0] * p[1] ** 2), 1, 1, p[2])

    objective = objective_of(build, [0.3, 0.7, 1], NOISE, None)
    found = information(objective, objective.best, rough=False)
    assert found.undetermined(objective.movable).tolist() == [True, True, False]


@pytest.mark.parametrize("curve", [1e-3, 1.0])
@np.errstate(all="ignore")
def test_the_chain_rule_keeps_five_digits_where_build_is_not_quite_affine(curve):
    objective = objective_of(lambda p: Model(0, 0, 0, 1, D=p[0] + curve * p[0] ** 2), [1.0], V, U)
    for p in (1.0, 1.3, 1.7):
        exact = (1 + 2 * curve * p) * U @ ((p + curve * p**2) * U - V)
        found = objective.gradient(objective.evaluate(np.array([p])))
        assert found == pytest.approx([exact], rel=1e-5)


def test_the_standard_error_of_a_variance_is_that_of_its_curvature():
    result = ltvkf.fit(lambda p: Model(0, 0, 0, p[0]), [9], NOISE, 0, 0)
    assert result.stderr[0] == pytest.approx(np.mean(NOISE**2) * np.sqrt(2 / T), rel=2e-3)


def test_the_reasons_are_the_parts_of_the_verdict():
    X, bounds = np.column_stack([U, U, V]), [(None, None)] * 2 + [(1, 1), (None, None)]
    stopped = regression(X, NOISE, bounds=bounds, max_iterations=1)
    starts = [reason.split(":")[0].split(".")[0] for reason in stopped.reasons]
    assert starts == [
        "Not converged",
        "Not identifiable at this point",
        "At a bound, so without a standard error",
    ]
    assert (" ".join(stopped.reasons), stopped.holds) == (stopped.message, stopped.converged)


def test_burn_is_still_understood_as_skip():
    data = Model(0.5, 1, 1, 1), NOISE, 0, 1
    skipped = ltvkf.gradient(*data, skip=3).value
    assert ltvkf.gradient(*data, burn=3).value == skipped != ltvkf.gradient(*data).value
    fits = (regression(U[:, None], NOISE, **{name: 3}) for name in ("skip", "burn"))
    assert [each.n_observed for each in fits] == [T - 3] * 2
    with pytest.raises(ltvkf.InputError, match="Give only skip"):
        ltvkf.gradient(*data, skip=3, burn=2)
