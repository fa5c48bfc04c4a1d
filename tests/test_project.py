"""The layers, the documents' examples, the notebooks and the real data."""

import ast
import graphlib
import importlib
import inspect
import json
import operator
import pathlib
import re
import runpy
import shlex
import subprocess
import sys

import nbclient
import nbformat
import pytest

import jaxgrid as jg
from jaxgrid.cli import main
from jaxgrid.cli.arguments import parser

ROOT = pathlib.Path(__file__).parents[1]
LAYERS = ["core", "random", "space", "formula", "system", "engines", "run", "model", "analysis"]
LAYERS += ["inference", "io", "theory", "mobility", "plot", "cli", "extend", "compat", "__main__"]
#: The methods that may import from a later layer when they are called.
LATE = ("plot", "save", "load", "model", "description", "to_hubverse")
PAGES = {
    page.name: page.read_text("utf-8")
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}
DATA = ROOT.parent / "shared" / "data"


def blocks(language):
    """Each page that has such examples, with all of them in order."""
    found = {k: re.findall(f"(?s)```{language}\n(.*?)```", text) for k, text in PAGES.items()}
    return [pytest.param("\n".join(code), id=name) for name, code in found.items() if code]


def imports():
    """For each module, those it imports other than when a result is shown or saved."""
    files = {
        ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): file
        for file in (ROOT / "jaxgrid").rglob("*.py")
    }
    for module, file in files.items():
        tree, used = ast.parse(file.read_text("utf-8")), set()
        classes = [node for node in tree.body if isinstance(node, ast.ClassDef)]
        later = [n for each in classes for n in each.body if getattr(n, "name", "") in LATE]
        for node in set(ast.walk(tree)) - {n for part in later for n in ast.walk(part)}:
            if isinstance(node, ast.ImportFrom):
                names = [f"{node.module}.{alias.name}" for alias in node.names]
                used |= {name if name in files else node.module for name in names}
            elif isinstance(node, ast.Import):
                used |= {alias.name for alias in node.names}
        yield module, (used & set(files)) - {"jaxgrid"}


def test_imports_point_up_the_layers_and_make_no_cycle():
    graph = dict(imports())
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph) > 90
    for module, used in graph.items():
        for other in used if module != "jaxgrid" else ():
            assert LAYERS.index(other.split(".")[1]) <= LAYERS.index(module.split(".")[1]), module


def is_kept(old, new):
    """An argument that was required may have gained a default."""
    return old == new or old[:2] == new[:2] and old[2] == "required"


@pytest.mark.parametrize("file", ["released.json", "released_f7f790d.json"])
def test_every_released_name_argument_and_flag_is_kept(file):
    """The files list what commits 41e6043 and f7f790d offered."""
    released = json.loads((ROOT / "tests" / file).read_text("utf-8"))
    for path, arguments in released["names"].items():
        found = operator.attrgetter(path)(jg)
        if arguments is not None:
            now = [
                [p.name, p.kind.name, default(p)]
                for p in inspect.signature(found).parameters.values()
            ]
            positional = [
                argument for argument in arguments if argument[1].startswith("POSITIONAL")
            ]
            assert all(map(is_kept, positional, now)), path
            assert all(any(is_kept(old, new) for new in now) for old in arguments), path
            assert all(
                argument[2] != "required" or argument[1] == "VAR_KEYWORD"
                for argument in now
                if argument not in arguments
            ), path
    commands = parser()._subparsers._group_actions[0].choices
    for command, flags in released["flags"].items():
        assert set(flags) <= set(commands[command]._option_string_actions)


def default(parameter):
    if parameter.default is parameter.empty:
        return "required"
    plain = isinstance(parameter.default, str | int | float | tuple | None)
    return repr(parameter.default) if plain else type(parameter.default).__name__


def test_no_two_classes_have_one_name():
    source = "\n".join(file.read_text("utf-8") for file in (ROOT / "jaxgrid").rglob("*.py"))
    names = re.findall(r"(?m)^class (\w+)", source)
    assert {name for name in names if names.count(name) > 1} == set()


def test_the_addresses_in_the_released_examples_hold():
    """Those that docs/architecture.md of commit f7f790d imported from."""
    released = {
        "model.formula.bound": ["Interval"],
        "model.parameters.base": ["Parameter"],
        "model.contact": ["Contact"],
        "random.streams": ["Named", "key_at"],
        "samplers.driver": ["Sampler"],
        "samplers.leap.reactions": ["applied", "draw_events"],
        "samplers.methods": ["Method"],
        "samplers.seeding": ["Seeding"],
    }
    for address, names in released.items():
        module = importlib.import_module(f"jaxgrid.{address}")
        assert all(getattr(module, name) is getattr(jg.extend, name) for name in names)


