"""The generated kernels on a CPU. Their laws are in test_generated.py and system/test_pairs.py."""

import os
import signal
import subprocess
import sys
import time

import jax
import numpy as np
import pytest
import scipy.stats
from generated import Case
from generated_groups import GroupedCase
from generated_plans import PlannedCase
from reference import assert_mean

import jaxgrid as jg
from jaxgrid.engines.kernels import clang, launch, source
from jaxgrid.engines.methods import prepare
from jaxgrid.engines.reference.leap.migration import jump_chances

slow, KERNEL = pytest.mark.slow, jg.Exact(backend="kernel")
MASK = np.array([[1, 1, 0], [1, 1, 1]])
SIR, START = jg.sir(jg.Grid((2, 3), mask=MASK), 0.5, 0.25, 0.05), jg.Counts({"S": 48, "I": 2})
MIXED = jg.sir(jg.WellMixed(), 0.5, 0.25)
TOWNS = jg.sir(jg.Network([[0, 1, 3], [2, 0, 0], [1, 1, 0]]), 0.5, 0.25, 0.01)


@pytest.mark.parametrize(
    "model, method",
    [
        (SIR, jg.TauLeap()),
        pytest.param(TOWNS, jg.TauLeap(), marks=slow),
        pytest.param(SIR, KERNEL, marks=slow),
        pytest.param(MIXED, KERNEL, marks=slow),
    ],
    ids=["grid", "network", "by site", "direct"],
)
def test_a_replica_depends_on_no_lanes_batch_threads_or_outputs(model, method):
    # Their own rates give the replicas their own steps and rounds.
    beta, mu = np.geomspace(0.2, 3, 70), np.geomspace(0.5, 0.001, 70)

    def final(ts, **options):
        options |= {"replicas": 70, "seed": 3, "method": method, "vary": {"beta": beta, "mu": mu}}
        return jg.simulate(model, START, ts, **options).totals["R"][:, -1]

    whole = final([8.0, 20.0])
    np.testing.assert_array_equal(final([4.0, 12.0, 20.0], batch_size=17, devices=1), whole)
    np.testing.assert_array_equal(final([20.0], batch_size=1), whole)

    def one(k, beta, mu):
        key, own = jax.random.fold_in(jax.random.key(3), k), model.with_params(beta=beta, mu=mu)
        return jg.sample(own, START, [20.0], key, method=method).totals["R"][0]

    twelve = (x[:12].reshape(4, 3) for x in (np.arange(70), beta, mu))
    np.testing.assert_array_equal(jax.jit(jax.vmap(jax.vmap(one)))(*twelve).ravel(), whole[:12])


def spread_out(name):
    """Models on enough sites to be dealt out to the lanes. Each leaves some lanes spare."""
    rng = np.random.default_rng(0)
    grid = jg.Grid((5, 11), mask=rng.random((5, 11)) < 0.9)
    if name == "grid":
        return jg.sir(grid, 0.5 + rng.random(grid.shape), 0.25, {"S": 0.002, "I": 0.05})
    if name == "kernel":
        torus = jg.Grid((3, 7), boundary="periodic")
        return jg.sir(torus, 0.9, 0.25, 0.01, jg.KernelContact("r < 0.4"))
    if name == "network":
        # The susceptible move in rounds, and the few infectious one by one.
        roads = jg.Network(rng.random((19, 19)) * (rng.random((19, 19)) < 0.3) * (1 - np.eye(19)))
        shares = rng.dirichlet(np.full(19, 0.2), 19)
        return jg.sir(roads, 0.6, 0.25, {"S": 0.3, "I": 0.01}, jg.Commuting(shares))
    events = {
        "death": jg.Transition("I", None, "harm * (1 + sin(t)) + total(I) / 1e5", noise="0.2"),
        "birth": jg.Birth("S", "births"),
    }
    params = {
        "harm": 0.1 * rng.random(grid.shape),
        "births": jg.Series([0.0, 9.0], rng.random((2, *grid.shape))),
    }
    model = jg.sir(grid, 0.1, 0.25, 0.01).extend(transitions=events, params=params)
    return model.stratify("age", ["a", "b", "c"], 2 + np.eye(3), [0.05, 0.02])


