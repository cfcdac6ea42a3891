"""Run the examples of the README and docs as a reader would: one after another, in the demo's folder.

A `text` block straight after a run must be part of what that printed. A block under the comment
`<!-- not run: REASON -->` is listed and skipped. `rarescan` must be on PATH.

With docs/api.md come the examples in the docstrings of the functions that it lists, each in a copy of that folder.
"""

import argparse
import contextlib
import doctest
import inspect
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import rarescan

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^(?:<!-- not run: ([^\n]*) -->\n)?```(\w*)\n(.*?)^```", re.DOTALL | re.MULTILINE)

# One interpreter serves a page, as a later block may use an earlier one's names.
RUNNER = """
import ast, subprocess, sys
names, printed = {}, None
for language, code in ast.literal_eval(sys.stdin.read()):
    if language == "python":
        exec(code, names)
    elif language == "sh":
        printed = subprocess.run(["bash", "-euo", "pipefail", "-c", code], check=True, stdout=-1, text=True).stdout
    elif language == "text" and printed is not None:
        absent = [line for line in code.splitlines() if line not in printed.splitlines()]
        assert not absent, f"not printed: {absent}\\n{printed}"
    printed = printed if language == "sh" else None
"""


def check(page: Path, demo: Path) -> bool:
    blocks = BLOCK.findall(page.read_text(encoding="utf-8"))
    for reason, _, _ in blocks:
        if reason:
            print(f"{page.name}: not run: {reason}")
    runnable = [(language, code) for reason, language, code in blocks if not reason]
    count = sum(language in ("sh", "python") for language, _ in runnable)
    if not count:
        return True
    run = subprocess.run(
        [sys.executable, "-c", RUNNER], input=repr(runnable), cwd=demo, capture_output=True, text=True
    )
    print(f"{page.name}: {f'FAILED{chr(10)}{run.stderr}' if run.returncode else f'{count} ran'}", flush=True)
    return not run.returncode


def check_docstring(name: str, demo: Path) -> bool:
    text = inspect.getdoc(getattr(rarescan, name)) or ""
    examples = doctest.DocTestParser().get_doctest(text, {}, name, None, 0)
    with tempfile.TemporaryDirectory() as scratch:
        shutil.copytree(demo, scratch, dirs_exist_ok=True)
        with contextlib.chdir(scratch):
            failed, count = doctest.DocTestRunner(verbose=False).run(examples)
    print(f"{name}: {'FAILED' if failed else f'{count} ran'}", flush=True)
    return not failed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", type=Path, help="Default: all.")
    pages = parser.parse_args().pages or [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
    with tempfile.TemporaryDirectory() as scratch:
        subprocess.run(["rarescan", "demo"], cwd=scratch, check=True, capture_output=True)
        demo = Path(scratch) / "rarescan-demo"
        passed = []
        if any(page.name == "api.md" for page in pages):
            functions = [name for name in rarescan.__all__ if inspect.isfunction(getattr(rarescan, name))]
            passed += [check_docstring(name, demo) for name in [*functions, "GenotypeMatrix"]]
        passed += [check(page, demo) for page in pages]
    sys.exit(not all(passed))
