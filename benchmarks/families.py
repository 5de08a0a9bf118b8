"""Certificates for families, against what is attained: python benchmarks/families.py."""

import itertools
import time

import numpy as np

import ltvkf
from ltvkf import LPVModel, Model


def attained(cycles):
    """The longest half-life and the largest variance of some periodic models."""
    worst = np.zeros(2)
    for cycle in cycles:
        A, C, Q, R = (np.array([getattr(step, name) for step in cycle]) for name in "ACQR")
        P = Q[0]
        for _ in range(40_000 // len(cycle)):
            before, loop, top = P, np.eye(len(P)), []
            for a, c, q, r in zip(A, C, Q, R, strict=True):
                closed = a - a @ P @ c.T @ np.linalg.solve(c @ P @ c.T + r, c)
                P, loop = closed @ P @ a.T + q, closed @ loop
                P = (P + P.T) / 2
                top.append(P)
            if np.allclose(np.diag(P), np.diag(before), rtol=1e-7, atol=0):
                break
        half_life = -len(cycle) / np.log2(np.abs(np.linalg.eigvals(loop)).max())
        worst = np.maximum(worst, [half_life, np.linalg.eigvalsh(top).max()])
    return worst


def sampled(F, Q, C, R, h):
    step = ltvkf.discretize(F, Q, [0, h])
    return Model(step.A[0], C, step.Q[0], R)


def pairs(models):
    return itertools.combinations_with_replacement(models, 2)


def irregular(n, intervals):
    plant = (np.eye(n, k=1), np.diag(np.eye(n)[-1]), np.eye(n)[:1], 1)
    cycles = pairs([sampled(*plant, h) for h in intervals])
    return lambda: ltvkf.certify_sampling(*plant, intervals), cycles


def scheduled(lpv, low, high):
    cycles = pairs([lpv.at(p) for p in np.linspace(low, high, 3)])
    return lambda: ltvkf.certify_lpv(lpv, [(low, high)]), cycles


def lossy(model, m, k):
    burst = [model] * m + [model.replace(C=0 * model.C)] * (k - m)
    return lambda: ltvkf.certify_dropouts(model, at_least=(m, k)), [burst]


def induction_motor():
    """Stator currents and rotor fluxes, at 10 kHz. The speed is the scheduling variable."""
    leakage, coupling, rotor = 0.00986, 0.971, 5.71
    still = [[-2.14 / leakage, coupling / leakage * rotor], [0.971, -rotor]]
    turning = np.kron([[0, -coupling / leakage], [0, 1]], [[0, -1], [1, 0]])
    A = [np.eye(4) + 1e-4 * np.kron(still, np.eye(2)), 1e-4 * turning]
    return LPVModel(A, np.eye(4)[:2], np.diag([1e-3, 1e-3, 1e-7, 1e-7]), 1e-2)


def navigator(outage):
    """Position, velocity, attitude and drifting biases, with a compass and a fix each second."""
    F = np.kron(np.eye(5, k=1), np.eye(3))
    F[3:6, 6:9], F[6:9, 9:12] = [[0, -9.81, 0], [9.81, 0, 0], [0, 0, 0]], 0
    F[3:6, 9:12], F[6:9, 12:], F[9:, 9:] = np.eye(3), -np.eye(3), -np.eye(6) / 300
    Q, C = np.diag(np.repeat([0, 1e-4, 1e-7, 1e-7, 1e-10], 3)), np.eye(15)[[0, 1, 2, 8]]
    fix = sampled(F, Q, C, np.diag([4, 4, 9, 1e-3]), 1)
    modes = [fix] + [fix.replace(C=C * [[0], [0], [0], [1]])] * outage
    transitions = ltvkf.stability.dropout_modes(fix, outage)[1]
    return lambda: ltvkf.certify_switched(modes, transitions), [modes]


def main():
    tracker = sampled(np.eye(2, k=1), np.diag([0, 1]), [1, 0], 1, 0.1)
    cell = LPVModel(np.diag([1, 0.967]), [[[0, -1]], [[1, 0]]], np.diag([1e-7, 1e-6]), 1e-4)
    problems = {
        "Constant velocity, every 0.05 to 0.15 s": irregular(2, (0.05, 0.15)),
        "Constant acceleration, every 0.05 to 0.15 s": irregular(3, (0.05, 0.15)),
        "Constant velocity, at most 5 lost in a row": lossy(tracker, 1, 6),
        "Constant velocity, at least 5 of any 10": lossy(tracker, 5, 10),
        "Battery, slope from 0.1 to 1.5": scheduled(cell, 0.1, 1.5),
        "Induction motor, speeds to ±300 rad/s": scheduled(induction_motor(), -300, 300),
        "15-state navigator, outages to 10 s": navigator(10),
    }
    print("| Family | Half-life | over attained | Ceiling over attained | Start | Seconds |")
    print("|---|---|---|---|---|---|")
    for name, (certify, cycles) in problems.items():
        began = time.process_time()
        proved = certify()
        seconds, (half_life, top) = time.process_time() - began, attained(cycles)
        print(
            f"| {name} | {proved.half_life:.3g} | {proved.half_life / half_life:.2f} | "
            f"{proved.ceiling / top:.2f} | {proved.start:,} | {seconds:.1f} |"
        )


if __name__ == "__main__":
    main()
