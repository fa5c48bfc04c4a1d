"""A system is data: it can be saved, run without its model, and changed row by row."""

import dataclasses
import json
import pathlib
import subprocess
import sys
import zipfile

import jax.numpy as jnp
import numpy as np
import pytest
from generated import Case
from generated_groups import GroupedCase
from generated_plans import PlannedCase
from pairs import Pairs, implied

import jaxgrid as jg
from jaxgrid.system.features import Feature

TOWNS = jg.Network([[0, 1], [0.5, 0]], names=["Aton", "Bee"])
SIR = jg.sir(jg.WellMixed(), 0.5, 0.25)
METHODS = [
    method(*arguments, backend=backend)
    for backend in ("kernel", "xla")
    for method, arguments in ((jg.TauLeap, ()), (jg.Euler, (0.25,)), (jg.Exact, ()))
]


def with_everything():
    """Groups, ageing, stages, commuting, migration and a transfer."""
    events = {
        "infection": jg.Infection("S", "I", "I", "beta", jg.Commuting([[0.7, 0.3], [0.1, 0.9]])),
        "recovery": jg.Transition("I", "R", 0.4, stages=2),
    }
    jab = {"jab": jg.Transfer("S", "R", at=3, share=0.2)}
    model = jg.Model(TOWNS, "SIR", events, {"beta": 0.9}, {"I": 0.3}, transfers=jab)
    return model.stratify("age", ["young", "old"], [[0.7, 0.3], [0.3, 0.7]], [0.1])


def again(system, tmp_path):
    system.save(tmp_path / "saved.system")
    return jg.System.load(tmp_path / "saved.system")


def assert_equal_systems(loaded, system):
    for field in dataclasses.fields(system):
        if field.name != "values":
            assert getattr(loaded, field.name) == getattr(system, field.name), field.name
    for name, parameter in system.parameters.items():
        assert loaded.parameters[name].described() == parameter.described()


RUN_EVERY_ENGINE = """
def run_every_engine(model):
    start = jg.Counts({"S": 200, "I": [[5, 0], [0, 0]]})
    results = {"solve": jg.solve(model, start, [4.0, 9.0]).fields}
    for backend in ("kernel", "xla"):
        methods = jg.TauLeap(backend=backend), jg.Euler(0.25, backend), jg.Exact(backend=backend)
        for method in methods:
            options = {"replicas": 5, "seed": 3, "method": method, "keep_fields": True}
            results[repr(method)] = jg.simulate(model, start, [4.0, 9.0], **options).fields
    return {
        name: {key: field.tolist() for key, field in fields.items()}
        for name, fields in results.items()
    }
"""
FROM_THE_MODEL = """
from system.test_saved_systems import with_everything
print(json.dumps(run_every_engine(with_everything())))
"""
FROM_THE_FILE = """
print(json.dumps(run_every_engine(jg.System.load(sys.argv[2]))))
assert not [name for name in sys.modules if name.startswith("jaxgrid.model")]
"""


@pytest.mark.slow
def test_another_process_runs_a_saved_system_in_every_engine_and_imports_no_model(tmp_path):
    with_everything().compile().save(tmp_path / "all.system")
    opening = "import json, sys\nsys.path.append(sys.argv[1])\nimport jaxgrid as jg\n"
    arguments = [pathlib.Path(__file__).parents[1], tmp_path / "all.system"]

    def results_of(script):
        command = [sys.executable, "-c", opening + RUN_EVERY_ENGINE + script, *arguments]
        return json.loads(subprocess.check_output(command))

    from_the_file = results_of(FROM_THE_FILE)
    assert from_the_file == results_of(FROM_THE_MODEL)
    assert len(from_the_file) == 7
    for fields in from_the_file.values():
        assert np.min(np.sum(fields["jab"], axis=(-2, -1))) > 50


@pytest.mark.parametrize("kind", [Case, GroupedCase, PlannedCase])
def test_every_generated_system_comes_back_equal_or_says_what_code_it_holds(kind, tmp_path):
    saved = 0
    for shape, formulas in [(k, False) for k in range(100, 112)] + [(k, True) for k in range(27)]:
        system = kind(shape, formulas=formulas).model().compile()
        try:
            loaded = again(system, tmp_path)
        except ValueError as error:
            assert "which is Python code" in str(error)
            continue
        assert_equal_systems(loaded, system)
        saved += 1
    assert saved > 20


@pytest.mark.filterwarnings("ignore:A flat network has channels")
@pytest.mark.parametrize("feature", list(Feature), ids=lambda feature: feature.name)
def test_each_feature_is_saved_or_refused(feature, tmp_path):
    case = Pairs(implied({feature}))
    system = case.model().compile(t0=case.time(0))
    if feature is Feature.OWN_RULE:
        with pytest.raises(ValueError, match="a contact rule of your own, which is Python code"):
            system.save(tmp_path / "own.system")
        assert not list(tmp_path.iterdir())
        return
    loaded = again(system, tmp_path)
    assert_equal_systems(loaded, system)
    if feature is not Feature.INFECTIVITY:
        ours, theirs = loaded.flatten(case.start()), system.flatten(case.start())
        time = 3.0 if case.is_dated else case.time(3.0)
        np.testing.assert_array_equal(ours.slope(ours.state, time), theirs.slope(ours.state, time))


