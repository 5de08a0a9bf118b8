"""`fit` against closed forms and published estimates."""

import pickle

import numpy as np
import pytest
import scipy
from hypothesis import given, settings
from hypothesis import strategies as st

import ltvkf
from support.data import reference_path
from support.plants import UNSTABLE_TRUTH, closed_loop_record, unstable_plant
from support.problems import seeds
from support.variants import every_engine

FORMS = {"raw": (np.array, np.array), "root": (np.square, np.sqrt), "log": (np.exp, np.log)}
WALK = ltvkf.simulate(ltvkf.Model(1, 1, 0.3, 1), 60, 0, rng=0).outputs


def level(params):
    return ltvkf.Model(A=1, C=1, Q=params[1], R=params[0])


def white(mean, variance):
    return ltvkf.Model(A=0, C=0, Q=0, R=variance, output_offset=mean)


@pytest.fixture(scope="module")
def nile():
    return pytest.importorskip("statsmodels.datasets.nile").load().data["volume"].to_numpy()


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("off", [(100, 100), (100, 0.01), (0.01, 100), (0.01, 0.01)])
def test_the_nile_from_far_off(nile, form, off):
    forth, back = FORMS[form]
    expected = np.array([15099, 1469.1])
    result = ltvkf.fit(lambda p: level(forth(p)), back(expected * off), nile, 0, np.inf)
    assert result.converged
    assert result.identifiable
    np.testing.assert_allclose(forth(result.params), expected, rtol=2e-4)
    assert result.loglik == pytest.approx(ltvkf.loglik(result.model, nile, 0, np.inf))


@every_engine
def test_kim_and_nelson(engine):
    data = dict(np.load(reference_path("kalman/kimnelson_tvp.npz")))
    result = ltvkf.fit(
        lambda p: ltvkf.Model(data["A"], data["C"], np.diag(p[1:] ** 2), p[0] ** 2),
        np.full(6, 0.1),
        data["y"],
        0,
        lambda p: np.diag(50 + p[1:] ** 2),
        skip=10,
        engine=engine,
    )
    np.testing.assert_allclose(np.abs(result.params), data["mle_std"], atol=1e-4)
    np.testing.assert_allclose(result.stderr, data["mle_std_se"], rtol=5e-3)
    assert result.loglik == pytest.approx(data["exp_loglik"], abs=1e-5)


@settings(max_examples=12)
@given(seeds, st.integers(-9, 9), st.integers(-9, 9), st.booleans())
def test_regression_matches_its_closed_form_in_any_units(seed, y_digits, u_digits, bounded):
    rng = np.random.default_rng(seed)
    u = np.column_stack([np.ones(40), rng.normal(size=40) * 10.0**u_digits])
    y = (3 + u[:, 1] / 10.0**u_digits + rng.normal(size=40)) * 10.0**y_digits
    result = ltvkf.fit(
        lambda p: ltvkf.Model(A=0, C=0, Q=0, R=p[2], D=[p[:2]]),
        [0, 0, 10.0 ** (2 * y_digits + rng.uniform(-4, 4))],
        y,
        0,
        0,
        u=u,
        bounds=[(None, None), (None, None), (0, None)] if bounded else None,
    )
    inverse = np.linalg.pinv(u / [1, 10.0**u_digits]) / [[1], [10.0**u_digits]]
    variance = np.mean((y - u @ inverse @ y) ** 2)
    stderr = np.append(np.sqrt(variance * (inverse**2).sum(axis=1)), variance * np.sqrt(2 / 40))
    assert result.converged
    assert (np.abs(result.params - np.append(inverse @ y, variance)) < 1e-3 * stderr).all()
    np.testing.assert_allclose(result.stderr, stderr, rtol=5e-3)
    assert result.aic == pytest.approx(6 - 2 * result.loglik)
    assert result.bic == pytest.approx(3 * np.log(40) - 2 * result.loglik)


