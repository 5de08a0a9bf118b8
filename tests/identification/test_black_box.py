"""`identify`, the simulation criterion, self-scheduling and the options of both calls."""

import dataclasses
import math

import numpy as np
import pytest
import scipy
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ltvkf
from support.data import reference_path
from support.plants import closed_loop_record, random_lpv
from support.problems import seeds

FAST = {"engine": "numba"}
SIMULATION = {"criterion": "simulation", **FAST}
RESONANT = ltvkf.Model([[0.8, 0.4], [-0.4, 0.8]], [1, 0], 0.01, 0.04, B=[[0.2], [1]])


def record(model, steps, seed=0, x0=0):
    rng = np.random.default_rng(seed)
    u = rng.normal(size=(steps, model.n_inputs))
    return ltvkf.simulate(model, steps, x0, u=u, rng=rng).outputs, u


def radius(result):
    return np.abs(np.linalg.eigvals(result.model.A)).max()


def rms(errors):
    return np.sqrt(np.nanmean(np.square(errors)))


def saturating(steps, seed, noise=0.05):
    """x[k+1] = (0.9 − 0.3 tanh² x[k]) x[k] + u[k] / 2, with noise on its measurement alone."""
    rng = np.random.default_rng(seed)
    u, x = rng.normal(size=steps), np.ones(steps)
    for k in range(steps - 1):
        x[k + 1] = (0.9 - 0.3 * np.tanh(x[k]) ** 2) * x[k] + u[k] / 2
    return x + noise * rng.normal(size=steps), u, x


def squashed(y, u):
    return np.tanh(y) ** 2


@pytest.fixture(scope="module")
def linear():
    y, u = record(RESONANT, 500)
    return y, u, ltvkf.identify(y, u, 2, **FAST)


@pytest.fixture(scope="module")
def own():
    y, u, _ = saturating(400, 0)
    return y, u, ltvkf.identify_lpv(y, u, squashed, 1, scheduled=["A"], offsets=False, **SIMULATION)


def test_a_linear_model_needs_no_schedule(linear):
    y, u, result = linear
    assert result
    assert (type(result.model), result.order) == (ltvkf.Model, 2)
    assert result.loglik == pytest.approx(ltvkf.loglik(result.model, y, result.x0, result.P0, u=u))
    assert_allclose(np.poly(result.model.A), np.poly(RESONANT.A), atol=0.02)
    assert_allclose(result.score(y, u).simulation, result.training.simulation)
    assert str(result).startswith("Linear model of order 2")
    assert "recorded" not in str(result)
    same = ltvkf.identify_lpv(y, u, None, 2, validation=(y, u), **FAST)
    assert_allclose(same.params, result.params)
    assert_allclose(same.validation.one_step, result.training.one_step)


@pytest.mark.parametrize(
    "criterion", ["loglik", pytest.param("simulation", marks=pytest.mark.slow)]
)
def test_the_order_is_chosen_and_the_choice_is_shown(linear, criterion):
    result = ltvkf.identify(*linear[:2], "auto", criterion=criterion, **FAST)
    assert result.order == 2
    assert result.candidates[2] < result.candidates[1]
    assert list(result.candidates) == [1, 2, 3, 4]
    assert result.singular_values[1] > 5 * result.singular_values[2]
    assert all(word in str(result) for word in ("singular values", "order 4", "chosen"))


@settings(max_examples=3)
@given(seeds, st.integers(1, 2), st.integers(1, 2), st.sampled_from(["", "AB", "BC"]))
def test_a_simulation_fit_is_at_least_as_close_as_the_truth(seed, n, m, scheduled):
    rng = np.random.default_rng(seed)
    truth, p = random_lpv(rng, n, m, scheduled=scheduled), rng.uniform(-1, 1, 300)
    u, x0 = rng.normal(size=300), rng.normal(size=n)
    clean = ltvkf.simulate(truth.at(p).replace(Q=0, R=0), 300, x0, u=u).outputs
    y = np.where(rng.random(clean.shape) < 0.05, np.nan, clean + rng.normal(size=clean.shape) / 9)
    result = ltvkf.identify_lpv(y, u, p, n, scheduled=list(scheduled), **SIMULATION)
    assert result
    assert result.criterion == "simulation"
    quiet = result.model.at(p).replace(Q=0, R=0, S=None)
    run = ltvkf.simulate(quiet, 300, result.x0, u=u).outputs
    assert_allclose(result.simulate(u, p), run, atol=1e-9)
    fitted, true = (np.nanmean((y - each) ** 2, axis=0).prod() for each in (run, clean))
    assert fitted < true
    fitted = ltvkf.loglik(result.model.at(p), y, result.x0, result.P0, u=u)
    assert result.loglik == pytest.approx(fitted, abs=1e-6)
    assert result.certificate


