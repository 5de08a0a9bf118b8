"""Named arrays as an .npz file."""

import contextlib
import errno
import io
import os
import stat
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ltvkf.errors import InputError

_CANNOT_REPLACE = (errno.EACCES, errno.EPERM, errno.EROFS, errno.EBUSY, errno.EXDEV, errno.EINVAL)


def _read_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be a string or a Path, but is a {type(path).__name__}.")
    return Path(path)


def write_file(path: str | os.PathLike[str], arrays: Mapping[str, Any]) -> None:
    """Write arrays as an .npz file, with the care of `write_bytes`."""
    archive = io.BytesIO()
    np.savez(archive, **arrays)
    write_bytes(path, archive.getbuffer())


def write_bytes(path: str | os.PathLike[str], content: bytes | memoryview) -> None:
    """Replace a file in one step, so that a failure leaves what was there.

    What cannot be replaced by its like is written in place: a pipe, a device, or a file that is
    mounted, has other names or an owner that we cannot give, or lies in a read-only folder.
    """
    target = _read_path(path)
    try:
        old = target.stat()
    except FileNotFoundError:
        old = None
    if old is None or (stat.S_ISREG(old.st_mode) and old.st_nlink == 1):
        try:
            return _replace(target.resolve(), memoryview(content), old)
        except OSError as error:
            if old is None or error.errno not in _CANNOT_REPLACE:
                if error.filename is None:
                    raise
                raise OSError(error.errno, error.strerror, os.fspath(path)) from error
    _overwrite(target, memoryview(content), old)


def _replace(target: Path, content: memoryview, old: os.stat_result | None) -> None:
    if old is not None:
        target.open("r+b").close()  # A file that is protected from writing is not replaced either.
    # The name is not the target's with more added, which could be too long.
    draft = target.with_name(f".ltvkf-{os.urandom(8).hex()}")
    mode = 0o666 if old is None else 0o600
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.write(content)
            file.flush()
            if old is not None:
                _copy_access(target, old, draft)
            os.fsync(file.fileno())
        draft.replace(target)
    except BaseException:
        with contextlib.suppress(OSError):
            draft.unlink()
        raise


def _copy_access(target: Path, old: os.stat_result, draft: Path) -> None:
    new = draft.stat()
    if (new.st_uid, new.st_gid) != (old.st_uid, old.st_gid):
        os.chown(draft, old.st_uid, old.st_gid)
    # Access control lists are extended attributes, which not every system has.
    with contextlib.suppress(AttributeError, OSError):
        for name in os.listxattr(target):
            with contextlib.suppress(OSError):
                os.setxattr(draft, name, os.getxattr(target, name))
    draft.chmod(stat.S_IMODE(old.st_mode))


def _overwrite(target: Path, content: memoryview, old: os.stat_result) -> None:
    if not stat.S_ISREG(old.st_mode):
        target.write_bytes(content)
        return
    # The new end goes first, so that a full disk shows before anything is lost.
    try:
        with target.open("ab") as end:
            end.write(content[old.st_size :])
    except OSError:
        with contextlib.suppress(OSError):
            os.truncate(target, old.st_size)
        raise
    with target.open("r+b") as file:
        file.write(content[: old.st_size])
        file.truncate(len(content))
        os.fsync(file.fileno())


def read_file(path: str | os.PathLike[str]) -> dict[str, NDArray[Any]]:
    """The arrays of an .npz file, with its checksums verified and nothing unpickled."""
    with _read_path(path).open("rb") as opened:
        file = opened if opened.seekable() else io.BytesIO(opened.read())
        try:
            if (member := zipfile.ZipFile(file).testzip()) is not None:
                raise ValueError(f"the checksum of {member} is wrong")
            file.seek(0)
            with np.load(file, allow_pickle=False) as archive:
                return {name: np.asarray(archive[name]) for name in archive.files}
        except Exception as error:  # zipfile and NumPy fail in a dozen ways on damaged bytes.
            raise InputError(f"{path} is damaged, or is not an .npz file: {error}") from error
