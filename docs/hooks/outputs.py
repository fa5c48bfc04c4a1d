"""A hook for MkDocs: the notebooks become pages, and the tutorial is run for its output."""

import base64
import pathlib
import re

import nbclient
import nbformat
from mkdocs.structure.files import File

ROOT = pathlib.Path(__file__).parents[2]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"), key=lambda path: int(path.name.split("-")[0]))
TUTORIAL = "tutorial.md"


def _shown(output, name, pictures):
    """One output of a cell as Markdown. A picture goes into `pictures`, under a file's name."""
    data = output.get("data", {})
    if "image/png" in data:
        file = f"{name}-{len(pictures) + 1}.png"
        pictures[file] = base64.b64decode(data["image/png"])
        return f"![The figure that this code draws]({file})"
    if "text/html" in data:
        return f'<div class="output">\n{data["text/html"]}\n</div>'
    text = output.get("text") or data.get("text/plain", "")
    if not text.strip() or re.fullmatch(r"<(Axes|Figure).*>", text, re.DOTALL):
        return ""
    return f"```{{.text .output}}\n{text.rstrip()}\n```"


def _page_of(notebook, name):
    """The files of a notebook's page: its Markdown, and its pictures."""
    parts, pictures = [], {}
    for cell in notebook.cells:
        parts.append(f"```python\n{cell.source}\n```" if cell.cell_type == "code" else cell.source)
        parts += [_shown(output, name, pictures) for output in cell.get("outputs", ())]
    return {f"{name}.md": "\n\n".join(parts)} | pictures


def _run(markdown):
    """A page's text and its blocks of Python, as a notebook that has been run."""
    parts = re.split(r"(?s)```python\n(.*?)\n```", markdown)
    kinds = nbformat.v4.new_markdown_cell, nbformat.v4.new_code_cell
    notebook = nbformat.v4.new_notebook(cells=[kinds[k % 2](x) for k, x in enumerate(parts)])
    nbclient.NotebookClient(notebook, timeout=600).execute()
    for cell in notebook.cells[1::2]:
        # Bars of progress say nothing once they have ended.
        cell.outputs = [output for output in cell.outputs if "\r" not in output.get("text", "")]
    return notebook


def on_config(config):
    config.nav.insert(3, {"Notebooks": [f"notebooks/{path.stem}.md" for path in NOTEBOOKS]})


def on_files(files, config):
    tutorial = files.get_file_from_path(TUTORIAL)
    made = _page_of(_run(tutorial.content_string), "tutorial")
    tutorial.content_string = made.pop(TUTORIAL)
    for path in NOTEBOOKS:
        page = _page_of(nbformat.read(path, 4), path.stem)
        made |= {f"notebooks/{name}": contents for name, contents in page.items()}
    for name, contents in made.items():
        files.append(File.generated(config, name, content=contents))
    return files