def test_a_self_scheduled_fit_is_the_optimum_that_scipy_finds(own):
    y, u, result = own

    def errors(params):
        a, slope, b, x = params
        outputs = np.empty(len(y))
        for k in range(len(y)):
            outputs[k], x = x, (a + slope * math.tanh(x) ** 2) * x + b * u[k]
        return y - outputs

    best = scipy.optimize.least_squares(errors, [0.9, -0.3, 0.5, 1])
    assert result
    found = [*result.model.A.ravel(), result.model.B.item(), *result.x0]
    stderr = rms(best.fun) * np.sqrt(np.linalg.inv(best.jac.T @ best.jac).diagonal())
    assert (np.abs(found - best.x) < 0.05 * stderr).all()
    assert_allclose(result.stderr[:3], stderr[:3], rtol=0.3)
    assert_allclose(y - result.simulate(u)[:, 0], errors(found), atol=1e-10)


def test_a_self_scheduled_score_sees_no_output_after_the_skipped_steps(own):
    *_, result = own
    y, u, _ = saturating(300, 1)
    free = result.score(y, u)
    assert free.simulation < 0.06
    assert "with its own p" in str(free)
    # A run that sees nothing of y has errors that shift with y, so their squares are a parabola.
    shift = np.arange(300) >= 50
    up, down = (result.score(y + sign * shift, u).simulation ** 2 for sign in (1, -1))
    assert up + down - 2 * free.simulation**2 == pytest.approx(2, abs=1e-9)
    recorded = result.score(y, u, squashed(y, u))
    assert_allclose(recorded.one_step, free.one_step)
    assert all("with the recorded p" in text for text in (str(recorded), repr(recorded)))


@pytest.mark.parametrize(
    "p",
    [
        lambda y, u: np.tanh(y[0]) ** 2,
        lambda y, u: math.tanh(y) ** 2,
        lambda y, u: [np.tanh(y) ** 2],
    ],
)
def test_p_may_be_written_for_vectors_or_for_numbers(own, p):
    y, u, result = own
    assert_allclose(result.score(y, u, p).simulation, result.training.simulation)


def test_a_recorded_schedule_is_named_wherever_a_score_is_printed(own):
    y, u, _ = own
    result = ltvkf.identify_lpv(y, u, squashed(y, u), 1, scheduled=["A"], validation=0.2, **FAST)
    for text in (" ".join(str(result).split()), result._repr_html_()):
        assert text.count("with the recorded p") == 2
    with pytest.raises(ltvkf.InputError, match="p is needed"):
        result.score(y, u)


def test_self_scheduling_with_gaps_and_several_records():
    y, u, x = zip(*(saturating(200, seed) for seed in (2, 3)), strict=True)
    y[0][::7], y[1][90:95] = np.nan, np.nan
    result = ltvkf.identify_lpv(y, u, squashed, 1, scheduled=["A"], offsets=False, **SIMULATION)
    assert_allclose(result.model.A.ravel(), [0.9, -0.3], atol=0.02)
    assert_allclose(result.initial_states, 1, atol=0.15)
    assert result.training.one_step < 0.06
    assert rms(result.simulate(u[1], x0=result.initial_states[1])[:, 0] - x[1]) < 0.02


def test_a_start_that_diverges_is_survived():
    y, u, _ = saturating(300, 4)
    wild = ltvkf.LPVModel(A=[1.5, 2.0], B=1, C=1, Q=1, R=1)
    result = ltvkf.identify_lpv(y, u, lambda y, u: y**2, scheduled=["A"], start=wild, **SIMULATION)
    assert result
    assert result.training.simulation < 0.2


