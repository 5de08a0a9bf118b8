"""`identify_lpv` against the plants that made the data."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ltvkf
from ltvkf.identification._lpv_search import BlackBox
from ltvkf.identification._signals import Units, read_signals
from support.data import reference_path
from support.plants import UNSTABLE_TRUTH, closed_loop_record, random_lpv, run_lpv, unstable_plant
from support.problems import seeds


@pytest.fixture(scope="module")
def loop():
    y, u, p = closed_loop_record(np.random.default_rng(0), 1000)
    return y, u, p, ltvkf.identify_lpv(y, u, p, 2, scheduled=["A"], validation=0.2, engine="numba")


@settings(max_examples=5)
@given(seeds, st.integers(1, 2), st.integers(1, 2), st.sampled_from(["A", "AB", "BC"]))
def test_the_fit_is_at_least_as_likely_as_the_truth(seed, n, m, scheduled):
    rng = np.random.default_rng(seed)
    truth, p = random_lpv(rng, n, m, scheduled=scheduled), rng.uniform(-1, 1, 400)
    y, u = run_lpv(truth, p, rng)
    y[rng.random(y.shape) < 0.05] = np.nan
    result = ltvkf.identify_lpv(y, u, p, n, scheduled=list(scheduled), engine="numba")
    assert result.converged
    assert result.loglik > ltvkf.loglik(truth.at(p), y, 0, 100, u=u)
    fitted = ltvkf.loglik(result.model.at(p), y, result.x0, result.P0, u=u)
    assert result.loglik == pytest.approx(fitted, abs=1e-6)


def test_an_unstable_plant_under_feedback(loop):
    *_, result = loop
    assert result.converged
    assert result.certificate.certified
    for p in (-1.0, 0.0, 1.0):
        poles = (np.poly(lpv.at(p).A) for lpv in (result.model, unstable_plant(UNSTABLE_TRUTH)))
        np.testing.assert_allclose(*poles, atol=0.05)
    assert result.validation.simulation > 1e3 * result.validation.one_step
    assert all(word in str(result) for word in ("A[1, 0, 0]", "certified stable", "validation"))
    assert "<td>A[1, 0, 0]</td>" in result._repr_html_()
    assert result.params[result.names.index("A[1, 0, 1]")] == result.model.A[1, 0, 1]


def test_an_ordinary_prior_gives_the_scored_predictions(loop):
    y, u, p, result = loop
    errors = ltvkf.kalman_filter(result.model.at(p), y, 0, 1, u=u).innovations[840:]
    assert result.validation.one_step == pytest.approx([np.sqrt(np.mean(errors**2))], rel=1e-6)
    assert result.score(y, u, p, skip=840).one_step == pytest.approx(result.validation.one_step)


def test_a_prediction_sees_nothing_of_its_own_step(loop):
    *signals, result = loop

    def prediction(y, u, p):
        return y[-1] - ltvkf.kalman_filter(result.model.at(p), y, 0, 1, u=u).innovations[-1]

    changed = [np.concatenate([signal[:-1], signal[-1:] + 1]) for signal in signals]
    np.testing.assert_allclose(prediction(*changed), prediction(*signals), atol=1e-12)


def test_units_origins_and_records():
    rng = np.random.default_rng(1)
    truth = ltvkf.LPVModel(A=[0.5, 0.3], B=[1.0, -0.5], C=1, Q=0.01, R=0.01)
    p = [rng.uniform(-1, 1, steps) for steps in (300, 200)]
    y, u = zip(*(run_lpv(truth, each, rng) for each in p), strict=True)
    plain = ltvkf.identify_lpv(y, u, p, 1, engine="numba")
    assert (np.abs(plain.params[:4] - [0.5, 0.3, 1, -0.5]) < 3.5 * plain.stderr[:4]).all()
    assert (plain.stderr[:4] < 0.02).all()
    assert plain.training.simulation < 0.2
    y, u, p = [1e-7 * (v + 50) for v in y], [1e6 * (v - 900) for v in u], [v + 300 for v in p]
    moved = ltvkf.identify_lpv(y, u, p, 1, engine="numba")
    assert moved.loglik + 500 * np.log(1e-7) == pytest.approx(plain.loglik, abs=0.02)
    np.testing.assert_allclose(moved.training.one_step, 1e-7 * plain.training.one_step, rtol=1e-3)


def test_feedthrough_and_scheduled_noise_without_offsets():
    rng = np.random.default_rng(2)
    truth, p = ltvkf.LPVModel(0.7, 1, 0.1, 0.01, B=1, D=[2, 1], G=[1, 0.8]), rng.uniform(-1, 1, 600)
    u = rng.normal(size=600)
    y = ltvkf.simulate(truth.at(p), 600, 0, u=u, rng=rng).outputs
    found = ltvkf.identify_lpv(
        y, u, p, 1, scheduled=["D", "G"], offsets=False, engine="numba"
    ).model
    assert found.state_offset is None
    np.testing.assert_allclose(found.D, truth.D, atol=0.08)
    np.testing.assert_allclose(found.G, truth.G, atol=0.2)


def test_with_nothing_scheduled_the_model_is_linear(loop):
    y, u, p, scheduled = loop
    result = ltvkf.identify_lpv(y[:300], u[:300], p[:300], 2, scheduled=(), engine="numba")
    assert result.model.A.shape == (2, 2)
    assert result.score(y, u, p).one_step > 1.1 * scheduled.score(y, u, p).one_step


def test_the_unbalanced_disk_from_a_short_record():
    with np.load(reference_path("unbalanced_disk.npz")) as data:
        signals = data["th"], data["u"], np.sinc(data["th"] / np.pi)
    result = ltvkf.identify_lpv(*(each[:1800] for each in signals), 3, engine="numba")
    assert result.score(*(each[28000:] for each in signals), engine="numpy").one_step < 0.0042


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"order": 0}, "order must be"),
        ({"order": 12}, "too short for order 12"),
        ({"order": 40}, "limit is 1000"),
        ({"u": np.ones(49)}, r"u has shape \(49,\)"),
        ({"p": np.ones(50)}, "Column 0 of p never changes"),
        ({"p": np.full(50, np.nan)}, r"p\[0\] is nan"),
        ({"scheduled": ["S"]}, "scheduled must be one of"),
        ({"order": None}, 'whole number or "auto"'),
        ({"order": "best"}, 'whole number or "auto"'),
        ({"criterion": "squared_error"}, "criterion must be one of"),
        ({"regularization": -1}, "regularization must be 0 or more"),
        ({"stable": True}, "for linear models"),
        ({"p": lambda y, u: y, "scheduled": ["A", "C"]}, "cannot schedule C"),
        ({"p": lambda y, u: np.log(y)}, r"p\[\d+, 0\] is nan"),
        ({"p": lambda y, u: [1.0] * (1 + int(y[0] > 0))}, "as many numbers at every step"),
        ({"start": 3}, "start must be a result"),
        ({"start": ltvkf.Model(np.eye(2), [1, 0], 1, 1)}, "order is 1, but start has 2"),
        ({"start": ltvkf.Model(0.5, [[1], [1]], 1, 1)}, "start has 2 outputs"),
        ({"start": ltvkf.Model([0.5, 0.6], 1, 1, 1)}, "the same at all steps"),
        ({"start": ltvkf.Model(0.5, 1, 1, 1, B=1, D=1)}, "start has D, but this fit has none"),
        ({"start": ltvkf.LPVModel(0.5, [1, 1], 1, 1)}, "start has a scheduled C"),
        ({"validation": (np.ones(9), np.ones(9))}, r"must be \(y, u, p\)"),
        ({"u": None, "feedthrough": True}, "u is None"),
        ({"validation": 1.5}, "validation must be"),
        ({"validation": (np.ones((9, 2)), np.ones(9), np.ones(9))}, "In validation: y has 2"),
    ],
)
def test_bad_input_is_named(change, message):
    y, u, p = np.random.default_rng(0).normal(size=(3, 50))
    with pytest.raises(ltvkf.InputError, match=message):
        ltvkf.identify_lpv(**({"y": y, "u": u, "p": p, "order": 1} | change))


def test_the_size_of_both_noises_may_follow_the_schedule():
    rng = np.random.default_rng(3)
    u, p = rng.normal(size=4000), rng.uniform(2, 4, 4000)
    truth = ltvkf.Model(0.8, 1, (0.1 * p) ** 2, (0.7 - 0.15 * p) ** 2, B=1)
    y = ltvkf.simulate(truth, 4000, 0, u=u, rng=rng).outputs
    result = ltvkf.identify_lpv(y, u, p, 1, scheduled=["A", "Q", "R"], engine="numba")
    found = result.model.at(p)
    assert result
    assert result.loglik == pytest.approx(ltvkf.loglik(found, y, result.x0, result.P0, u=u))
    assert result.loglik > ltvkf.loglik(truth, y, result.x0, result.P0, u=u)
    # S can trade Q for R, so it is the spread of the predictions that the data determine.
    ours, true = (ltvkf.kalman_filter(each, y, 0, 1, u=u).innovation_cov for each in (found, truth))
    assert np.sqrt(ours / true)[5:].std() < 0.4 * np.sqrt(true.mean() / true)[5:].std()
    quiet = found.replace(Q=0, R=0, S=None)
    np.testing.assert_allclose(result.simulate(u, p), ltvkf.simulate(quiet, 4000, 0, u=u).outputs)
    seen = []
    options = {"scheduled": ["A", "Q", "R"], "max_iterations": 1, "engine": "numba"}
    ltvkf.identify_lpv(y, u, p, start=result, progress=lambda _, ll: seen.append(ll), **options)
    assert seen[0] == pytest.approx(result.loglik, abs=0.02)


@settings(max_examples=5)
@given(seeds, st.integers(1, 2), st.integers(1, 2))
def test_the_gradient_with_scheduled_noise_and_a_penalty_is_that_of_the_cost(seed, n, m):
    rng = np.random.default_rng(seed)
    records = read_signals(*(rng.normal(size=(80, width)) for width in (m, 1, 2)))
    counts = {"A": 3, "B": 1, "C": 3, "state_offset": 3, "output_offset": 3, "G": 3, "H": 3}
    options = {"function": None, "stable": False, "tolerance": 1, "max_iterations": 1}
    options |= {"show": print, "engine": "numba", "executor": None, "regularization": 0.1}
    problem = BlackBox(records=records, units=Units.of(records, True), counts=counts, **options)
    family = problem.family(next(problem.first_models(n)), problem.standard)
    objective = problem.objective(family, problem.standard)
    params, way = (
        family.start + rng.normal(size=len(family.start)) / 30,
        rng.normal(size=len(family.start)),
    )
    up, down = (objective.evaluate(params + step * way).cost for step in (1e-6, -1e-6))
    slope = objective.gradient(point := objective.evaluate(params))
    assert slope @ way == pytest.approx((up - down) / 2e-6, abs=1e-6 * np.linalg.norm(slope))
    objective.best = point
    assert problem.predictor(objective).filter(records[0]).loglik == pytest.approx(point.loglik)
