"""A result holds at an optimum and nowhere else, and a failure names its cause."""

import numpy as np
import pytest
import scipy
from hypothesis import given, settings
from hypothesis import strategies as st

import ltvkf
from ltvkf import Model
from ltvkf.identification import _em_verdict, _information
from support.problems import seeds

T = 24
_rng = np.random.default_rng(0)
U, NOISE = _rng.normal(size=(2, T))
WALK = _rng.normal(size=T).cumsum() + _rng.normal(size=T)
#: A local level fits this best with Q = 0.
ZIGZAG = np.resize([1.0, -1.0], T) + 0.3 * NOISE
FORMS = {"raw": (np.array, np.array), "root": (np.square, np.sqrt), "log": (np.exp, np.log)}
every_form = pytest.mark.parametrize(("forth", "back"), FORMS.values(), ids=FORMS)


def level(variances):
    return Model(1, 1, variances[1], variances[0])


def best_level(y):
    """The greatest log-likelihood of a local level with P0 = 10, from the joint Gaussian."""
    ramp = np.minimum.outer(np.arange(len(y)), np.arange(len(y)))

    def cost(p):
        cov = 10 + np.exp(p[0]) * np.eye(len(y)) + np.exp(p[1]) * ramp
        return (np.linalg.slogdet(2 * np.pi * cov)[1] + y @ np.linalg.solve(cov, y)) / 2

    return -scipy.optimize.minimize(cost, [0, 0], tol=1e-9).fun


@every_form
def test_a_constant_output_is_named(forth, back):
    def build(p):
        return Model(0, [[0], [0]], 0, np.diag(forth(p[:2])), output_offset=p[2:])

    y = np.column_stack([NOISE, np.full(T, 0.3)])
    result = ltvkf.fit(build, [*back([1.0, 1.0]), 0, 0], y, 0, 0, names=list("abcd"))
    assert not result
    assert "is unbounded: the model can predict output 1 exactly" in result.message
    assert "vanishes with b." in result.message


@every_form
@pytest.mark.parametrize("P0", [0, np.inf])
def test_an_output_of_zeros_is_named(forth, back, P0):
    result = ltvkf.fit(lambda p: level(forth(p)), back([1.0, 1.0]), np.zeros(8), 0, P0)
    assert not result
    assert "is unbounded: the model can predict output 0 exactly" in result.message


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_em_names_outputs_that_repeat_in_a_diffuse_step_before_it_checks(unit, monkeypatch):
    monkeypatch.delattr(_em_verdict, "shortfall")
    start = Model(1, unit * U.reshape(8, 3), 1, np.eye(8))
    result = ltvkf.em(start, NOISE[None, :8], 0, np.inf, max_iterations=3)
    # Three states and one residual leave four outputs without any variance.
    assert "can predict output 4, output 5, output 6, output 7 exactly" in result.message


def test_a_repeated_output_is_named():
    build = lambda p: Model(0, [[0], [0]], 0, [[p[0], p[1]], [p[1], p[2]]])  # noqa: E731
    y = np.column_stack([NOISE, 3 * NOISE])[:8]
    for result in (
        ltvkf.fit(build, [1, 0, 1], y, 0, 0),
        ltvkf.em(build([1, 0, 1]), y, 0, 0, estimate=["R"]),
    ):
        assert not result
        assert "unbounded: the model can predict output 1" in result.message


def test_a_perfect_fit_has_no_likelihood_but_has_least_squares():
    build = lambda p: Model(0, 0, 0, p[1], D=p[0])  # noqa: E731
    data = np.pi * U, 0, 0
    for result in (
        ltvkf.fit(build, [0, 1], *data, u=U),
        ltvkf.em(build([0.0, 1]), *data, u=U, estimate=["D", "R"]),
    ):
        assert not result
        assert "unbounded" in result.message
    result = ltvkf.fit(lambda p: build([p[0], 1]), [0], *data, u=U, criterion="squared_error")
    assert result
    assert result.identifiable
    assert result.params == pytest.approx([np.pi], rel=1e-13)
    assert result.iterations < 20


def test_errors_a_few_digits_above_rounding_are_not_a_perfect_fit():
    y = 1e6 + 1e-3 * NOISE
    result = ltvkf.fit(lambda p: Model(0, 0, 0, p[1], output_offset=p[0]), [1e6, 1], y, 0, 0)
    assert result
    assert result.params[1] == pytest.approx(y.var(), rel=1e-3)


@pytest.mark.parametrize("scale", [float, np.exp])
def test_a_scale_on_a_diffuse_state_is_named_and_not_followed_to_underflow(scale):
    build = lambda p: Model(1, scale(p[0]) * U, 0, p[1])  # noqa: E731
    result = ltvkf.fit(build, [0, 1], NOISE - U, 0, np.inf, names=["scale", "R"])
    assert not result
    assert "unbounded: it keeps rising along scale," in result.message
    assert abs(scale(result.params[0])) > 1e-100


def test_a_scale_on_a_diffuse_state_has_an_optimum_only_within_bounds():
    build = lambda p: Model(1, p[0] * U, 0, p[1])  # noqa: E731
    data = NOISE - U, 0, np.inf
    bounded = ltvkf.fit(build, [1, 1], *data, bounds=[(0.5, 2), (None, None)])
    assert bounded
    assert bounded.params[0] == 0.5
    scaled = ltvkf.em(level([1, 1]), WALK, 0, np.inf, estimate=list("CQR"), max_iterations=3)
    assert "unbounded: it grows as C shrinks" in scaled.message