def test_a_simulation_fit_names_what_the_data_cannot_tell(own):
    y, u, result = own
    assert result.reasons == ()
    # With p = y = x, the offset's slope multiplies the same signal as the constant part of A.
    twice = ltvkf.identify_lpv(y, u, lambda y, u: y, 1, scheduled=["A"], **SIMULATION)
    unknown = {name for name, s in zip(twice.names, twice.stderr, strict=True) if s == np.inf}
    assert {"A[0, 0, 0]", "state_offset[1, 0]"} <= unknown
    assert not {"A[1, 0, 0]", "B[0, 0]"} & unknown


def test_exact_data_give_an_exact_simulation():
    y, u = record(RESONANT.replace(Q=0, R=0), 150, x0=[3, -1])
    result = ltvkf.identify(y, u, 2, max_iterations=20, **SIMULATION)
    assert result
    assert_allclose(result.simulate(u), y, atol=1e-8)


def test_a_simulation_fit_does_not_depend_on_units(linear):
    y, u, _ = linear
    plain = ltvkf.identify(y, u, 2, **SIMULATION)
    moved = ltvkf.identify(1e-7 * (y + 50), 1e6 * (u - 900), 2, **SIMULATION)
    assert_allclose(1e7 * moved.simulate(1e6 * (u - 900)) - 50, plain.simulate(u), atol=1e-3)


def test_a_drift_is_not_followed_by_an_unstable_mode():
    y, u = record(ltvkf.Model(0.7, 1, 0, 0.01, B=1), 600)
    drift = 3 * np.exp((np.arange(600)[:, None] - 600) / 60)
    result = ltvkf.identify(y + drift, u, 2, **SIMULATION)
    assert radius(result) < 1
    assert any("kept within a radius" in reason for reason in result.reasons)
    assert result.score(*record(ltvkf.Model(0.7, 1, 0, 0.01, B=1), 600, seed=1)).simulation < 1


def test_a_search_goes_on_from_its_result(linear):
    y, u, best = linear
    early = ltvkf.identify(y, u, start=RESONANT.replace(A=0.7 * RESONANT.A), max_iterations=1)
    assert "give this result as start" in early.reasons[0]
    seen = []
    later = ltvkf.identify(y, u, start=early, progress=lambda _, ll: seen.append(ll), **FAST)
    assert later
    assert seen[0] >= early.loglik
    assert_allclose(later.training.one_step, best.training.one_step, rtol=1e-3)
    assert ltvkf.identify(y, u, start=best, max_iterations=1, **FAST).loglik > best.loglik - 1e-8


def test_a_start_may_be_a_model_in_any_basis_or_a_simpler_fit(linear):
    y, u, best = linear
    T = np.array([[1e3, 5], [0, 1e-2]])
    A, B, C = T @ RESONANT.A @ np.linalg.inv(T), T @ RESONANT.B, RESONANT.C @ np.linalg.inv(T)
    result = ltvkf.identify(y, u, start=ltvkf.Model(A, C, 1, 1, B=B, G=B), **FAST)
    assert result.loglik == pytest.approx(best.loglik, abs=0.5)
    wider = ltvkf.identify_lpv(y, u, np.sin(np.arange(500)), start=best, max_iterations=2, **FAST)
    assert wider.loglik > best.loglik


def test_a_start_without_offsets_finds_the_level_of_the_data(linear):
    y, u, best = linear
    result = ltvkf.identify(y - 300, u + 40, start=RESONANT, max_iterations=10, **FAST)
    assert result
    assert result.reasons == ()
    assert result.loglik == pytest.approx(best.loglik, abs=1)


def test_a_start_that_leads_to_a_poor_model_is_named(linear):
    y, u, best = linear
    poor = RESONANT.replace(A=-RESONANT.A)
    result = ltvkf.identify(y, u, start=poor, max_iterations=1, **FAST)
    assert result.loglik < best.loglik - 50
    assert "leave start out" in result.reasons[-1]


def test_a_start_that_does_not_hold_is_used_where_y_has_gaps():
    y, u, _ = saturating(200, 2)
    y[::7] = np.nan
    options = {"scheduled": ["A"], "max_iterations": 1, **FAST}
    poor = ltvkf.LPVModel(A=[-0.9, 0.1], B=-1, C=1, Q=1, R=1)
    early = ltvkf.identify_lpv(y, u, squashed, start=poor, **options)
    assert not early
    fits = [
        ltvkf.identify_lpv(y, u, squashed, start=start, **options)
        for start in (early, dataclasses.replace(early, converged=True))
    ]
    assert_allclose(fits[0].params, fits[1].params)


