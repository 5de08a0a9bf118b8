"""`save` leaves its target the kind of thing that it was."""

import errno
import os
import stat
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from ltvkf import KalmanFilter, Model

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="uses pipes, links and owners")
MODEL = Model(1, 1, 1, 1)


def save(path):
    kf = KalmanFilter(MODEL, 0, 1)
    kf.step(3.0)
    kf.save(path)


def holds_the_state(path):
    return KalmanFilter.load(path, MODEL).k == 1


@pytest.fixture(params=[3, 30_000], ids=["shorter", "longer"])
def old(tmp_path, request):
    path = tmp_path / "state.npz"
    path.write_bytes(b"x" * request.param)
    return path


def test_the_owner_and_the_mode_are_kept(old):
    owner = (65534, 65534) if os.getuid() == 0 else (os.getuid(), old.stat().st_gid)
    os.chown(old, *owner)
    old.chmod(0o640)
    save(old)
    now = old.stat()
    assert (now.st_uid, now.st_gid, stat.S_IMODE(now.st_mode)) == (*owner, 0o640)
    assert holds_the_state(old)


def test_a_new_file_with_the_longest_name_gets_the_usual_mode(tmp_path):
    path, usual = tmp_path / ("x" * os.pathconf(tmp_path, "PC_NAME_MAX")), tmp_path / "usual"
    save(path)
    usual.touch()
    assert path.stat().st_mode == usual.stat().st_mode
    assert holds_the_state(path)


@pytest.mark.parametrize("link", [os.link, os.symlink])
def test_every_name_of_a_file_gets_the_state(old, link):
    link(old, other := old.with_name("other"))
    save(other)
    assert other.samefile(old)
    assert holds_the_state(old)


@pytest.mark.parametrize("code", [errno.EBUSY, errno.EPERM])
def test_a_file_that_cannot_be_replaced_is_written_in_place(old, code, monkeypatch):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(type(old), "replace", refuse)
    save(old)
    assert holds_the_state(old)
    assert os.listdir(old.parent) == [old.name]


def test_a_pipe_carries_the_state_and_stays_a_pipe(tmp_path):
    os.mkfifo(path := tmp_path / "pipe")
    with ThreadPoolExecutor(1) as pool:
        saving = pool.submit(save, path)
        assert holds_the_state(path)
        saving.result()
    assert path.is_fifo()


def test_an_error_names_the_target(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"nowhere/state\.npz"):
        save(tmp_path / "nowhere" / "state.npz")
    with pytest.raises(IsADirectoryError):
        save(tmp_path)
