"""Two minutes of a real car's accelerometer and GPS."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ltvkf
from ltvkf import Sensor
from support.data import reference_path


def fuse_the_drive(t, acceleration, heading, position, position_std, new_fix, **_):
    """Nine statements. The states are position, velocity and acceleration over the ground, and the
    accelerometer's bias in the car's own frame. Each fix arrives 0.3 s late."""
    # The velocity has noise too, for what a tilt or a wrong heading does to the acceleration.
    F, Q = np.diag([1, 1, 1, 1, 0, 0], 2), [0, 0, 1, 1, 1, 1, 0, 0]
    sensors = {"gps": Sensor(np.eye(2, 8), 9), "imu": Sensor(np.eye(2, 8, 4), 2)}
    C = [
        [[0, 0, 0, 0, c, s, 1, 0], [0, 0, 0, 0, -s, c, 0, 1]]
        for c, s in zip(np.cos(heading), np.sin(heading), strict=True)
    ]
    events = [(t[k], "imu", acceleration[k], {"C": C[k]}) for k in range(len(t))] + [
        (t[k], "gps", position[k], {"R": position_std[k] ** 2}) for k in np.flatnonzero(new_fix)
    ]
    fusion = ltvkf.Fusion(F, Q, sensors, x0=0, P0=100, max_delay=0.5)
    for stamp, name, y, options in sorted(events, key=lambda e: e[0] + 0.3 * (e[1] == "gps")):
        fusion.add(stamp, name, y, **options)
    fused = ltvkf.fuse(F, Q, sensors, events, x0=0, P0=100)
    return fusion, fused, ltvkf.certify(fused.model, 100, observed=fused.observed)


@pytest.mark.slow
def test_the_drive():
    drive = dict(np.load(reference_path("drive.npz")))
    fusion, fused, certificate = fuse_the_drive(**drive)
    final, fixes = fusion.estimate(), drive["new_fix"]
    assert_allclose(final.mean, fused.smoothed.mean[-1], rtol=1e-8)
    assert_allclose(final.cov, fused.smoothed.cov[-1], rtol=1e-7, atol=1e-12)
    # The speed changes little from end to end, so the mean forward reading is nearly all bias.
    assert final.mean[6] == pytest.approx(drive["acceleration"][:, 0].mean(), abs=0.15)
    assert np.abs(fused.smoothed.mean[fixes, :2] - drive["position"][fixes]).mean() < 2
    # The speedometer was not used.
    assert np.abs(np.hypot(*fused.smoothed.mean[:, 2:4].T) - drive["speed"]).mean() < 1

    # No noise reaches the bias, so errors have no rate of decay. Each variance has a ceiling.
    assert not certificate.holds
    assert certificate.bounded
    variances = fused.result.predicted.std[certificate.start :] ** 2
    assert (variances <= certificate.variances).all()
