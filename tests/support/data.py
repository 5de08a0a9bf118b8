"""Outside reference data, which is not part of the project."""

from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
FOLDER = ROOT.parent / "shared" / "data"


def reference_path(name):
    """The path of a reference file. Skips the test where there are none."""
    if not FOLDER.is_dir():
        pytest.skip(f"the outside reference file {name} is not beside this checkout")
    return FOLDER / name
