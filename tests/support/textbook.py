"""The textbook's filter and Rauch-Tung-Striebel smoother, for records too long for `oracle`."""

from types import SimpleNamespace

import numpy as np
from numpy.testing import assert_allclose

from support import oracle


def textbook(problem, smooth=False):
    """Lists over time. Smoothing needs regular predicted covariances."""
    x, P, rows = problem.x0, problem.P0, []
    for k, y in enumerate(problem.y):
        now, seen = {name: term[k] for name, term in problem.terms.items()}, ~np.isnan(y)
        A, C, G = now["A"], now["C"], now.get("G", np.eye(len(x)))
        S, e = C @ P @ C.T + now["R"], y - C @ x - now.get("output_offset", 0)
        X = G @ now["S"] if "S" in now else 0 * C.T
        precision, observed, known = 0 * S, S[np.ix_(seen, seen)], np.nan_to_num(e)
        precision[np.ix_(seen, seen)] = np.linalg.inv(observed)
        K, L, nis = P @ C.T @ precision, (A @ P @ C.T + X) @ precision, known @ precision @ known
        term = -(np.linalg.slogdet(2 * np.pi * observed)[1] + nis) / 2
        filtered = P - K @ S @ K.T
        rows.append((x, P, x + K @ known, filtered, e, S, K, term, nis, filtered @ A.T - K @ X.T))
        x = A @ x + L @ known + now.get("state_offset", 0)
        P = A @ P @ A.T + G @ now["Q"] @ G.T - L @ S @ L.T
        P = (P + P.T) / 2
    x, P, mean, cov, *fields, ahead = map(np.array, zip(*rows, strict=True))
    names = ("innovations", "innovation_cov", "gain", "loglik_terms", "nis")
    truth = SimpleNamespace(
        predicted=(x, P), filtered=(mean, cov), arrays=dict(zip(names, fields, strict=True))
    )
    if smooth:
        truth.smoothed = mean, cov = mean.copy(), cov.copy()
        J = np.linalg.solve(P[1:], ahead[:-1].mT).mT
        for k in reversed(range(len(J))):
            mean[k] += J[k] @ (mean[k + 1] - x[k + 1])
            cov[k] += J[k] @ (cov[k + 1] - P[k + 1]) @ J[k].T
        truth.arrays["cross_cov"] = J @ cov[1:]
    return truth


def assert_all_match(result, truth, series=...):
    """Every field of a filter's or a smoother's result, or of one series of it."""
    for name in vars(truth).keys() - {"arrays"}:
        estimates = getattr(result, name)
        ours = SimpleNamespace(mean=estimates.mean[series], cov=estimates.cov[series])
        oracle.assert_matches(ours, getattr(truth, name))
        np.testing.assert_array_equal(ours.cov, ours.cov.mT)
    for name, expected in truth.arrays.items():
        assert_allclose(getattr(result, name)[series], expected, rtol=1e-9, atol=1e-9, err_msg=name)
