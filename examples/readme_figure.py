"""Draw docs/certified.png: filters on random schedules, under the ceiling that is proved for all.

python examples/readme_figure.py
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import ltvkf

F, G, C, INTERVALS, STEPS = [[0, 1], [0, 0]], [0, 1], [1, 0], (0.05, 0.15), 200

certificate = ltvkf.certify_sampling(F, Q=1, C=C, R=1, intervals=INTERVALS, G=G)
rng = np.random.default_rng(0)
figure, ax = plt.subplots(figsize=(6.4, 2.3), layout="constrained")
for run in range(40):
    # Each run keeps an interval for a while, and has a prior of its own.
    intervals = np.repeat(rng.uniform(*INTERVALS, STEPS), rng.integers(1, 60))[:STEPS]
    motion = ltvkf.discretize(F, Q=1, times=np.cumsum(intervals), G=G)
    model = ltvkf.Model(motion.A, C, motion.Q, R=1)
    result = ltvkf.kalman_filter(model, np.zeros(STEPS), x0=0, P0=10 ** rng.uniform(-3, 3))
    label = None if run else "40 filters, with random intervals and priors"
    ax.plot(result.predicted.std[:, 0], color="C0", alpha=0.35, linewidth=0.8, label=label)
ceiling = np.sqrt(certificate.variances[0])
ax.hlines(ceiling, certificate.start, STEPS, color="C3", label="proved for every schedule")
ax.set(xlim=(0, STEPS), ylim=(0, 1.3), xlabel="step", ylabel="std of position")
ax.legend(frameon=False, loc="upper right")
ax.spines[["top", "right"]].set_visible(False)
figure.savefig(
    Path(__file__).parents[1] / "docs" / "certified.png", dpi=100, metadata={"Software": None}
)