@every_form
def test_a_variance_at_zero_leaves_the_others_their_errors(forth, back):
    result = ltvkf.fit(lambda p: level(forth(p)), back([1.0, 1.0]), ZIGZAG, 0, np.inf)
    R = ZIGZAG.var(ddof=1)
    spread = (back(R * 1.0001) - back(R)) / 0.0001 * np.sqrt(2 / (T - 1))
    assert result
    assert result.identifiable
    assert result.params[0] == pytest.approx(back(R), abs=2e-3 * spread)
    assert result.stderr[0] == pytest.approx(spread, rel=1e-2)


@pytest.mark.parametrize(("form", "start"), [("raw", 1e-200), ("root", 1e-100), ("log", -800)])
def test_a_variance_that_starts_out_of_sight_is_found(form, start):
    result = ltvkf.fit(lambda p: level(FORMS[form][0](p)), [1, start], WALK, 0, 10)
    assert result
    assert result.loglik == pytest.approx(best_level(WALK), abs=1e-5)


def test_a_saddle_without_information_is_left():
    y = U + NOISE
    result = ltvkf.fit(lambda p: Model(0, 0, 0, p[2], D=p[0] * p[1]), [0, 0, 1], y, 0, 0, u=U)
    assert result
    assert result.params[0] * result.params[1] == pytest.approx(U @ y / (U @ U), rel=1e-3)


@settings(max_examples=6)
@given(seeds, st.sampled_from(list(FORMS)), st.integers(-8, 8))
def test_fit_confirms_the_optimum_of_the_joint_gaussian_in_any_units(seed, form, digits):
    rng, (forth, back), unit = np.random.default_rng(seed), FORMS[form], 10.0**digits
    start = back(10 ** rng.uniform(-4, 4, 2) * unit**2)
    result = ltvkf.fit(lambda p: level(forth(p)), start, unit * WALK, 0, 10 * unit**2)
    assert result
    assert result.loglik + T * np.log(unit) == pytest.approx(best_level(WALK), abs=1e-5)


@pytest.mark.parametrize(
    ("model", "y", "estimate", "named"),
    [
        (Model(1, 1, 0, 1), WALK, "QR", "Q"),
        (Model(1, 1, 1e-9, 1), WALK, "QR", "Q"),
        (Model(0.5, 1, 0, 1), 5 * 0.9 ** np.arange(T) + NOISE, "AR", "A"),
        (Model(0.5, 1, 1, 0), 3 * NOISE, "C", "C"),
        (Model(0.9, 0, 1, 1), WALK, "CR", "C"),
        (
            Model(0.5 * np.eye(2), np.eye(2), np.diag([1, 0]), np.eye(2), B=[[0.0], [0]]),
            np.column_stack([WALK, np.roll(U, 1) + NOISE]),
            "B",
            "B",
        ),
    ],
    ids=["zero", "tiny", "no Q", "no R", "saddle", "singular Q"],
)
def test_em_names_the_term_that_it_cannot_move(model, y, estimate, named):
    u = U if "B" in estimate else None
    result = ltvkf.em(model, y, 0, 10, u=u, estimate=list(estimate), max_iterations=100)
    assert not result
    assert f"EM cannot move {named}," in result.message


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("Q", [0, 1e-7])
def test_em_confirms_an_optimum_on_the_boundary(Q, unit):
    result = ltvkf.em(level(np.array([1, Q]) * unit**2), unit * ZIGZAG, 0, np.inf)
    assert result
    assert result.model.R.item() == pytest.approx(ZIGZAG.var(ddof=1) * unit**2, rel=1e-3)


@pytest.mark.parametrize("sketched", [False, True])
def test_em_confirms_an_optimum_on_a_ridge(sketched, monkeypatch):
    if sketched:
        monkeypatch.setattr(_information, "_LARGE_JACOBIAN", 0)
    result = ltvkf.em(Model(0.7, 1, 1, 1), WALK, 0, 0, estimate=["C", "Q"])
    best = ltvkf.fit(lambda p: Model(0.7, 1, p[0], 1), [1], WALK, 0, 0)
    assert result
    assert result.loglik == pytest.approx(best.loglik, abs=2e-6)


def test_em_confirms_correlated_noise():
    y = np.column_stack([NOISE, U + NOISE])
    start = Model(0, [[0], [0]], 1, np.eye(2), S=[[0.0, 0.0]])
    result = ltvkf.em(start, y, 0, 1, estimate=list("QRS"))
    assert result
    np.testing.assert_allclose(result.model.R, y.T @ y / T, rtol=1e-6)


def test_em_does_not_vouch_for_what_it_cannot_check(monkeypatch):
    monkeypatch.setattr(_em_verdict, "MOST_CHECKED_ENTRIES", 1)
    result = ltvkf.em(level([1, 0]), ZIGZAG, 0, np.inf)
    assert not result
    assert "too many to check" in result.message


@pytest.mark.slow
def test_an_lpv_plant_without_noise_is_found_and_its_likelihood_is_unbounded():
    rng = np.random.default_rng(0)
    u, p = rng.normal(size=60), rng.uniform(-1, 1, 60)
    y = ltvkf.simulate(ltvkf.LPVModel([0.5, 0.4], 1, 0, 0, B=1).at(p), 60, 0, u=u, rng=0).outputs
    result = ltvkf.identify_lpv(y, u, p, 1, scheduled=["A"], offsets=False, max_iterations=10)
    assert not result
    assert "unbounded: the model can predict output 0" in result.message
    np.testing.assert_allclose(result.model.A.ravel(), [0.5, 0.4], atol=1e-6)
