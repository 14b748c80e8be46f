"""An MkDocs hook that has markdown-exec run every example, and shows the figures that it draws.

Pages keep plain `python` and `sh` fences, so that they read well unbuilt and ruff formats them.
`RUN_PAGES`, a regular expression, limits which pages run.
"""

import base64
import io
import os
import re
import sys
import tempfile
import uuid
from pathlib import Path

import jax
import matplotlib.pyplot as plt

FENCE = re.compile(r"^```(python|sh)\n(.*?)^```$", re.DOTALL | re.MULTILINE)
SHOW_FIGURES = f"import sys; print(sys.modules[{__name__!r}].take_figures(), end='')"

folders = []


def take_figures():
    """The open figures as HTML. They are closed, so that each is shown once."""
    images = []
    for figure in map(plt.figure, plt.get_fignums()):
        figure.savefig(png := io.BytesIO(), format="png", dpi=110)
        data = base64.b64encode(png.getvalue()).decode()
        images.append(f'<img alt="What the code above draws" src="data:image/png;base64,{data}">')
    plt.close("all")
    return "".join(f"<p>{image}</p>" for image in images)


def on_pre_build(**_):
    plt.switch_backend("agg")
    # `eqgames` must be this environment's, also where that has not been activated.
    os.environ["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])


def on_page_markdown(markdown, page, **_):
    if not re.search(os.environ.get("RUN_PAGES", ""), page.file.src_uri):
        return markdown
    jax.clear_caches()  # Thousands of live programs would run out of memory mappings.
    folders.append(folder := tempfile.TemporaryDirectory())
    run = f'exec="1" session="{uuid.uuid4().hex}" workdir="{folder.name}"'

    def executed(match):
        return (
            f'```{match[1]} {run} source="block" result="text"\n{match[2]}```\n\n'
            f'```python {run} html="1"\n{SHOW_FIGURES}\n```'
        )

    return FENCE.sub(executed, markdown)


def on_page_content(content, **_):
    """Drop the box of an example that prints nothing."""
    while folders:
        folders.pop().cleanup()
    return re.sub(
        r'<div class="result">\s*<div[^>]*><pre><span></span><code>\s*</code></pre></div>\s*</div>',
        "",
        content,
    )
