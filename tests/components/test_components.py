"""Sums of components, against dense covariances, statsmodels and published optima."""

import pickle
import pickletools

import numpy as np
import pytest
import scipy
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ltvkf
from ltvkf import InputError, LimitError
from ltvkf.components import _arma, arima, cycle, level, noise, regression, seasonal, trend
from support.data import reference_path
from support.problems import seeds

RNG = np.random.default_rng(0)
X = RNG.normal(size=(60, 2))
Y = RNG.normal(size=60).cumsum() + X @ [2, -1] + RNG.normal(size=60)


def dense_loglik(y, cov, design):
    """The limit of log L + (q/2) log κ, where the design's coefficients have variance κ."""
    root = np.linalg.cholesky(cov)
    y, design = np.linalg.solve(root, y), np.linalg.solve(root, design)
    rest = y - design @ np.linalg.lstsq(design, y)[0]
    logs = 2 * np.log(root.diagonal()).sum() + np.linalg.slogdet(design.T @ design)[1]
    return -(len(y) * np.log(2 * np.pi) + logs + rest @ rest) / 2


@settings(max_examples=20)
@given(seeds)
def test_irregular_times_against_the_covariance_functions(seed):
    rng = np.random.default_rng(seed)
    t = np.r_[0, (rng.exponential(size=24) * (rng.random(24) > 0.1)).cumsum()]
    x, y = rng.normal(size=(2, 25))
    spec = trend() + seasonal(7.3, 2) + cycle() + regression(x, drifting=True) + noise()
    walk, slope, season, swing, drift, white = rng.uniform(0.1, 1, 6)
    params = [walk, slope, season, swing, 5.0, 0.8, drift, white]
    early, lag = np.minimum(t, t[:, None]), np.abs(t - t[:, None])
    angles = 2 * np.pi / 7.3 * np.array([1, 2])
    cov = early * (walk + drift * np.outer(x, x) + season * np.cos(lag[..., None] * angles).sum(-1))
    cov += slope * early**2 * (early / 3 + lag / 2) + white * np.eye(25)
    cov += swing * 0.8**lag * np.cos(2 * np.pi * lag / 5)
    waves = np.outer(t, angles)
    design = np.column_stack([np.ones(25), t, x, np.cos(waves), np.sin(waves)])
    found = ltvkf.loglik(spec.model(params, times=t), y, 0, spec.prior(params, times=t))
    assert found == pytest.approx(dense_loglik(y, cov, design), abs=1e-7)


@settings(max_examples=25)
@given(seeds, st.tuples(*[st.integers(0, 2)] * 4), st.integers(0, 2), st.integers(0, 1))
def test_arima_against_the_autocovariances_of_its_differences(seed, orders, d, D):
    rng, (p, q, P, Q) = np.random.default_rng(seed), orders
    polynomials = [np.atleast_1d(np.poly(rng.uniform(-0.7, 0.7, size=k))) for k in orders]
    params = np.concatenate([(-1) ** (i + 1) * c[1:] for i, c in enumerate(polynomials)] + [[2.0]])
    ar, ma = (np.convolve(polynomials[i], np.kron(polynomials[i + 2], [1, 0, 0])) for i in (0, 1))
    response = scipy.signal.lfilter(ma, ar, np.eye(1, 500)[0])
    y = rng.normal(size=20)
    w = np.diff(y[3:] - y[:-3] if D else y, d)
    cov = 2 * scipy.linalg.toeplitz([response[k:] @ response[: 500 - k] for k in range(len(w))])
    expected = dense_loglik(w, cov, np.empty((len(w), 0))) - (d + 3 * D) * np.log(2 * np.pi) / 2
    spec = arima(p, d, q, seasonal=(P, D, Q, 3))
    assert ltvkf.loglik(spec.model(params), y, 0, spec.prior(params)) == pytest.approx(expected)


@given(st.lists(st.floats(-0.9, 0.9), min_size=1, max_size=5))
def test_partial_autocorrelations_give_stationary_polynomials(values):
    found = _arma.coefficients(partials := np.array(values))
    assert np.abs(np.roots(np.r_[1, -found])).max(initial=0) < 1
    assert_allclose(_arma.partials(found), partials, atol=1e-9)


