"""`Fusion` beside filterpy, and how its time and memory grow with the number of events.

python benchmarks/fusion.py [engine ...]
"""

import sys
import time
import tracemalloc

import filterpy.common
import filterpy.kalman
import numpy as np

import ltvkf
from timing import assert_same, print_header, print_machine, print_row

EVENTS = 2000


class Problem:
    """Chains of `order` integrators on several axes. One sensor sees the positions, one the speeds.

    Each interval is new, so nothing can be looked up. With `damping`, there is no closed form.
    """

    def __init__(self, axes, order, damping=0.0):
        self.axes, self.order, self.damping, self.n = axes, order, damping, axes * order
        chain = np.eye(order, k=1) - damping * np.diag(np.arange(order) == order - 1)
        self.F, self.G = (np.kron(np.eye(axes), M) for M in (chain, np.eye(order)[:, -1:]))
        self.C = {name: np.eye(self.n)[i::order] for i, name in enumerate(("position", "speed"))}
        self.R = np.eye(axes)

    def events(self, count):
        rng, t = np.random.default_rng(0), 0.0
        for k in range(count):
            t += rng.uniform(0.005, 0.035)
            yield t, "speed" if k % 5 else "position", rng.normal(size=self.axes)

    def ours(self, events, engine):
        sensors = {name: ltvkf.Sensor(C, self.R) for name, C in self.C.items()}
        fusion = ltvkf.Fusion(self.F, 1, sensors, 0, 1, G=self.G, max_delay=1.0, engine=engine)
        for t, name, y in events:
            fusion.add(t, name, y)
        return fusion.estimate().mean, fusion.estimate().cov

    def peer(self, events, discretize):
        kf, before = filterpy.kalman.KalmanFilter(self.n, self.axes), 0.0
        kf.x = np.zeros(self.n)
        for t, name, y in events:
            A, Q = discretize(t - before)
            kf.predict(F=A, Q=Q)
            kf.update(y, H=self.C[name], R=self.R)
            before = t
        return kf.x, kf.P

    def van_loan(self, dt):
        return filterpy.common.van_loan_discretization(self.F, self.G, dt)

    def closed_form(self, dt):
        A = np.eye(self.n) + dt * self.F
        if self.order == 3:
            A += dt * dt / 2 * self.F @ self.F
        return A, filterpy.common.Q_continuous_white_noise(self.order, dt, block_size=self.axes)

    def by_hand(self, dt):
        """The cheapest that a user could write, for two states on each of one or two axes."""
        a, b = dt**3 / 3, dt * dt / 2
        if self.axes == 1:
            return np.array([[1, dt], [0, 1]]), np.array([[a, b], [b, dt]])
        A = np.array([[1, dt, 0, 0], [0, 1, 0, 0], [0, 0, 1, dt], [0, 0, 0, 1]])
        return A, np.array([[a, b, 0, 0], [b, dt, 0, 0], [0, 0, a, b], [0, 0, b, dt]])


def least_seconds(contestants, rounds=5):
    """Each one's best processor time, and its result. They take turns."""
    results = {name: function() for name, function in contestants.items()}
    best = dict.fromkeys(contestants, np.inf)
    for _ in range(rounds):
        for name, function in contestants.items():
            start = time.process_time()
            function()
            best[name] = min(best[name], time.process_time() - start)
    return best, results


def beside_filterpy(problem, engines):
    events = list(problem.events(EVENTS))
    contestants = {"Van Loan": lambda: problem.peer(events, problem.van_loan)}
    if not problem.damping:
        contestants["closed form"] = lambda: problem.peer(events, problem.closed_form)
    if problem.order == 2:
        contestants["by hand"] = lambda: problem.peer(events, problem.by_hand)
    contestants |= {each: lambda each=each: problem.ours(events, each) for each in engines}
    best, results = least_seconds(contestants)
    assert_same(results)
    names = ("Van Loan", "closed form", "by hand", *engines)
    cells = (f"{1e6 * best[name] / EVENTS:.0f}" if name in best else "" for name in names)
    print_row(f"{problem.n}, {problem.axes}" + ", damped" * bool(problem.damping), *cells)


def growth(problem, engine):
    for count in (EVENTS, 10 * EVENTS):
        events = list(problem.events(count))
        calls = {"ours": lambda events=events: problem.ours(events, engine)}
        seconds = least_seconds(calls, rounds=2)[0]["ours"]
        tracemalloc.start()
        problem.ours(problem.events(count), engine)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print_row(f"{count:,}", f"{seconds:.3f}", f"{peak / 1e3:.0f}")


if __name__ == "__main__":
    engines = sys.argv[1:] or ["numpy", "numba"]
    print_machine("filterpy")
    print("\nMicroseconds for an event that arrives in order:")
    print_header("states, outputs", "filterpy: Van Loan", "closed form", "by hand", *engines)
    for sizes in ((1, 2), (2, 2), (3, 3), (3, 3, 2.0), (10, 3, 2.0)):
        beside_filterpy(Problem(*sizes), engines)
    print_header("events", "seconds", "peak memory, kB")
    growth(Problem(2, 2), engines[0])