def test_the_candidates_say_that_they_used_a_recorded_p(own):
    y, u, _ = own
    result = ltvkf.identify_lpv(
        y[:150], u[:150], squashed(y, u)[:150], "auto", max_iterations=4, **SIMULATION
    )
    lines = [line for line in str(result).splitlines() if "held-out RMSE" in line]
    assert len(lines) == len(result.candidates)
    assert all("with the recorded p" in line for line in lines)


def test_a_saved_self_scheduled_result_asks_for_its_function(own, tmp_path):
    y, u, result = own
    ltvkf.save(dataclasses.replace(result, schedule=None), tmp_path / "fit")
    loaded = ltvkf.load(tmp_path / "fit")
    assert str(loaded) == str(result)
    with pytest.raises(ltvkf.InputError, match="Give that function as p"):
        loaded.score(y, u)
    assert_allclose(loaded.simulate(u, squashed), result.simulate(u))


@pytest.mark.parametrize(
    ("p", "words"),
    [
        (lambda y: y, "two arguments"),
        (np.tanh, "two arguments"),
        (math.tanh, "two arguments"),
        (lambda y, u: None, "returns None"),
        (lambda y, u: np.sqrt(y), r"function gave that for y = \[-"),
    ],
)
def test_a_faulty_function_is_explained(own, p, words):
    with pytest.raises(ltvkf.InputError, match=words):
        ltvkf.identify_lpv(*own[:2], p, 1)


def test_signals_of_the_wrong_shape_are_explained(linear):
    y, u, result = linear
    with pytest.raises(ltvkf.InputError, match="time is its first axis"):
        ltvkf.identify(np.hstack([y, -y]).T, np.hstack([u, y]).T, 2)
    with pytest.raises(ltvkf.InputError, match="values at every step"):
        result.simulate(10)


@pytest.mark.parametrize("seed", [1, pytest.param(10, marks=pytest.mark.slow)])
def test_a_search_follows_a_flat_valley_of_the_noise(seed):
    C = np.random.default_rng(1).normal(size=(4, 3))[2:]
    plant = ltvkf.Model([[0.7, 0.5, 0], [-0.4, 0.8, 0.1], [0, 0, -0.5]], C, 1, 0.04)
    y = ltvkf.simulate(plant, 600, 0, rng=seed).outputs
    result = ltvkf.identify(y, order=3, **FAST)
    assert result
    assert result.loglik > ltvkf.loglik(plant, y, 0, 10)


def test_a_series_without_inputs_needs_no_u():
    y = ltvkf.simulate(RESONANT.replace(B=None, Q=1), 500, 0, rng=0).outputs
    result = ltvkf.identify(y, order=2, **FAST)
    assert result.identifiable
    assert_allclose(np.poly(result.model.A), np.poly(RESONANT.A), atol=0.1)
    assert_allclose(result.score(y).one_step, result.training.one_step)


@pytest.mark.parametrize("criterion", ["loglik", "simulation"])
def test_an_lpv_model_with_a_constant_A_can_be_kept_stable(criterion):
    u, p = np.random.default_rng(0).normal(size=(2, 200))
    plant = ltvkf.LPVModel(A=1.01, B=[1, 0.5], C=1, Q=1e-4, R=0.01)
    y = ltvkf.simulate(plant.at(p), 200, 0, u=u, rng=0).outputs
    options = {"scheduled": ["B"], "criterion": criterion, **FAST}
    assert radius(ltvkf.identify_lpv(y, u, p, 1, **options)) > 1
    result = ltvkf.identify_lpv(y, u, p, 1, stable=True, **options)
    assert radius(result) < 1
    assert any("stable=True has changed" in reason for reason in result.reasons)
    for schedule, scheduled in ((p, ["A"]), (squashed, ["B"])):
        with pytest.raises(ltvkf.InputError, match="constant A and a recorded p"):
            ltvkf.identify_lpv(y, u, schedule, 1, scheduled=scheduled, stable=True)