def test_squared_error_gives_least_squares_and_the_sandwich():
    rng = np.random.default_rng(0)
    u = rng.normal(size=80)
    y = u * (2 + rng.normal(size=80))
    build = lambda p: ltvkf.Model(A=0, C=0, Q=0, R=1, D=p[0])  # noqa: E731
    result = ltvkf.fit(build, [0], y, 0, 0, u=u, criterion="squared_error")
    errors = y - u * (u @ y) / (u @ u)
    assert result.params == pytest.approx([u @ y / (u @ u)], rel=1e-6)
    assert result.squared_error == pytest.approx(errors @ errors)
    assert result.stderr == pytest.approx([np.linalg.norm(u * errors) / (u @ u)], rel=1e-3)


def test_an_unstable_plant_under_feedback_is_recovered():
    scores = []
    for seed in range(8):
        y, u, p = closed_loop_record(np.random.default_rng(seed), 400)
        assert (p == 0).any()
        start = [0.5, 0, 0, 0.5, 1, 1]
        result = ltvkf.fit(
            lambda x, p=p: unstable_plant(x).at(p), start, y, 0, 0, u=u, engine="numba"
        )
        assert result.converged
        scores.append((result.params - UNSTABLE_TRUTH) / result.stderr)
    # 48 standard normal numbers have a root mean square in this range 999 times in 1000.
    assert 0.68 < np.sqrt(np.mean(np.square(scores))) < 1.35


@pytest.mark.parametrize("bounds", [None, [(0, None)] * 2, scipy.optimize.Bounds(0, np.inf)])
def test_a_variance_can_end_at_zero(bounds):
    y = np.resize([1.0, -1.0], 40)
    result = ltvkf.fit(level, [1, 1], y, 0, np.inf, bounds=bounds, names=["R", "Q"])
    assert result.converged
    assert result.params == pytest.approx([40 / 39, 0], abs=1e-5)
    assert result.at_bound.tolist() == [False, True]
    assert np.isnan(result.stderr[1])
    assert "without a standard error: Q" in result.message


def test_build_stays_within_bounds_and_equal_ones_fix():
    def build(p):
        assert p[0] == 2
        assert 1 <= p[1] <= 1.5
        return white(*p)

    result = ltvkf.fit(build, [2, 1], [0.0, 4.0, 5.0], 0, 0, bounds=[(2, 2), (1, 1.5)])
    assert (result.params.tolist(), result.converged, result.n_free) == ([2, 1.5], True, 1)


def test_invalid_trials_are_survived():
    y = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.99], [0.99, 1]], 50)
    build = lambda p: ltvkf.Model(0, [[0], [0]], 0, [[p[0], p[1]], [p[1], p[2]]])  # noqa: E731
    result = ltvkf.fit(build, [100, -0.9, 0.01], y, 0, 0)
    assert result.converged
    np.testing.assert_allclose(result.model.R, y.T @ y / 50, rtol=1e-4)


def test_an_optimum_beyond_the_valid_models_is_reported():
    def build(p):
        if p[0] > 1:
            raise ValueError("too large")
        return white(*p)

    result = ltvkf.fit(build, [0.5, 1], [2.0, 3.0, 4.0], 0, 0)
    assert not result.converged
    assert "edge" in result.message
    assert result.params == pytest.approx([1, 14 / 3], rel=2e-2)


def test_a_start_on_a_saddle_is_left():
    expected = ltvkf.fit(level, [1, 1], WALK, 0, np.inf).loglik
    result = ltvkf.fit(lambda p: level(p**2), [1, 0], WALK, 0, np.inf)
    assert result.loglik == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("start", [(12, -14), (-10, -40)])
def test_a_logarithm_is_not_lost_where_its_variance_is_negligible(start):
    expected = ltvkf.fit(level, [1, 1], WALK, 0, np.inf).loglik
    result = ltvkf.fit(lambda p: level(np.exp(p)), start, WALK, 0, np.inf, engine="numpy")
    assert result.loglik == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_a_root_at_zero_is_still_identifiable(seed):
    y = np.resize([1.0, -1.0], 40) + 0.5 * np.random.default_rng(seed).normal(size=40)
    result = ltvkf.fit(lambda p: level(p**2), [1, 1], y, 0, np.inf)
    assert result.converged
    assert result.identifiable
    assert result.stderr[0] == pytest.approx(y.std(ddof=1) / np.sqrt(78), rel=1e-2)


