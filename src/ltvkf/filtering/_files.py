"""Named arrays as an .npz file."""

import os
import tempfile
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ltvkf.errors import InputError


def _read_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be a string or a Path, but is a {type(path).__name__}.")
    return Path(path)


def write_file(path: str | os.PathLike[str], arrays: Mapping[str, Any]) -> None:
    """Replace `path` in one step, so that a failure leaves what was there."""
    target = _read_path(path).resolve()
    with tempfile.TemporaryDirectory(dir=target.parent, prefix=f".{target.name}.") as folder:
        draft = Path(folder) / "draft"
        with draft.open("wb") as file:
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode)
        os.replace(draft, target)


def read_file(path: str | os.PathLike[str]) -> dict[str, NDArray[Any]]:
    """The arrays of an .npz file, with its checksums verified and nothing unpickled."""
    with _read_path(path).open("rb") as file:
        try:
            if (member := zipfile.ZipFile(file).testzip()) is not None:
                raise ValueError(f"the checksum of {member} is wrong")
            file.seek(0)
            with np.load(file, allow_pickle=False) as archive:
                return {name: np.asarray(archive[name]) for name in archive.files}
        except Exception as error:  # zipfile and NumPy fail in a dozen ways on damaged bytes.
            raise InputError(f"{path} is damaged, or is not an .npz file: {error}") from error
