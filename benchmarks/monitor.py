"""The online monitor on healthy data: its false alarms, and what it costs per step.

python benchmarks/monitor.py [alarms | cost]
"""

import sys
import time

import numpy as np

import ltvkf
from ltvkf.lyapunov import Monitor
from stream import Problem, least_seconds

STEPS, BLOCKS = 1_000_000, 20
MODEL = ltvkf.Model(A=[[1, 1], [0, 0.9]], C=np.eye(2), Q=np.diag([0.01, 0.1]), R=np.eye(2))


def alarms():
    y = ltvkf.simulate(MODEL, STEPS, [0, 0], 1, rng=0).outputs
    for false_alarm in (None, 1e-3, 1e-6):
        kf = ltvkf.KalmanFilter(MODEL, [0, 0], 1, engine="numpy")
        monitor = Monitor(kf, false_alarm=false_alarm) if false_alarm else None
        start = time.perf_counter()
        for block in np.split(y, BLOCKS):
            kf.run(block)
        microseconds = 1e6 * (time.perf_counter() - start) / STEPS
        label = f"false_alarm={false_alarm:g}: {monitor.counts}" if monitor else "no monitor"
        print(f"{label}\n    run {microseconds:.2f} µs a step")


def in_filterpy_steps(problem, loop, engine):
    """The time of a watched step. Each timing spans a whole window, and so its rarer work too."""
    kf = ltvkf.KalmanFilter(problem.model, 0, 1, engine=engine)
    Monitor(kf, on_alarm=lambda alarm: None)
    repeats = range(1 + 4 * len(problem.B) // len(problem.y))
    theirs, ours = least_seconds(
        lambda: [problem.peer() for _ in repeats], lambda: [loop(kf) for _ in repeats], rounds=3
    )
    return ours / theirs


def cost():
    print("engine    n   m  update, predict  step(y)")
    for engine in ("numpy", "numba"):
        for n, m in ((2, 1), (4, 2), (8, 4), (15, 3), (30, 10), (60, 20)):
            problem = Problem(n, m)
            ratios = [in_filterpy_steps(problem, f, engine) for f in (problem.halves, problem.own)]
            print("{:6} {:4} {:3} {:16.1f} {:8.1f}".format(engine, n, m, *ratios))


if __name__ == "__main__":
    for name in sys.argv[1:] or ("alarms", "cost"):
        {"alarms": alarms, "cost": cost}[name]()
