"""The manual's pages, and the package's public names."""

import importlib
import re
import textwrap

from support.data import ROOT

DOCS = ROOT / "docs"
PACKAGE = ROOT / "src" / "ltvkf"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]

_FENCE = re.compile(r"^( *)```(\w*)[^\n]*\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)


def python_blocks(text):
    """Each block's code, padded so that its line numbers are those of the page."""
    for block in _FENCE.finditer(text):
        if block[2] == "python":
            yield "\n" * text.count("\n", 0, block.start(3)) + textwrap.dedent(block[3])


def prose(page):
    """A page without its fenced blocks."""
    return _FENCE.sub("", page.read_text("utf-8"))


def quoted(text):
    """Whatever stands between backticks."""
    return re.findall(r"`([^`]+)`", text)


def table(page, first_heading):
    """The cells of each row of the table whose first column has this heading."""
    found = re.search(rf"^\| {first_heading} \|.*\n.*\n((?:\|.*\n)+)", prose(page), re.MULTILINE)
    return [[cell.strip() for cell in row.split("|")[1:-1]] for row in found[1].splitlines()]


def anchors(page):
    """The names that MkDocs gives to a page's headings."""
    headings = re.findall(r"^#+ (.*)$", prose(page), re.MULTILINE)
    words = (re.sub(r"[^\w\s-]", "", heading.lower(), flags=re.ASCII) for heading in headings)
    return {re.sub(r"[\s-]+", "-", heading.strip()) for heading in words}


def module_name(path):
    """The dotted name of a source file."""
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
        ".__init__"
    )


def public_modules():
    """ltvkf, and each module below it with no leading underscore in its path."""
    names = map(module_name, PACKAGE.rglob("*.py"))
    return [importlib.import_module(name) for name in sorted(names) if "._" not in name]
