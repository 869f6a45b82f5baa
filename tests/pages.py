"""Run a Markdown page's code. `python -m tests.pages PAGE...` rewrites its outputs and figures.

Python blocks run in order, in one namespace. A text block holds what the block before it prints.
That block may also be a shell block that runs an example.
"""

import contextlib
import io
import re
import runpy
import shutil
import sys
import tempfile
from pathlib import Path

import matplotlib

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```$", re.M | re.S)
EXAMPLE = re.compile(r"uv run (examples/\w+\.py)\n")
LONG = "<!-- long -->\n"
"""Put before an output that takes too long for the tests. Rewriting the page still runs it."""


def run_example(path):
    sys.path.insert(0, str(path.parent))
    try:
        runpy.run_path(str(path), run_name="__main__")
    finally:
        sys.path.pop(0)


def outputs(page, with_long=True):
    """Yield each text block of a page, as a match, with what its code prints now."""
    namespace, printed = {"__name__": "page"}, None
    for block in BLOCK.finditer(page):
        language, code = block.groups()
        following = page[block.end() :].lstrip()
        if not with_long and (following.startswith(LONG) or page[: block.start()].endswith(LONG)):
            continue
        if language == "text":
            yield block, "".join(line.rstrip() + "\n" for line in printed.strip("\n").splitlines())
            continue
        with contextlib.redirect_stdout(io.StringIO()) as stream:
            if language == "python":
                exec(code, namespace)
            elif example := EXAMPLE.fullmatch(code):
                run_example(ROOT / example[1])
        printed = stream.getvalue()


def rewrite(path):
    page = path.read_text("utf-8")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for block, printed in reversed(list(outputs(page))):
            page = page[: block.start(2)] + printed + page[block.end(2) :]
        for figure in Path().glob("*.png"):
            shutil.copy(figure, ROOT / "docs" / "figures")
    path.write_text(page, "utf-8")


if __name__ == "__main__":
    matplotlib.use("agg")
    for name in sys.argv[1:]:
        rewrite(Path(name).resolve())
