"""The Python in the README and the docstrings runs. Building the manual runs the manual's."""

import inspect
import re
import textwrap
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import pytest

import eqgames as eqg

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"^( *)```(python|sh)\n(.*?)^\1```", re.DOTALL | re.MULTILINE)
RUN_HERE = [ROOT / "README.md", *sorted(ROOT.glob("src/**/*.py"))]
MANUAL = sorted(ROOT.glob("docs/**/*.md"))


def examples(path):
    blocks = BLOCK.findall(path.read_text(encoding="utf-8"))
    return [textwrap.dedent(code) for _, language, code in blocks if language == "python"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "path", list(filter(examples, RUN_HERE)), ids=lambda p: str(p.relative_to(ROOT))
)
def test_examples_run(path, tmp_path, monkeypatch, float32):
    monkeypatch.chdir(tmp_path)
    # The real one would redirect every later compilation of this process.
    monkeypatch.setattr(eqg, "use_cache", inspect.signature(eqg.use_cache).bind)
    for code in examples(path):
        with jax.numpy_rank_promotion("allow"):
            exec(compile(code, str(path), "exec"), {"__name__": __name__})
        plt.close("all")


def test_no_block_escapes():
    """All but output and citations is run: here, by the build or by `test_devices.py`."""
    elsewhere = {("devices.md", 'python title="run.py"')}
    for path in [*RUN_HERE, *MANUAL]:
        text = path.read_text(encoding="utf-8")
        openings = re.findall(r"^ *(?:```|~~~)(.*)$", text, re.MULTILINE)[::2]
        others = {kind for kind in openings if kind not in ("python", "sh", "text", "bibtex")}
        assert {(path.name, kind) for kind in others} <= elsewhere
        assert ">>> " not in text, path
        if path in MANUAL:  # The build runs only the fences that start a line.
            assert not any(indent for indent, _, _ in BLOCK.findall(text)), path
        for _, language, code in BLOCK.findall(text):
            if language == "sh" and path.name != "README.md":  # `.ci/run` runs the README's.
                lines = code.replace("\\\n", " ").splitlines()
                assert path in MANUAL and all(line.startswith("eqgames ") for line in lines), path
