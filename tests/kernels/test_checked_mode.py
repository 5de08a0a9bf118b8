"""With every index and shape checked, the kernels give the same results and raise nothing."""

import pytest

from support import processes

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("job", ["run_every_kernel", "commit_every_fault"])
def test_checked_mode(job, tmp_path):
    code = f"from support import checked; checked.{job}(); print('done')"
    settings = {"LTVKF_CHECKED": 1, "LTVKF_THREADS": 2, "NUMBA_CACHE_DIR": tmp_path}
    assert processes.run(code, **settings) == ["done"]