def test_arma_errors_are_those_of_the_coefficients():
    spec = arima(2, 0, 1)
    truth = [1.0, -0.5, 0.4, 1.0]
    y = ltvkf.simulate(spec.model(truth), 200, 0, "stationary", rng=1).outputs
    result, direct = spec.fit(y), ltvkf.fit(spec.model, truth, y, 0, "stationary")
    assert result.names == ("ar1", "ar2", "ma1", "arima.variance")
    assert_allclose(result.params, direct.params, atol=1e-3)
    assert_allclose(result.cov, direct.cov, atol=2e-4)


def test_an_overdifferenced_series_stays_invertible():
    result = arima(0, 1, 1).fit(X[:, 0])
    assert result
    assert -1 < result.estimates["ma1"] < -0.99


def test_the_four_classics():
    data = np.load(reference_path("classics.npz"))
    drivers, passengers = np.log(data["drivers"]), np.log(data["passengers"])
    spec = level() + seasonal(12, harmonics=6) + noise()
    plain = spec.fit(drivers)
    assert_allclose(plain.params, [9.359e-4, 5.01e-7, 3.416e-3], rtol=2e-3)
    belts = (spec + regression({"petrol": np.log(data["petrol"]), "law": data["law"]})).fit(drivers)
    assert_allclose([c[0] for c in belts.coefficients.values()], [-0.2914, -0.2377], atol=1e-4)
    airline = arima(0, 1, 1, seasonal=(0, 1, 1, 12)).fit(passengers)
    assert_allclose(airline.params, [-0.4018, -0.5569, 1.348e-3], rtol=3e-4)
    basic = (trend() + seasonal(12) + noise()).fit(passengers)
    assert basic.estimates["slope.variance"] == 0
    found = plain.loglik, belts.loglik, airline.loglik + 6.5 * np.log(2 * np.pi), basic.loglik
    assert_allclose(found, [168.859, 175.779, 244.697, 217.420], atol=1e-3)
    assert all([plain, belts, airline, basic])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("case", ["nile", "elnino", "consumption", "sunspots"])
def test_statsmodels_likelihoods_and_forecast_intervals(case):
    sm = pytest.importorskip("statsmodels.api")
    data = getattr(sm.datasets, "macrodata" if case == "consumption" else case).load_pandas().data
    Structural, exact, future = sm.tsa.UnobservedComponents, {"use_exact_diffuse": True}, None
    if case == "nile":
        y = data["volume"].to_numpy()
        spec, peer = noise() + level(), Structural(y, "llevel", **exact)
    elif case == "elnino":
        y = data.to_numpy()[:12, 1:].ravel()
        spec, peer = (
            noise() + trend() + seasonal(12),
            Structural(y, "lltrend", seasonal=12, **exact),
        )
    elif case == "consumption":
        y, x = (100 * np.log(data[name].to_numpy()) for name in ("realcons", "realdpi"))
        y, x, future = y[:-6], x[:-6], x[-6:]
        options = {"mle_regression": False, **exact}
        spec, peer = noise() + level() + regression(x), Structural(y, "llevel", exog=x, **options)
    else:
        y = data["SUNACTIVITY"].to_numpy() - 50
        spec, peer = arima(2, 0, 1), sm.tsa.SARIMAX(y, order=(2, 0, 1))
    result = spec.fit(y)
    same = peer.smooth(result.params)
    assert result.loglik == pytest.approx(same.llf, abs=1e-5)
    assert result.loglik > peer.fit(disp=False).llf - 1e-5
    expected = same.get_forecast(6, exog=future).conf_int(alpha=0.2)
    assert_allclose(result.forecast(6, future).intervals(0.8), expected, rtol=1e-6, atol=1e-5)


def test_components_add_up_and_have_the_dense_bands():
    y = np.where(np.arange(60) == 7, np.nan, Y)
    fixed = {"level.variance": 1.0, "noise.variance": 2.0}
    parts = (level() + regression(X) + noise()).fit(y, fixed=fixed).components()
    seen, design = ~np.isnan(y), np.c_[np.ones(60), X]
    cov = (np.minimum.outer(np.arange(60), np.arange(60)) + 2 * np.eye(60))[seen][:, seen]
    spread = np.linalg.inv(design[seen].T @ np.linalg.solve(cov, design[seen]))
    beta = spread @ design[seen].T @ np.linalg.solve(cov, y[seen])
    assert_allclose(parts["regression"].mean, X @ beta[1:])
    assert_allclose(parts["regression"].std ** 2, (X @ spread[1:, 1:] * X).sum(axis=1))
    assert_allclose(sum(part.mean for part in parts.values())[seen], y[seen])
    assert (parts["noise"].mean[7], parts["noise"].std[7]) == pytest.approx((0, np.sqrt(2)))


