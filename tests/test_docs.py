"""Every Python block and `eqgames` command in the README, the docs and the docstrings runs."""

import os
import re
import shlex
import subprocess
import sys
import textwrap
from pathlib import Path

import jax
import pytest

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"^( *)```(python|sh)\n(.*?)^\1```", re.DOTALL | re.MULTILINE)
SNIPPET = re.compile(r'^--8<-- "(.*):(.*)"$', re.MULTILINE)


def included(match):
    text = (ROOT / match[1]).read_text(encoding="utf-8")
    return text.partition(f"[start:{match[2]}]")[2].partition(f"[end:{match[2]}]")[0]


def examples(path):
    """`(language, code)` for each Python block, and for each `eqgames` line of a shell block."""
    for _, language, code in BLOCK.findall(path.read_text(encoding="utf-8")):
        code = SNIPPET.sub(included, textwrap.dedent(code))
        if language == "python":
            yield language, code
        else:
            lines = code.replace("\\\n", " ").splitlines()
            yield from ((language, line) for line in lines if line.startswith("eqgames "))


SOURCES = [
    ROOT / "README.md",
    *sorted(ROOT.glob("docs/**/*.md")),
    *sorted(ROOT.glob("src/**/*.py")),
]


@pytest.mark.parametrize(
    "path", [p for p in SOURCES if any(examples(p))], ids=lambda p: str(p.relative_to(ROOT))
)
def test_examples_run(path, tmp_path, monkeypatch, float32):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": __name__}
    for language, code in examples(path):
        if language == "python":
            with jax.numpy_rank_promotion("allow"):
                exec(compile(code, str(path), "exec"), namespace)
        else:
            command = [sys.executable, "-m", *shlex.split(code, comments=True)]
            environment = os.environ | {"PYTHONPATH": str(ROOT / "src")}
            done = subprocess.run(command, env=environment, capture_output=True, text=True)
            assert done.returncode == 0, f"{code}\n{done.stderr}"


def test_no_block_escapes():
    """Whatever is not marked as output or a citation is run, here or by `test_devices.py`."""
    elsewhere = {("devices.md", 'python title="run.py"')}
    for path in SOURCES:
        text = path.read_text(encoding="utf-8")
        openings = re.findall(r"^ *(?:```|~~~)(.*)$", text, re.MULTILINE)[::2]
        others = {kind for kind in openings if kind not in ("python", "sh", "text", "bibtex")}
        assert {(path.name, kind) for kind in others} <= elsewhere
        assert ">>> " not in text, path
        for language, code in (block[1:] for block in BLOCK.findall(text)):
            if language == "sh" and path.name != "README.md":  # `.ci/run` runs the README's.
                lines = textwrap.dedent(code).replace("\\\n", " ").splitlines()
                assert all(line.startswith("eqgames ") for line in lines), path
