"""An MkDocs hook that offers the tutorial and each worked example as a notebook and a script."""

import re
from pathlib import PurePosixPath

import jupytext
from mkdocs.structure.files import File

KERNEL = {"name": "python3", "display_name": "Python 3", "language": "python"}


def is_offered(file):
    return re.fullmatch(r"(tutorial|examples/.*)\.md", file.src_uri)


def on_files(files, config):
    for page in list(filter(is_offered, files)):
        # Links between pages would lead nowhere.
        text = re.sub(r"\[([^\]]*)\]\([\w./-]*\.md[^)]*\)", r"\1", page.content_string)
        notebook = jupytext.reads(text, fmt="md")
        notebook.metadata = {"kernelspec": KERNEL}
        script = jupytext.writes(notebook, fmt="py:percent")
        if "plots." in script or "plt." in script:
            script += "\n# %%\nimport matplotlib.pyplot as plt\n\nplt.show()\n"
        name = page.src_uri.removesuffix(".md")
        for suffix, content in {"ipynb": jupytext.writes(notebook, "ipynb"), "py": script}.items():
            files.append(File.generated(config, f"{name}.{suffix}", content=content))
    return files


def on_page_markdown(markdown, page, **_):
    if not is_offered(page.file):
        return markdown
    name = PurePosixPath(page.file.src_uri).stem
    title, rest = markdown.split("\n", 1)
    notebook, script = (f'({name}.{x}){{download="{name}.{x}"}}' for x in ("ipynb", "py"))
    return f"{title}\n\nRun this page as a [notebook]{notebook} or a [script]{script}.\n{rest}"
