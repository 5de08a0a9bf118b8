"""Where numba cannot work, "auto" and `Model` do without it, and "numba" says why."""

import pytest

from support import processes

pytestmark = pytest.mark.slow

JOB = """
import signal, sys
import numpy as np, ltvkf

class Finder:
    def find_spec(self, name, *_):
        if name == "numba.core.decorators":
            sys.meta_path.remove(self)
            self.act()

def while_importing(act):
    Finder.act = staticmethod(act)
    sys.meta_path.insert(0, Finder())

def fail(error):
    raise error

def after_loading():
    from ltvkf._core.run import numba_loader
    numba_loader.load()
    from ltvkf._core.kalman.numba.ir import jit
    jit._Compiler.compile = lambda *_: fail(RuntimeError("no code"))

def job(engine):
    model = ltvkf.Model(A=0.9, C=1, Q=np.ones((1_500_000, 1, 1)), R=1)
    return ltvkf.loglik(model, np.ones(1_500_000), 0, 1, engine=engine)

from ltvkf._core.run import engines
engines._IMPORT_COST = 0
signal.signal(signal.SIGINT, signal.default_int_handler)
right = job("numpy")
{trouble}
for engine in ("auto", "auto", "numba"):
    try:
        print(abs(job(engine) / right - 1) < 1e-9)
    except (KeyboardInterrupt, ltvkf.MissingExtraError) as error:
        print(repr(error))
"""
FULL = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096))"


@pytest.mark.parametrize(
    ("trouble", "first", "last"),
    [
        ("import os; os.environ['NUMBA_DISABLE_JIT'] = '1'", "True", "NUMBA_DISABLE_JIT is set"),
        ("sys.modules['llvmlite.binding'] = None", "True", "needs numba"),
        ("while_importing(lambda: fail(OSError('no library')))", "True", None),
        ("while_importing(lambda: fail(KeyboardInterrupt))", "KeyboardInterrupt()", None),
        ("after_loading()", "True", "did not compile: no code"),
    ],
)
def test_auto_answers(trouble, first, last, tmp_path):
    printed = processes.run(JOB.format(trouble=trouble), NUMBA_CACHE_DIR=tmp_path)
    assert printed[:2] == [first, "True"]
    if last is None:  # Whether half an import can be completed is up to numba.
        assert printed[2] == "True" or printed[2].startswith("MissingExtraError")
    else:
        assert printed[2].startswith("MissingExtraError")
        assert last in printed[2]


def test_numba_itself_survives_an_interrupt_and_a_full_disk(tmp_path):
    pytest.importorskip("resource")
    trouble = f"{FULL}; while_importing(lambda: signal.raise_signal(signal.SIGINT))"
    printed = processes.run(JOB.format(trouble=trouble), NUMBA_CACHE_DIR=tmp_path)
    assert printed == ["KeyboardInterrupt()", "True", "True"]
    assert not list(tmp_path.glob("*/*"))
