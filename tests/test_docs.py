"""Every example in the manual runs, and converges."""

import contextlib
import re
import shlex
from pathlib import Path

import jax
import pytest

from jfrail.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```(python|sh|toml)\b[^\n]*\n(.*?)^```", re.MULTILINE | re.DOTALL)
COMMAND = re.compile(r"^(?:python3 scripts/run.py )?jfrail (.*)", re.MULTILINE)
# The first is what a new user runs. The others have long loops of their own.
OPTIMISED = ("README.md", "jax.md", "outcome-predictions.md")
EXAMPLES = [
    pytest.param(page, marks=[pytest.mark.optimised] if page.name in OPTIMISED else [])
    for page in PAGES
    if BLOCK.search(page.read_text("utf-8"))
]


@pytest.mark.filterwarnings("ignore::jfrail.JfrailWarning", "error::jfrail.ConvergenceWarning")
@pytest.mark.parametrize("page", EXAMPLES, ids=lambda p: p.name)
def test_examples_run(page, tmp_path, monkeypatch, request):
    # An example may choose JAX's precision for the whole process.
    request.addfinalizer(lambda: jax.config.update("jax_enable_x64", False))
    monkeypatch.chdir(tmp_path)
    # The command would print a warning that should fail the test.
    monkeypatch.setattr("jfrail.cli.process.plain_warnings", contextlib.nullcontext)
    namespace = {"__name__": "example"}
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        if language == "python":
            exec(compile(code, page.name, "exec"), namespace)
        elif language == "toml":
            Path("study.toml").write_text(code, "utf-8")
        else:
            for arguments in COMMAND.findall(code.replace("\\\n", " ")):
                assert main(shlex.split(arguments, comments=True)) == 0, arguments


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
