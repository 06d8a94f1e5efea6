"""Adds to the site what lies outside docs/: the README, CONTRIBUTING.md and the notebooks."""

import re
from pathlib import Path

import nbformat
from mkdocs.structure.files import File
from nbconvert import MarkdownExporter

ROOT = Path(__file__).parents[2]
#: Outputs are fenced as those of the pages are. HTML loses the styles that fight the theme's.
TEMPLATE = """
{% extends "markdown/index.md.j2" %}
{% block stream %}
```text
{{ output.text | strip_ansi | trim("\n") }}
```
{% endblock %}
{% block data_text scoped %}
```text
{{ output.data["text/plain"] | strip_ansi }}
```
{% endblock %}
{% block data_html scoped %}
{{ output.data["text/html"] | plain_table }}
{% endblock %}
"""


def plain_table(html):
    html = re.sub(r"<style.*?</style>", "", html, flags=re.DOTALL)
    return re.sub(r"<table[^>]*>", "<table>", html)


def relink(text):
    """The repository's links as the site's: docs/ is its root, and a notebook is a page."""
    text = re.sub(r"\]\((\.\./)?docs/", r"](\1", text)
    return re.sub(r"(\]\([\w/]+)\.ipynb", r"\1.md", text)


def on_page_markdown(markdown, page, config, files):
    """A page of docs/ reaches the notebooks and CONTRIBUTING.md without leaving the site."""
    if "/" in page.file.src_uri:
        return markdown
    return relink(re.sub(r"\]\(\.\./", "](", markdown))


def on_files(files, config):
    made = {"index.md": relink((ROOT / "README.md").read_text())}
    made["CONTRIBUTING.md"] = relink((ROOT / "CONTRIBUTING.md").read_text())
    exporter = MarkdownExporter(raw_template=TEMPLATE, filters={"plain_table": plain_table})
    for path in sorted(ROOT.glob("examples/*.ipynb")):
        text, found = exporter.from_notebook_node(
            nbformat.read(path, as_version=4), {"output_files_dir": f"{path.stem}_files"}
        )
        made[f"examples/{path.stem}.md"] = relink(text)
        made |= {f"examples/{name}": picture for name, picture in found["outputs"].items()}
    made |= {name: (ROOT / name).read_text() for name in ("LICENSE", "CITATION.cff")}
    for name, content in made.items():
        files.append(File.generated(config, name, content=content))
    return files