def test_what_cannot_be_identified_is_named():
    build = lambda p: level([p[0], p[1] * p[2]])  # noqa: E731
    result = ltvkf.fit(build, [1, 1, 2, 5], WALK, 0, np.inf, names=["R", "a", "b", "idle"])
    plain = ltvkf.fit(level, [1, 1], WALK, 0, np.inf)
    assert not result.identifiable
    assert "Not identifiable: a, b, idle" in result.message
    assert result.stderr == pytest.approx([plain.stderr[0], np.inf, np.inf, np.inf], rel=1e-2)
    assert result.aic == pytest.approx(plain.aic)


def test_running_out_of_iterations_is_reported():
    result = ltvkf.fit(level, [1e4, 1e-4], WALK, 0, np.inf, max_iterations=1)
    assert not result.converged
    assert "Not converged. The limit of 1 iterations" in str(result)


def test_an_unbounded_likelihood_is_not_called_converged():
    assert not ltvkf.fit(lambda p: white(*p), [0, 1], [2.0] * 5, 0, 0, max_iterations=60).converged


def test_records_of_different_lengths_with_their_own_models_and_priors():
    records, gains, x0 = [WALK[:25], WALK[25:]], (1.0, 2.0), [[0.0], [3.0]]

    def build(p):
        return [level(np.exp(p)).replace(C=gain) for gain in gains]

    def cost(p):
        return -sum(ltvkf.loglik(*each, 1) for each in zip(build(p), records, x0, strict=True))

    result = ltvkf.fit(build, [0, 0], records, x0, 1)
    assert result.loglik == pytest.approx(-scipy.optimize.minimize(cost, [0, 0]).fun, abs=1e-6)


def test_summaries_escape_names_and_progress_is_shown(capsys):
    result = ltvkf.fit(level, [1, 1], WALK, 0, 1, names=["<script>", "a&b"], progress=True)
    assert "iteration 1: log-likelihood" in capsys.readouterr().err
    assert all(word in str(result) for word in ("<script>", "AIC", f"{result.params[0]:.7g}"))
    assert "<script>" not in result._repr_html_()
    assert "a&amp;b" in result._repr_html_()
    assert str(pickle.loads(pickle.dumps(result))) == str(result)


def test_a_fault_in_build_is_not_taken_for_an_invalid_model():
    with pytest.raises(KeyError):
        ltvkf.fit(lambda p: level(p) if p[0] == 1 else {}["oops"], [1, 1], WALK, 0, 1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"build": level([1, 1])}, "build must be a function"),
        ({"build": lambda p: None}, "What build returns must be an ltvkf.Model"),
        ({"build": lambda p: [level(p)] * 2}, "2 models, but y holds 1"),
        ({"build": lambda p: level(p).replace(G=None if p[0] == 1 else 1)}, "G changes its shape"),
        ({"params": [-1, 1]}, "starting parameters give no valid model: R"),
        ({"params": [np.nan, 1]}, r"params\[0\] is nan"),
        ({"params": np.ones(1001)}, "limit is 1000"),
        ({"bounds": [(2, 3), (0, 3)]}, r"params\[0\] starts at 1, outside"),
        ({"bounds": [(0, 3)]}, "bounds has shape"),
        ({"names": ["R"]}, "names must list 2"),
        ({"y": [np.nan] * 3}, "nothing to fit"),
        ({"y": [WALK, np.ones((4, 2))]}, "In record 1: y has shape"),
        ({"executor": 4}, "executor must be"),
        ({"progress": "yes"}, "progress must be"),
    ],
)
def test_bad_input_is_named(change, message):
    arguments = {"build": level, "params": [1, 1], "y": WALK, "x0": 0, "P0": 1} | change
    with pytest.raises(ltvkf.InputError, match=message):
        ltvkf.fit(**arguments)
