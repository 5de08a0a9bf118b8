"""Single steps beside filterpy's predict and update, in one run: our speed over theirs.

python benchmarks/stream.py [engine ...]
"""

import sys
import time

import filterpy.kalman
import numpy as np

import ltvkf

SIZES = ((2, 1), (4, 2), (8, 4), (15, 3), (4, 20), (30, 10), (60, 20), (100, 1), (100, 20))


class Problem:
    """A stable, observable plant. If `busy`, it has inputs and gaps, and Q and R are new and dense
    at each step."""

    def __init__(self, n, m, busy=False):
        rng, steps = np.random.default_rng(0), 400 if n < 30 else 100
        self.A = 0.9 * np.linalg.qr(rng.normal(size=(n, n)))[0]
        self.A = self.A + 0.01 / n * rng.normal(size=(steps, n, n))
        self.C, self.B = rng.normal(size=(m, n)) / n**0.5, rng.normal(size=(n, 2))
        scales = rng.uniform(0.5, 1.5, steps) if busy else np.ones(steps)
        self.Q, self.R = ([s * (np.eye(size) + 0.5 * busy) for s in scales] for size in (n, m))
        self.u = rng.normal(size=(steps, 2)) if busy else [None] * steps
        self.model = ltvkf.Model(self.A[0], self.C, self.Q[0], self.R[0])
        self.y = ltvkf.simulate(self.model, steps, 0, 1, rng=1).outputs
        self.y = [None if busy and k % 10 == 9 else y for k, y in enumerate(self.y)]
        self.inputs = {"B": self.B} if busy else {}

    def rows(self):
        return zip(self.A, self.Q, self.R, self.y, self.u, strict=True)

    def peer(self):
        kf = filterpy.kalman.KalmanFilter(*self.C.shape[::-1])
        kf.x = np.zeros(len(kf.x))
        for A, Q, R, y, u in self.rows():
            kf.update(y, H=self.C, R=R)
            kf.predict(u, F=A, Q=Q, **self.inputs)
        return kf.x

    def halves(self, kf):
        for A, Q, R, y, u in self.rows():
            kf.update(y, C=self.C, R=R)
            kf.predict(u, A=A, Q=Q, **self.inputs)
        return kf.estimate.mean

    def given(self, kf):
        for A, Q, R, y, u in self.rows():
            kf.step(y, u, A=A, Q=Q, C=self.C, R=R, **self.inputs)

    def own(self, kf):
        for y in self.y:
            kf.step(y)


def least_seconds(*calls, rounds=5):
    """The best time of each call, taken in turns."""
    best = [np.inf] * len(calls)
    for _ in range(rounds):
        for i, call in enumerate(calls):
            start = time.process_time()
            call()
            best[i] = min(best[i], time.process_time() - start)
    return best


def speed_up(problem, loop, engine):
    def ours():
        return loop(ltvkf.KalmanFilter(problem.model, 0, 1, engine=engine))

    if (mean := ours()) is not None:
        np.testing.assert_allclose(mean, problem.peer(), atol=1e-9)
    theirs, own = least_seconds(problem.peer, ours)
    return theirs / own


def main(engines):
    print("engine    n   m  update, predict  step(y, A=, …)  step(y)  busy update, predict")
    for engine in engines:
        for n, m in SIZES:
            plain, busy = Problem(n, m), Problem(n, m, busy=True)
            jobs = ((plain, plain.halves), (plain, plain.given), (plain, plain.own))
            ratios = [speed_up(*job, engine) for job in (*jobs, (busy, busy.halves))]
            print("{:6} {:4} {:3} {:16.2f} {:15.2f} {:8.2f} {:21.2f}".format(engine, n, m, *ratios))


if __name__ == "__main__":
    main(sys.argv[1:] or ["numpy", "numba"])