def assert_alone_as_in_a_batch(model, start, **options):
    options |= {"replicas": 16, "seed": 1, "keep_fields": True}
    batch = jg.simulate(model, start, [1.5, 12.0], **options)
    alone = jg.simulate(model, start, [1.5, 12.0], batch_size=1, **options)
    for key, field in batch.fields.items():
        np.testing.assert_array_equal(alone.fields[key], field, err_msg=key)


@pytest.mark.parametrize(
    "name, options",
    [
        ("grid", {}),
        pytest.param("grid", {"until": "R > 900"}, marks=slow),
        pytest.param("kernel", {}, marks=slow),
        pytest.param("network", {"vary": {"beta": np.linspace(0.3, 2, 16)}}, marks=slow),
        pytest.param("groups", {}, marks=slow),
        pytest.param("groups", {"method": jg.Euler(0.5)}, marks=slow),
    ],
)
def test_a_replica_is_the_same_with_its_sites_in_the_lanes(monkeypatch, name, options):
    teams, team_of = [], launch._parallelism
    monkeypatch.setattr(launch, "_parallelism", lambda *x: teams.append(team_of(*x)) or teams[-1])
    assert_alone_as_in_a_batch(spread_out(name), START, **options)
    assert {team.deals_sites for team in teams} == {False, True}


@slow
@pytest.mark.parametrize(
    "kind, shape", [(Case, 3), (Case, 16), (Case, 22), (GroupedCase, 22), (PlannedCase, 7)]
)
def test_so_is_a_generated_models(monkeypatch, kind, shape):
    monkeypatch.setattr(source, "FEWEST_DEALT_SITES", 2)
    case = kind(shape, formulas=True, people=1000)
    assert_alone_as_in_a_batch(case.model(), case.start())


@slow
def test_a_fault_at_one_dealt_site_fails_the_replica():
    limit = np.where(np.arange(20) == 18, 3.5, 1e3)
    model = jg.Model(jg.Grid(20), "X", {"in": jg.Birth("X", "a - X")}, {"a": limit})
    with pytest.raises(jg.SimulationError, match="'in' came out negative"):
        jg.simulate(model, jg.Counts({}), [50.0], replicas=1, seed=0, method=jg.Euler(0.01))
    model = jg.Model(jg.Grid(20), "X", {"in": jg.Birth("X", "a")}, {"a": 1e9 * (limit < 4)})
    with pytest.raises(jg.SimulationError, match="limit of 2,147,483,647"):
        jg.simulate(model, jg.Counts({}), [3.0], replicas=1, seed=0)


@pytest.mark.slow
@pytest.mark.runs("kernel leap")
def test_exits_drawn_from_a_table_are_those_drawn_term_by_term():
    """Wide lanes table the law where stages share a rate. The counts cross the table's end."""
    model = jg.Model(jg.WellMixed(), "AB", {"on": jg.Transition("A", "B", 0.1, stages=12)}, {})
    options = {"replicas": 64, "seed": 0, "method": jg.TauLeap(0.25)}
    start, ts = jg.Counts({"A": 90}), np.arange(5.0, 25.0)
    tabled = jg.simulate(model, start, ts, **options).totals["B"]
    plain = jg.simulate(model, start, ts, batch_size=1, **options).totals["B"]
    np.testing.assert_array_equal(tabled, plain)
    assert_mean(tabled[:, 5], 90 * scipy.stats.gamma.cdf(10, 12, scale=10 / 12))


@pytest.mark.slow
def test_new_numbers_outputs_and_draws_compile_nothing(compilations):
    def run(rate, dose, outputs, draws):
        model = MIXED.extend(
            ["V"],
            {"death": jg.Transition("I", None, f"{rate} * (1 + I / {100 * dose})")},
            transfers={"jab": jg.Transfer("S", "V", at=[1, 2], count=f"{dose} * 2")},
            outputs={"load": f"{rate} * I"},
        )
        start = jg.Draws({"S": np.full(draws, 990), "I": 1 + np.arange(draws)})
        return jg.simulate(model, start, np.linspace(0, 3, outputs), replicas=50, seed=0).totals

    run(0.02, 3, 5, 4)
    kernels = len(clang._loaded)
    with compilations() as seen:
        totals = run(0.5, 7, 700, 33)
    assert not seen and len(clang._loaded) == kernels
    np.testing.assert_array_equal(totals["I"][:, 0], 1 + np.arange(50) % 33)
    np.testing.assert_array_equal(totals["jab"][:, -1], 28)
    np.testing.assert_allclose(totals["load"], 0.5 * totals["I"])