def test_a_cycle_is_found():
    spec = level() + cycle() + noise()
    model = spec.model([0.01, 4.0, 17.0, 0.97, 0.5])
    result = spec.fit(ltvkf.simulate(model, 200, 0, 4, rng=2).outputs, searches=1)
    assert result.estimates["cycle.period"] == pytest.approx(17, rel=0.1)


@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_units_do_not_matter(unit):
    spec = level() + regression() + noise()
    assert_allclose(spec.fit(unit * Y, X).params, unit**2 * spec.fit(Y, X).params, rtol=1e-3)


def test_future_regressors_are_matched_by_name():
    result = (level() + regression({"a": X[:, 0], "b": X[:, 1]}) + noise()).fit(Y)
    by_name = result.forecast(2, {"b": [3, 4], "a": [1, 2]})
    assert_allclose(by_name.mean, result.forecast(2, [[1, 3], [2, 4]]).mean)
    for future, message in [
        (None, "needs X"),
        ({"a": [1, 2], "c": [1, 2]}, "has a, c"),
        (X, "shape"),
    ]:
        with pytest.raises(InputError, match=message):
            result.forecast(2, future)


def test_pickles_name_only_public_paths():
    result = (trend() + seasonal(4) + regression(X) + arima(1, 0, 0)).fit(Y, searches=1)
    things = result, result.components(), result.forecast(2, X[:2]), result.smooth().disturbances
    data = pickle.dumps(things)
    words = {word for _, word, _ in pickletools.genops(data) if str(word).startswith("ltvkf")}
    assert not [word for word in words if "._" in word]
    assert_allclose(pickle.loads(data)[0].forecast(2, X[:2]).std, things[2].std)


def test_names():
    spec = level() + trend() + seasonal(7) + seasonal(30, 1) + noise()
    assert repr(spec) == "trend + seasonal + seasonal2 + noise"
    assert spec.model([1] * 5).state_names[:3] == ("level", "slope", "seasonal")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: seasonal(7.5).fit(Y), "Give harmonics"),
        (lambda: seasonal(4, 3).fit(Y), "room for 2"),
        (lambda: seasonal("7D", 1).fit(Y), "no dates"),
        (lambda: seasonal(-1), "period"),
        (lambda: cycle((9, 3)), "shortest"),
        (lambda: arima(1, 0, 0, seasonal=(1, 0, 0, 1)), "at least 2"),
        (lambda: noise() + noise(), "twice"),
        (lambda: noise().fit(Y), "no state"),
        (lambda: level(drifting=False).fit(Y), "Nothing"),
        (lambda: level().fit(X), "fit_each"),
        (lambda: level().fit([np.nan] * 3), "nothing to fit"),
        (lambda: (trend() + seasonal(12)).fit(Y[:13]), "leaves none"),
        (lambda: level().fit(Y, X), "X was given"),
        (lambda: (level() + regression(X[1:])).fit(Y), "59 rows"),
        (lambda: (level() + regression(np.where(X > 2, np.nan, X))).fit(Y), "missing in row"),
        (lambda: level().fit(Y, fixed={"level": 1}), "level.variance"),
        (lambda: level().fit(Y, fixed={"level.variance": -1}), "outside"),
        (lambda: arima(2, 0, 0).fit(Y, fixed={"ar1": 0.1}), "together"),
        (lambda: arima(1, 0, 0).fit(Y, times=np.abs(Y).cumsum()), "irregular"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_a_huge_model_is_refused_at_once():
    for spec in (seasonal(10**9), arima(10**9, 0, 0)):
        with pytest.raises(LimitError, match="states"):
            spec.fit(Y)


def test_a_higher_maximum_at_a_variance_of_zero_is_found():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 500))[192]
    drift, white = (
        (10 ** rng.uniform(*powers, (200, 1)) * rng.normal(size=(200, 500)))[192]
        for powers in ((-2.5, -1), (-1, 0))
    )
    spec, y = regression(x, drifting=True) + noise(), (1 + drift.cumsum()) * x + white
    inner = ltvkf.fit(spec.model, [2.2e-5, 0.283], y, 0, np.inf)
    result = spec.fit(y)
    assert inner
    assert result.params[0] == 0
    assert result.loglik > inner.loglik + 0.01
