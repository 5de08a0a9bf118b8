"""The examples in docstrings, each run among the names of the file that it stands in.

`--doctest-modules` would miss them, because exports carry their public path as `__module__`.
"""

import ast
import doctest
import importlib

import pytest

from support.manual import PACKAGE, module_name

FILES = [path for path in sorted(PACKAGE.rglob("*.py")) if ">>> " in path.read_text("utf-8")]
DOCUMENTED = ast.Module | ast.ClassDef | ast.FunctionDef


@pytest.mark.parametrize("path", FILES, ids=module_name)
def test_the_examples_give_what_they_show(path):
    names = vars(importlib.import_module(module_name(path)))
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS)
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, DOCUMENTED) and (text := ast.get_docstring(node)):
            where = getattr(node, "name", "module"), str(path), node.body[0].lineno - 1
            runner.run(doctest.DocTestParser().get_doctest(text, names, *where))
    assert runner.tries
    assert not runner.failures