def test_a_kernel_that_is_a_formula_keeps_its_keyword(tmp_path):
    contact = jg.SharedContact(jg.Kernel("exp(-r / width)", width=0.2, reach=0.5))
    model = jg.sir(jg.Grid((4, 3), "periodic"), 0.5, 0.25, contact=contact)
    start = jg.Counts({"S": 100, "I": np.arange(12).reshape(4, 3)})
    ours = again(model.compile(), tmp_path).with_params(width=0.1).flatten(start)
    theirs = model.with_params(width=0.1).compile().flatten(start)
    np.testing.assert_array_equal(ours.slope(ours.state, 0), theirs.slope(ours.state, 0))


def test_a_file_of_version_1_opens_as_the_system_that_its_model_compiles_to():
    """`with_everything().compile().save(...)` wrote it."""
    loaded = jg.System.load(pathlib.Path(__file__).parent / "version-1.system")
    start = jg.Counts({"S": 200, "I": [[5, 0], [0, 0]]})
    with pytest.warns(UserWarning, match="leaves out the transfer 'jab'"):
        ours, theirs = loaded.flatten(start), with_everything().compile().flatten(start)
    np.testing.assert_allclose(ours.slope(ours.state, 0), theirs.slope(ours.state, 0))
    assert loaded.transfers["jab"].at == (3.0,)


def test_a_function_of_time_is_refused_with_a_remedy(tmp_path):
    system = SIR.with_params(beta=jg.Varying(jnp.cos, 1.0)).compile()
    with pytest.raises(ValueError, match="a Varying, which is Python code. Write it as a formula"):
        system.save(tmp_path / "season.system")


def test_a_file_that_is_damaged_or_of_another_kind_is_refused(tmp_path):
    path = tmp_path / "sir.system"
    SIR.compile().save(path)
    whole = path.read_bytes()
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}

    def rewrite(old, new):
        with zipfile.ZipFile(path, "w") as archive:
            for name, data in members.items():
                archive.writestr(name, data.replace(old, new))

    for old, new, said in [
        (b'"Channel"', b'"Popen"', "is damaged: 'Popen'"),
        (b'"exposure"', b'"force"', "is damaged: a Channel has the fields"),
        (b'"format_version": 1', b'"format_version": 2', "upgrade jaxgrid"),
        (b"jaxgrid-system", b"jaxgrid-fit", "is not a saved system"),
    ]:
        rewrite(old, new)
        with pytest.raises(ValueError, match=said):
            jg.System.load(path)
    for data in (b"", b"S,I,R\n1,2,3\n", whole[: len(whole) // 2]):
        path.write_bytes(data)
        with pytest.raises(ValueError, match="is not a saved system of jaxgrid's, or is damaged"):
            jg.System.load(path)


def test_new_values_are_checked_and_one_that_needs_other_rows_is_refused():
    system = SIR.compile()
    network = system.with_params(beta=2.0).flatten(jg.Counts({"S": 50, "I": 50}))
    np.testing.assert_allclose(network.propensities(network.state, 0), [50, 12.5])
    with pytest.raises(ValueError, match="beta must be"):
        system.with_params(beta=-1)
    with pytest.raises(ValueError, match="needs other rows"):
        system.with_params(beta=jg.Switch("I > 5", "0"))


def at_each_town(engine, system, start):
    if engine == "flatten":
        network = system.flatten(start)
        return (network.state + network.slope(network.state, 0))[network.index["S"]]
    if engine == "solve":
        return jg.solve(system, start, [1.0]).fields["S"][0]
    if engine == "fluctuations":
        return [1000, jg.fluctuations(system, start, [1.0]).variance("S", [0, 1])[0]]
    return jg.simulate(system, start, [1.0], replicas=4, seed=0, method=engine).mean["S"][0]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Nothing uses the network's links")
@pytest.mark.parametrize("engine", ["flatten", "solve", "fluctuations", *METHODS], ids=str)
def test_without_the_rows_of_its_hops_nobody_migrates(engine):
    system = jg.si(TOWNS, 0.0, mu=0.1).compile()
    staying = system.with_channels([row for row in system.channels if not row.is_a_hop])
    start = jg.Counts({"S": [1000, 0]})
    assert 70 < at_each_town(engine, system, start)[1] < 120
    assert list(at_each_town(engine, staying, start)) == [1000, 0]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Nothing uses the network's links")
@pytest.mark.parametrize("engine", ["solve", jg.TauLeap(), jg.Exact()], ids=str)
def test_nor_does_anyone_with_varying_infectivity(engine):
    system = jg.varying_infectivity(TOWNS, 0.0, jg.Infectivity.constant(4.0), mu=0.1).compile()
    staying = system.with_channels([row for row in system.channels if not row.is_a_hop])
    start = jg.Counts({"S": [1000, 0]})
    assert 70 < at_each_town(engine, system, start)[1] < 120
    assert list(at_each_town(engine, staying, start)) == [1000, 0]


@pytest.mark.slow
def test_nor_does_an_individual_on_a_torus():
    system = jg.si(jg.Torus(2), 0.0, mu=0.1).compile()
    staying = system.with_channels([row for row in system.channels if not row.is_a_hop])
    start = jg.Counts({"S": [1000, 0]})
    assert at_each_town(jg.Exact(), system, start)[1] > 400
    assert list(at_each_town(jg.Exact(), staying, start)) == [1000, 0]
