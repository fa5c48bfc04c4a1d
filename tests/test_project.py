"""The layers, the documents' examples, the notebooks and the real data."""

import ast
import pathlib
import re
import runpy
import shlex

import nbclient
import nbformat
import pytest

import jaxgrid as jg
from jaxgrid.cli import main
from jaxgrid.cli.arguments import parser

ROOT = pathlib.Path(__file__).parents[1]
LAYERS = ["checks", "compiler", "tables", "progress", "space", "model", "outcomes", "solution"]
LAYERS += ["samplers", "limits", "ensemble", "calibration", "theory", "plot", "cli", "__main__"]
PAGES = {
    page.name: page.read_text("utf-8")
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}
FLU = ROOT.parent / "shared" / "data" / "flu_districts"


def blocks(language):
    pattern = re.compile(f"```{language}\n(.*?)```", re.DOTALL)
    return [
        pytest.param(code, id=name)
        for name, text in PAGES.items()
        for code in pattern.findall(text)
    ]


def test_imports_point_up_the_layers():
    for file in (ROOT / "jaxgrid").rglob("*.py"):
        layer = file.relative_to(ROOT / "jaxgrid").parts[0].removesuffix(".py")
        tree = ast.parse(file.read_text("utf-8"))
        plots = [n for f in ast.walk(tree) if getattr(f, "name", "") == "plot" for n in ast.walk(f)]
        for node in ast.walk(tree) if layer != "__init__" else ():
            if isinstance(node, ast.ImportFrom | ast.Import) and node not in plots:
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for used in re.findall(
                    r"jaxgrid\.([a-z]\w*)", " ".join(prefix + a.name for a in node.names)
                ):
                    assert LAYERS.index(used) <= LAYERS.index(layer), f"{file} imports {used}"


def test_the_reference_lists_every_public_name():
    for module in (jg, jg.noise, jg.theory, jg.plot):
        for name in module.__all__:
            assert getattr(module, name).__doc__
            assert re.search(rf"`(noise\.)?{name}\b", PAGES["reference.md"]), name


@pytest.mark.parametrize("code", blocks("python"))
def test_an_example_runs(code, tmp_path, monkeypatch):
    (tmp_path / "example.py").write_text(code, "utf-8")
    monkeypatch.chdir(ROOT)
    assert runpy.run_path(str(tmp_path / "example.py"))["jg"] is jg


@pytest.mark.parametrize("code", blocks("console"))
def test_a_command_runs(code, monkeypatch):
    monkeypatch.chdir(ROOT)
    assert main(shlex.split(code.removeprefix("$ jaxgrid "))) == 0


def test_the_flags_of_the_other_commands_exist():
    commands = re.findall(r"(?m)(?:^|bin/)jaxgrid (simulate .*)$", "\n".join(PAGES.values()))
    assert {parser().parse_args(shlex.split(line)).command for line in commands} == {"simulate"}


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_shows_its_figures_and_runs(path):
    notebook = nbformat.read(path, 4)
    assert path.stat().st_size < 10**6

    def figures():
        outputs = (output for cell in notebook.cells for output in cell.get("outputs", ()))
        return sum("image/png" in output.get("data", {}) for output in outputs)

    shown = figures()
    nbclient.NotebookClient(notebook, timeout=600).execute()
    assert figures() == shown > 0


@pytest.mark.skipif(not FLU.exists(), reason="the influenza data are not here")
def test_coupling_improves_the_fit_to_a_real_season():
    coupled, apart = runpy.run_path(str(ROOT / "examples" / "flu_districts.py"))["main"](FLU)
    assert coupled.converged and apart.converged
    assert coupled.log_likelihood > apart.log_likelihood + 10
