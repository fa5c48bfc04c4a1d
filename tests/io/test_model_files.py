"""Model files: what is written is read back, and a slip is named."""

import pathlib
import runpy
import shutil

import jax
import numpy as np
import pytest
import scipy.sparse
from generated import Case
from generated_groups import GroupedCase

import jaxgrid as jg
from jaxgrid.cli import main
from jaxgrid.engines.methods import prepare

ROOT = pathlib.Path(__file__).parents[2]
EXAMPLE, MEASLES = ROOT / "jaxgrid" / "cli" / "example", ROOT.parent / "shared" / "data" / "measles"
TOWNS, SHARES = (
    jg.Network([[0, 1], [2, 0]], ['O"Hare', "Süd = 1"], [[0, 0], [1, 1]]),
    [[0.8, 0.2], [0.1, 0.9]],
)


def awkward():
    closing = jg.Network(jg.Schedule([0, 4], [[[0, 1], [2, 0]], [[0, 0], [1, 0]]]), TOWNS.names)
    commuting = jg.Commuting(jg.Schedule([0, 3], [SHARES, np.eye(2)], period=7))
    contacts = {
        "home": np.ones((2, 2)),
        "school": np.eye(2),
        "shut": jg.Switch("total(I) > 9", "t > 50", 7),
    }
    model = jg.sir(closing, jg.RandomWalk([0.2, 0.3], 0.1), 0.25, {"I": 0.1}, commuting)
    model = model.stratify(
        "age", ["0-14", "15+"], "home + (1 - shut) * school", [0.01], params=contacts
    )
    links = jg.Schedule([0, 2], [jg.Matrix(scipy.sparse.eye_array(2)), jg.Matrix(SHARES)])
    model = model.extend(
        transitions={"from afar": jg.Birth("I", "M @ eps", noise=0.1)},
        transfers={"year": jg.Transfer("S", "S", at=[5, 9], count=3, supply=4, along="age")},
        params={"M": links, "eps": jg.By("age", [jg.Series([0, 9], [0, 1]), 0.5])},
    )
    return model, jg.Draws({"S": [90, 80], "I": [1, 2]}, latent={"shut": [0, 1]})


def on_a_mask():
    grid = jg.Grid((40, 30), "periodic", (2, 1), np.add.outer(np.arange(40), np.arange(30)) > 3)
    contact = jg.KernelContact(jg.Kernel("exp(-r / width)", reach=0.2, width=0.05), 0.5)
    return jg.seir(grid, lambda x, y: 0.3 + x, 0.25, 0.5, 1e-3, contact), jg.Densities(
        {"S": 0.99, "I": 0.01}, 64
    )


def measles():
    if not MEASLES.exists():
        pytest.skip("the measles data are not here")
    example = runpy.run_path(str(ROOT / "examples" / "measles.py"))
    return example["measles"](MEASLES, ["Hull", "Mold", "Leeds"], "coupled_simulated_params.csv")[
        :2
    ]


CASES = [Case(k, formulas=True) for k in range(0, 27, 3)] + [
    GroupedCase(104),
    Case(107, commuting=True),
]
MODELS = [awkward, on_a_mask, measles, lambda: jg.read_model(EXAMPLE / "model.toml")]
MODELS += [
    lambda: (
        jg.sir(jg.Torus((8, 8)), 0.5, 0.25, 1e-3, jg.SharedContact("r < 0.1")),
        jg.Densities({"S": 1}, 9, "round"),
    )
]
MODELS += [lambda case=case: (case.model(), case.start()) for case in CASES]


@pytest.mark.parametrize("make", MODELS)
def test_a_model_that_is_written_and_read_gives_the_samplers_the_same_problem(make, tmp_path):
    """With the same program and the same arguments, the replicas are the same."""
    model, start = make()
    jg.write_model(tmp_path / "m.toml", model, start)
    before, after = (
        prepare(jg.TauLeap(), *x, [9.0], 0.0)[:2]
        for x in ((model, start), jg.read_model(tmp_path / "m.toml"))
    )
    assert jax.tree.structure(before) == jax.tree.structure(after)
    for ours, theirs in zip(*map(jax.tree.leaves, (before, after))):
        np.testing.assert_allclose(ours, theirs, rtol=1e-14)


def test_python_code_is_refused_and_nothing_is_written(tmp_path):
    model = jg.sir(TOWNS, jg.Varying(lambda t: 0.5 + 0 * t, 1), 0.25)
    with pytest.raises(ValueError, match="Varying beta, which is Python code"):
        jg.write_model(tmp_path / "m.toml", model, jg.Counts({"S": 1}))
    assert not list(tmp_path.iterdir())


@pytest.fixture
def example(tmp_path):
    return pathlib.Path(shutil.copytree(EXAMPLE, tmp_path / "study")) / "model.toml"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_files_from_notepad_and_excel_read_the_same(example, encoding):
    clean = jg.read_study(example)
    for file in example.parent.iterdir():
        text = file.read_text("utf-8").replace("made-up", "naïve")
        file.write_bytes(
            (text.replace(",", ";") if file.suffix == ".csv" else text)
            .replace("\n", "\r\n")
            .encode(encoding)
        )
    saved = jg.read_study(example)
    assert jax.tree.structure(saved.model) == jax.tree.structure(clean.model)
    assert saved.start.counts["S"][0].tolist() == [24000, 71970, 24000]
    assert (saved.data.values["infection"] == clean.data.values["infection"]).all()


@pytest.mark.parametrize(
    "right, slip, hint",
    [
        ("[params]", "[parms]", "'params'"),
        ("sites =", "sits =", "'sites'"),
        ("towns.csv", "town.csv", "'towns.csv'"),
        ('rate = "alpha"', 'rate = "alhpa"', "alpha"),
        ('rate = "alpha"', 'rates = "alpha"', "'rate'"),
        ("Ashby =", "Ashbey =", "'Ashby'"),
        ('["0.2 * population"', '["0.2 * populaton"', "'population'"),
        ("cut = 0.4", "cuts = 0.4", "'cut'"),
        ("every = 7", "evry = 7", "'every'"),
        ('rate = "alpha"', "rate = “alpha”", "straight quotes"),
        ('rate = "alpha"', "rate = \"__import__('os').getcwd()\"", "recovery"),
    ],
)
def test_a_slip_exits_with_one_message_that_names_the_nearest(example, capsys, right, slip, hint):
    example.write_text(example.read_text("utf-8").replace(right, slip), "utf-8")
    assert main(["check", str(example)]) == 2
    (message,) = capsys.readouterr().err.splitlines()
    assert hint in message and "model.toml" in message


def test_a_models_diagram_keeps_names_as_text():
    model = jg.Model(jg.WellMixed(), ["<b>", "B"], {"<i>": jg.Transition("<b>", "B", "1 + t")}, {})
    assert "<b>" not in model._repr_html_() and "<i>" not in model._repr_html_()
    assert model.equations().startswith("<i> = (1 + t) * <b>\n\nd<b>/dt = - <i>")