@pytest.mark.parametrize("method", [jg.TauLeap, pytest.param(jg.Euler, marks=slow)])
def test_on_one_site_both_backends_draw_the_same_replicas(method):
    """They name their words alike, and differ only where a last bit turns a draw."""
    events = {
        "death": jg.Transition("I", None, "0.1 * (1 + sin(t))", noise="0.3"),
        "birth": jg.Birth("S", "births"),
    }
    model = MIXED.extend(transitions=events, params={"births": jg.Series([2.5, 7.2], [9, 1])})
    kernel, plain = (
        jg.simulate(model, START, [4.0, 10.0], replicas=200, seed=0, method=method(0.5, backend))
        for backend in ("kernel", "xla")
    )
    same = np.all([kernel.totals[key] == plain.totals[key] for key in model.keys], axis=(0, 2))
    assert same.mean() > 0.97


@pytest.mark.runs("kernel leap")
def test_no_name_of_a_user_enters_the_source(monkeypatch):
    texts, target = [], launch.target_on_a_cpu
    monkeypatch.setattr(launch, "target_on_a_cpu", lambda x: texts.append(x) or target(x))
    odd = '*/ zebra"\n#error'
    model = jg.Model(
        jg.WellMixed(), [odd], {odd + "s": jg.Transition(odd, None, odd + "r")}, {odd + "r": 1.0}
    )
    left = jg.simulate(model, jg.Counts({odd: 1000}), [1.0], replicas=64, seed=0).totals[odd]
    assert_mean(left[:, 0], 1000 / np.e)
    assert texts and not any("zebra" in text for text in texts)


@slow
@pytest.mark.runs("kernel direct")
def test_every_operation_of_a_formula_means_the_same_in_the_kernel():
    rates = {
        "expm1(K / 9) + log1p(K) + log(K) + sqrt(K) + exp(-K)": np.expm1(7 / 9)
        + np.log(56)
        + 7**0.5
        + np.exp(-7),
        "abs(sin(K) - 2) + cos(K) + tanh(K / 9) + floor(K / 2)": 5
        - np.sin(7)
        + np.cos(7)
        + np.tanh(7 / 9),
        "-K % 3 + K ** 0.5 + min(K, 2) + max(K, 9)": 13 + 7**0.5,
        "where(K > 7, 9, 1) + (K >= 7 and not K == 3) + 2 * (K < 1 or K != 2) + (K <= 6)": 4,
    }
    events = {f"*/ #{k}": jg.Birth("X", rate) for k, rate in enumerate(rates)}
    model = jg.Model(jg.WellMixed(), ("K", "X"), events, {})
    runs = jg.simulate(model, jg.Counts({"K": 7}), [1000.0], replicas=64, seed=0, method=KERNEL)
    for name, rate in zip(events, rates.values()):
        assert_mean(runs.totals[name][:, 0], 1000 * rate)


@slow
def test_the_kernel_reports_a_broken_rate_and_an_overflow():
    model = jg.Model(jg.WellMixed(), "X", {"in": jg.Birth("X", "a - X")}, {"a": 3.5})
    with pytest.raises(jg.SimulationError, match="'in' came out negative"):
        jg.simulate(model, jg.Counts({}), [1000.0], replicas=1, seed=0, method=KERNEL)
    with pytest.raises(jg.SimulationError, match="limit of 2,147,483,647"):
        full = jg.Counts({"X": 2**31 - 3})
        jg.simulate(model.with_params(a=3e9), full, [1000.0], replicas=1, seed=0, method=KERNEL)