#: Classes that jaxgrid makes, and whose constructors are not for users.
RESULTS = "Backtest Convergence Ensemble Filtered Fit Fluctuations Forecast Outlook Plan Posterior"
RESULTS += " Probability Sensitivity SimulationError Smoothed Solution State Study System"


def public():
    for module in (jg, jg.theory, jg.plot, jg.noise, jg.mobility):
        yield from (getattr(module, x) for x in module.__all__ if callable(getattr(module, x)))


def test_every_public_name_explains_its_arguments_and_its_result_and_has_an_example():
    for found in public():
        text = inspect.getdoc(found)
        assert ">>>" in text, found
        if found.__name__ in RESULTS.split():
            continue
        signature = inspect.signature(found)
        listed = re.findall(r"(?m)^[\w*, ]+(?=\n    \S)", text)
        explained = set(re.findall(r"\w+", " ".join(listed)))
        assert {x for x in signature.parameters if x[0] != "_"} <= explained, found
        if inspect.isfunction(found) and signature.return_annotation is not None:
            assert "\nReturns\n" in text, found


def test_the_reference_lists_every_public_name():
    for module in (jg, jg.noise, jg.theory, jg.plot):
        for name in module.__all__:
            assert getattr(module, name).__doc__
            assert re.search(rf"`(noise\.)?{name}\b", PAGES["reference.md"]), name


@pytest.mark.slow
@pytest.mark.parametrize("code", blocks("python"))
def test_an_example_runs(code, tmp_path, monkeypatch):
    (tmp_path / "example.py").write_text(code, "utf-8")
    monkeypatch.chdir(ROOT)
    assert runpy.run_path(str(tmp_path / "example.py"))["jg"] is jg


@pytest.mark.slow
@pytest.mark.parametrize("code", blocks("console"))
def test_a_command_runs(code, monkeypatch):
    monkeypatch.chdir(ROOT)
    assert {main(shlex.split(line)) for line in re.findall(r"\$ jaxgrid (.*)", code)} == {0}


@pytest.mark.parametrize("code", blocks("toml"))
def test_a_model_file_is_read(code, tmp_path):
    (tmp_path / "model.toml").write_text(code, "utf-8")
    assert len(jg.read_study(tmp_path / "model.toml").scenarios) == 2


def test_the_flags_of_the_other_commands_exist():
    """cli/test_studies.py runs those that begin with `jaxgrid new`."""
    commands = re.findall(
        r"(?m)(?:^|bin/)jaxgrid ((?:simulate|forecast) .*)$", "\n".join(PAGES.values())
    )
    assert len([parser().parse_args(shlex.split(line)) for line in commands]) >= 4


@pytest.mark.slow
def test_the_site_builds_with_no_broken_link(tmp_path):
    subprocess.run([sys.executable, "-m", "mkdocs", "build", "-d", tmp_path], cwd=ROOT, check=True)
    assert "Run each scenario on the same" in (tmp_path / "api" / "index.html").read_text("utf-8")
    assert "__hash__" not in (tmp_path / "api" / "index.html").read_text("utf-8")
    assert "<mfrac>" in (tmp_path / "methods" / "index.html").read_text("utf-8")
    assert "R0 = 1." in (tmp_path / "tutorial" / "index.html").read_text("utf-8")
    assert (tmp_path / "tutorial-2.png").exists()
    assert len(list(tmp_path.glob("notebooks/*/index.html"))) == len(
        list(ROOT.glob("notebooks/*.ipynb"))
    )


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_is_stored_without_a_warning(path):
    outputs = [x for cell in nbformat.read(path, 4).cells for x in cell.get("outputs", ())]
    assert outputs and not [x.text for x in outputs if x.get("name") == "stderr"]


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_shows_its_figures_and_runs(path, monkeypatch):
    notebook = nbformat.read(path, 4)
    assert path.stat().st_size < 10**6
    if "JAXGRID_DATA" in path.read_text("utf-8") and not DATA.exists():
        pytest.skip("its data are not here")
    monkeypatch.setenv("JAXGRID_DATA", str(DATA))
    monkeypatch.chdir(path.parent)

    def figures():
        outputs = (output for cell in notebook.cells for output in cell.get("outputs", ()))
        return sum("image/png" in output.get("data", {}) for output in outputs)

    shown = figures()
    nbclient.NotebookClient(notebook, timeout=600).execute()
    assert figures() == shown > 0
