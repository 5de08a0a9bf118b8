"""Run the example notebooks. An error, or anything written to stderr, is a failure.

python examples/run_notebooks.py            checks them all, and changes nothing
python examples/run_notebooks.py --save     also rewrites their stored outputs
"""

import argparse
import base64
import io
import os
import sys
import tempfile
import time
from pathlib import Path

import nbformat
import numpy as np
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError
from PIL import Image

HERE = Path(__file__).resolve().parent
SECONDS_FOR_A_CELL = 300
COLOURS = 256
METADATA = {
    "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
    "language_info": {"name": "python"},
}


def execute(notebook, folder):
    """Run every cell in a fresh kernel of this interpreter, which no other machine can reach."""
    with tempfile.TemporaryDirectory() as private:
        if os.name == "posix":
            address = {"transport": "ipc", "ip": str(Path(private) / "kernel")}
        else:
            address = {"transport": "tcp", "ip": "127.0.0.1"}
        # With no folders to search, "python3" is this interpreter and not one that is registered.
        specs = KernelSpecManager(kernel_dirs=[])
        manager = AsyncKernelManager(kernel_name="python3", kernel_spec_manager=specs, **address)
        client = NotebookClient(
            notebook, km=manager, timeout=SECONDS_FOR_A_CELL, record_timing=False
        )
        # A user's own start-up files and backend would change the outputs.
        env = {key: value for key, value in os.environ.items() if key != "MPLBACKEND"}
        client.execute(cwd=str(folder), env=env | {"IPYTHONDIR": private}, cleanup_kc=True)


def outputs(notebook):
    """Each output, with the number of its cell."""
    for number, cell in enumerate(notebook.cells, 1):
        for output in cell.get("outputs", ()):
            yield number, output


def complaints(notebook):
    """What the cells wrote to stderr, and errors that a cell's tags let pass."""
    for number, output in outputs(notebook):
        if output.get("name") == "stderr":
            yield f"cell {number} wrote to stderr:\n{output.text}"
        elif output.output_type == "error":
            yield f"cell {number} raised {output.ename}: {output.evalue}"


def shrink(png):
    """A figure in its commonest colours, which is a third of the size, and without metadata."""
    pixels = np.asarray(Image.open(io.BytesIO(base64.b64decode(png))).convert("RGB"), dtype=int)
    codes = pixels @ [1 << 16, 1 << 8, 1]
    _, first, which, counts = np.unique_all(codes.ravel())
    colours = pixels.reshape(-1, 3)[first]
    # Pillow's own palettes shift the pale colours of bands, which then mislead.
    palette = colours[np.argsort(-counts, kind="stable")[:COLOURS]]
    nearest = np.abs(colours[:, None] - palette).sum(axis=2).argmin(axis=1)
    image = Image.fromarray(nearest[which].reshape(codes.shape).astype(np.uint8))
    image.putpalette(palette.astype(np.uint8).tobytes())
    smaller = io.BytesIO()
    image.save(smaller, "PNG", optimize=True)
    return base64.b64encode(smaller.getvalue()).decode()


def save(notebook, path):
    """Store the outputs, with nothing that depends on this machine or this moment."""
    notebook.metadata = nbformat.from_dict(METADATA)
    for cell in notebook.cells:
        cell.metadata.pop("execution", None)
    for _, output in outputs(notebook):
        if "image/png" in output.get("data", ()):
            output.data["image/png"] = shrink(output.data["image/png"])
    nbformat.write(notebook, path)


def check(path, *, store):
    """Run one notebook, and return what is wrong with it. A failed one is never stored."""
    notebook = nbformat.read(path, as_version=4)
    try:
        execute(notebook, path.resolve().parent)
    except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
        return [str(error)]
    problems = list(complaints(notebook))
    if store and not problems:
        save(notebook, path)
    return problems


def main(arguments=None):
    """Check the notebooks, and return the exit status."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("notebooks", nargs="*", type=Path, help="by default, all of the examples")
    parser.add_argument("--save", action="store_true", help="rewrite the stored outputs")
    options = parser.parse_args(arguments)
    paths = options.notebooks or sorted(HERE.glob("*.ipynb"))
    if missing := [str(path) for path in paths if not path.is_file()]:
        parser.error(f"no such notebook: {', '.join(missing)}")
    if not paths:
        parser.error(f"there are no notebooks in {HERE}")

    # The first import on a new machine builds a font cache, and may say so on stderr.
    import matplotlib.font_manager  # noqa: F401

    os.environ["LTVKF_QUIET"] = "1"  # So may the first compilation.

    failed = False
    for path in paths:
        began = time.perf_counter()
        problems = check(path, store=options.save)
        verdict = "FAILED" if problems else "ok"
        print(f"{verdict:<7}{path.name} ({time.perf_counter() - began:.0f} s)", flush=True)
        for problem in problems:
            print(problem, file=sys.stderr)
        failed |= bool(problems)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