def test_what_the_kernel_does_not_serve_is_refused_by_name_and_left_to_xla():
    model = SIR.with_params(beta=jg.Varying(lambda t: 0.5 + 0 * t, bound=1))
    with pytest.raises(ValueError, match="a Varying, as beta is"):
        prepare(jg.TauLeap(backend="kernel"), model, START, [1.0], 0.0)
    assert prepare(jg.TauLeap(), model, START, [1.0], 0.0)[0].backend == "xla"
    for method in (jg.Exact, jg.TauLeap, lambda backend: jg.Euler(1, backend)):
        with pytest.raises(ValueError, match="backend: 'cuda' is not one of"):
            method(backend="cuda")


@slow
def test_a_store_goes_on_with_the_backend_that_began_it(tmp_path):
    def run(replicas, store=None, **backend):
        method, ts = jg.TauLeap(**backend), [9.0]
        return jg.simulate(SIR, START, ts, replicas=replicas, seed=0, method=method, store=store)

    run(8, tmp_path / "xla", backend="xla")
    np.testing.assert_array_equal(
        run(20, tmp_path / "xla").totals["R"], run(20, backend="xla").totals["R"]
    )
    run(8, tmp_path / "kernel")
    with pytest.raises(ValueError, match="differs in method"):
        run(20, tmp_path / "kernel", backend="xla")


ENDLESS = """
import jaxgrid as jg
events = {"on": jg.Transition("A", "B", 1), "off": jg.Transition("B", "A", 1)}
call = jg.Model(jg.WellMixed(), "AB", events, {}), jg.Counts({"A": 1})
run = lambda end: jg.simulate(*call, [end], replicas=1, seed=0, method=jg.Exact())
run(1.0)
print("ready", flush=True)
try:
    run(4e9)
except KeyboardInterrupt:
    print(run(1.0).replicas)
"""


@slow
@pytest.mark.skipif(sys.platform == "win32", reason="It sends a signal.")
def test_ctrl_c_ends_a_kernel_and_the_next_run_is_sound():
    hears = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    with subprocess.Popen([sys.executable, "-c", hears + ENDLESS], stdout=subprocess.PIPE) as child:
        try:
            assert child.stdout.readline() == b"ready\n"
            time.sleep(1)
            child.send_signal(signal.SIGINT)
            assert child.communicate(timeout=20)[0] == b"1\n"  # the run would take minutes
        finally:
            child.kill()


ON_TWO_DEVICES = """
import re, jax, numpy as np, jaxgrid as jg
from jax.sharding import AxisType, NamedSharding, PartitionSpec as P
model, start = jg.sir(jg.WellMixed(), 0.5, 0.25), jg.Counts({"S": 95, "I": 5})
keys = jax.random.split(jax.random.key(0), 8)
explicit, auto = (jax.make_mesh((2,), ("r",), (x,)) for x in (AxisType.Explicit, AxisType.Auto))
on = lambda mesh: jax.device_put(keys, NamedSharding(mesh, P("r")))
for method in (jg.TauLeap(), jg.Exact()):
    many = jax.vmap(lambda key: jg.sample(model, start, [9.0], key, method=method).totals["R"])
    mapped = jax.shard_map(many, mesh=auto, in_specs=P("r"), out_specs=P("r"))
    for call, mesh in ((mapped, auto), (many, explicit), (many, auto)):
        compiled = jax.jit(call).lower(on(mesh)).compile()
        np.testing.assert_array_equal(compiled(on(mesh)), many(keys))
        launched = re.search(r'= \\(s32\\[(\\d+),.*custom_call_target="jaxgrid', compiled.as_text())
        assert launched[1] == "4", "each device should launch its own half"
"""


@slow
def test_sample_is_the_same_on_a_mesh_of_devices_and_each_runs_its_own_share():
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=2"}
    command = [sys.executable, "-c", ON_TWO_DEVICES]
    done = subprocess.run(command, env=os.environ | flags, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-2000:]


def test_jumps_have_the_variance_and_fourth_cumulant_of_the_walk():
    hops = np.linspace(0, 2.65, 54)
    p, cells = np.asarray(jump_chances(hops), float), np.arange(1, 4)[:, None]
    assert ((p >= 0) & (p <= 1)).all()
    np.testing.assert_allclose((cells**2 * p).sum(axis=0), hops, atol=1e-5)
    np.testing.assert_allclose((cells**4 * (p - 3 * p**2)).sum(axis=0), hops, atol=1e-4)
