"""The accuracy thresholds that more than one module uses. None of them has units."""

import numpy as np

EPS = float(np.finfo(np.float64).eps)
TINY = float(np.finfo(np.float64).tiny)

#: The relative error that each number of a model may have gathered before it reached us.
DOUBT = 16 * EPS