def test_the_result_is_the_best_point_shown_and_screening_is_shown_too(own, capsys):
    y, u, _ = own
    seen = []
    result = ltvkf.identify_lpv(
        y, u, u, 2, max_iterations=70, progress=lambda *shown: seen.append(shown), **FAST
    )
    counts, logliks = np.transpose(seen)
    assert (counts == 0).sum() > 4
    assert (np.diff(counts) >= 0).all()
    assert result.loglik >= logliks.max() - 1e-8
    ltvkf.identify(y, u, 1, progress=True, **FAST)
    assert capsys.readouterr().err.startswith("order 1, first guess 1, iteration 0")


@pytest.mark.parametrize("criterion", ["loglik", "simulation"])
def test_regularization_is_the_stated_penalty(criterion):
    y, u = record(ltvkf.Model(0.7, 1, 0.04, 0.04, B=1), 200)
    options = {"offsets": False, "criterion": criterion, "tolerance": 1e-5, **FAST}
    result = ltvkf.identify(y, u, 1, regularization=4.0, **options)

    def cost(a, b):
        model = result.model.replace(A=a, B=b)
        misfit = -ltvkf.loglik(model, y, result.x0, result.P0, u=u) / len(y)
        if criterion == "simulation":
            quiet = model.replace(Q=0, R=0, S=None)
            misfit = np.log(rms(y - ltvkf.simulate(quiet, 200, result.x0, u=u).outputs))
        return misfit + 2 * (a**2 + (b * rms(u) / rms(y)) ** 2)

    found = np.array([result.model.A.item(), result.model.B.item()])
    best = scipy.optimize.minimize(lambda params: cost(*params), found).x
    assert_allclose(found, best, atol=2e-3)
    assert found[1] < 0.95 * ltvkf.identify(y, u, 1, **options).model.B.item()


@pytest.mark.parametrize("criterion", ["loglik", "simulation"])
def test_stable_models_of_an_unstable_plant(criterion):
    y, u, _ = closed_loop_record(np.random.default_rng(0), 300)
    assert radius(ltvkf.identify(y, u, 1, **FAST)) > 1.1
    result = ltvkf.identify(y, u, 1, stable=True, criterion=criterion, **FAST)
    assert result
    assert (0.995 if criterion == "loglik" else 0) < radius(result) < 1


def test_asking_for_stability_does_not_move_a_stable_fit(linear):
    y, u, result = linear
    assert_allclose(ltvkf.identify(y, u, 2, stable=True, **FAST).params, result.params)


def test_a_simulation_that_overflows_is_an_error(own):
    *_, result = own
    with pytest.raises(ltvkf.NumericalError, match="overflows, or leaves the domain of p"):
        result.simulate(np.ones(3000), np.full(3000, -9.0))
    with pytest.raises(ltvkf.InputError, match=r"x0 has shape \(2,\)"):
        result.simulate(np.ones(3), x0=[1, 2])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "p", "order", "options", "limit"),
    [
        ("tanks", None, 2, {}, 0.61),
        ("tanks", lambda y, u: y, 2, {}, 0.61),
        ("emps", None, 2, {}, 0.0105),
        ("silverbox", lambda y, u: y**2, 2, {"scheduled": ["A"], "feedthrough": True}, 0.0007),
        ("glassfurnace", None, 4, {"feedthrough": True}, 0.49),
        ("hairdryer", None, 4, {}, 0.103),
        ("robotarm", None, 6, {}, 0.011),
    ],
)
def test_public_benchmarks(name, p, order, options, limit):
    with np.load(reference_path(f"sysid/{name}.npz")) as data:
        result = ltvkf.identify_lpv(data["y"], data["u"], p, order, **options, **SIMULATION)
        assert result.score(data["y_test"], data["u_test"]).simulation.mean() < limit
    assert result.certificate


@pytest.mark.slow
def test_superfluous_states_are_not_left_to_fit_noise():
    with np.load(reference_path("sysid/gyroscope.npz")) as data:
        result = ltvkf.identify_lpv(data["y"], data["u"], data["p"], 5, **FAST)
        assert result.score(data["y_test"], data["u_test"], data["p_test"]).simulation < 0.015
    assert result.iterations < 400
    assert "only creeps" in result.reasons[0]
