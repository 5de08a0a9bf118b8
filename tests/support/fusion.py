"""Logs of timestamped sensors, and their estimates by the dense joint Gaussian."""

from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import scipy.linalg

from ltvkf import Fusion, Sensor, fuse
from support import oracle

DELAY = 1.0


@dataclass
class Log:
    F: np.ndarray
    G: np.ndarray
    B: np.ndarray
    sensors: dict
    #: (t, name, y, options) and (t, u), sorted.
    events: list
    inputs: list
    x0: np.ndarray
    P0: np.ndarray

    def stream(self, **options):
        options = {"max_delay": DELAY, "engine": "numpy"} | options
        return Fusion(self.F, 1, self.sensors, self.x0, self.P0, G=self.G, B=self.B, **options)

    def fused(self, events, **options):
        options |= {"G": self.G, "B": self.B, "inputs": self.inputs[::-1], "engine": "numpy"}
        return fuse(self.F, 1, self.sensors, events, self.x0, self.P0, **options)

    def arrivals(self, rng):
        """The events and inputs, each delayed by up to `DELAY`."""
        return sorted(self.events + self.inputs, key=lambda item: item[0] + rng.uniform(0, DELAY))

    def truth(self, times):
        """The filtered and smoothed moments at these times, and the log-likelihood."""
        n, p = self.B.shape
        others = [(t,) for t in [0, *times, *(pair[0] for pair in self.inputs)]]
        rows = sorted(self.events + others, key=lambda row: row[0])
        stamps, T = [row[0] for row in rows], len(rows)
        terms = {"C": np.zeros((T, 3, n)), "R": np.zeros((T, 3, 3)), "D": np.zeros((T, 3, p))}
        y, u = np.full((T, 3), np.nan), np.zeros((T, p))
        for t, value in self.inputs:
            u[np.array(stamps) >= t] = value
        for k, (_, *event) in enumerate(rows):
            if event:
                name, values, options = event
                sensor, m = self.sensors[name], len(values)
                y[k, :m], terms["C"][k, :m] = values, options.get("C", sensor.C)
                terms["R"][k, :m, :m] = options.get("R", sensor.R)
                terms["D"][k, :m] = 0 if sensor.D is None else sensor.D
        moves = zip(*map(self._van_loan, np.diff(stamps, append=stamps[-1])), strict=True)
        terms |= dict(zip("AQB", map(np.array, moves), strict=True))
        problem = SimpleNamespace(terms=terms, y=y, u=u, x0=self.x0, P0=self.P0)
        found = (oracle.exact if np.isinf(self.P0).any() else oracle.dense)(problem)
        last = np.searchsorted(stamps, times, side="right") - 1
        filtered, smoothed = ([M[last] for M in pair] for pair in (found.filtered, found.smoothed))
        return filtered, smoothed, found.loglik_terms.sum()

    def _van_loan(self, h):
        (n, p), F = self.B.shape, self.F
        noise = scipy.linalg.expm(h * np.block([[F, self.G @ self.G.T], [0 * F, -F.T]]))
        held = scipy.linalg.expm(h * np.block([[F, self.B], [np.zeros((p, n + p))]]))
        return noise[:n, :n], noise[:n, n:] @ noise[:n, :n].T, held[:n, n:]


def random_log(rng, count=12, *, diffuse=False):
    """Three sensors of different sizes, with equal stamps, gaps, singular noise and inputs."""
    n, p = rng.integers(2, 5), rng.integers(1, 3)

    def covariance(m, rank):
        root = rng.normal(size=(m, rank))
        return root @ root.T

    sensors = {
        "one": Sensor(rng.normal(size=(1, n)), covariance(1, 2), D=rng.normal(size=(1, p))),
        "two": Sensor(rng.normal(size=(2, n)), covariance(2, 3)),
        "three": Sensor(rng.normal(size=(3, n)), scipy.linalg.block_diag(covariance(2, 3), 1)),
    }
    events = []
    for t in np.sort(rng.integers(0, 12, count)) * 0.3:
        name, options = str(rng.choice(list(sensors))), {}
        m = len(sensors[name].C)
        if name != "one" and rng.random() < 0.3:
            m = rng.integers(1, 4)
            options = {"C": rng.normal(size=(m, n)), "R": covariance(m, 4)}
        elif rng.random() < 0.3:
            options = {"R": covariance(m, 4)}
        events.append(
            (t, name, np.where(rng.random(m) < 0.15, np.nan, rng.normal(size=m)), options)
        )
    G = rng.normal(size=(n, rng.integers(1, n + 1)))
    if G.shape[1] == n:  # Noise reaches every direction, so an exact sensor contradicts nothing.
        sensors["exact"] = Sensor(rng.normal(size=(2, n)), np.diag([0.0, 1.0]))
        events += [(t, "exact", rng.normal(size=2), {}) for t in (0.45, 2.0)]
    return Log(
        F=0.5 * rng.normal(size=(n, n)) * (rng.random((n, n)) < 0.7),
        G=G,
        B=rng.normal(size=(n, p)),
        sensors=sensors,
        events=sorted(events, key=lambda event: event[0]),
        inputs=[(t, rng.normal(size=p)) for t in (2 * 0.3, 1.0, 2.5)],
        x0=rng.normal(size=n),
        P0=np.diag(np.where(np.arange(n) < 2, np.inf, 1)) if diffuse else covariance(n, n - 1),
    )


def feed(fusion, items):
    for item in items:
        if len(item) == 2:
            fusion.set_input(*item)
        else:
            fusion.add(*item[:3], **(item[3] if len(item) > 3 else {}))
    return fusion


def saved_stream(diffuse):
    """What `tests/fusion/samples` holds. Never change it."""
    start = np.datetime64("2025-03-30T00:00:00.000000001")
    sensors = {"fix": Sensor([1, 0], 4, gate=0.999), "speed": Sensor([0, 1], 0.25, D=0.1)}
    P0 = np.inf if diffuse else 10
    fusion = Fusion([[0, 1], [0, -0.5]], [0, 1], sensors, 0, P0, start, 2, B=[0, 1])
    for ms, name, y in [(0, "speed", 1), (900, "speed", 2), (4000, "speed", 1), (3500, "fix", 7)]:
        fusion.add(start + np.timedelta64(ms, "ms"), name, y, R=1 if ms == 4000 else None)
    fusion.set_input(start + np.timedelta64(3, "s"), 0.5)
    return fusion, start
