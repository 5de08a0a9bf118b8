import os

# Small matrices gain nothing from threads in BLAS, and the test workers already fill the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest
from hypothesis import HealthCheck, Phase, settings

from support import data

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=30,
    # Problems are drawn from seeds, and a smaller seed is no simpler.
    phases=[Phase.explicit, Phase.generate],
    suppress_health_check=[HealthCheck.too_slow],
)
settings.register_profile(
    "thorough", settings.get_profile("seeded"), derandomize=False, max_examples=1000
)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "seeded"))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    """Where the outside data are present, a comparison with them may not be skipped."""
    report = yield
    uses_them = hasattr(getattr(item, "module", None), "reference_path")
    if report.skipped and uses_them and data.FOLDER.is_dir():
        report.outcome, report.longrepr = "failed", f"Skipped beside its data: {report.longrepr}"
    return report
