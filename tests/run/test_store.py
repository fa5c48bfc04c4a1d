import pathlib
import shutil
import signal
import subprocess
import sys
import time

import cloudpickle
import distributed
import filelock
import numpy as np
import pytest
import xarray as xr
import zarr

import jaxgrid as jg
from jaxgrid.run.job import Job
from jaxgrid.run.store import writing as store

SETUP = """
import numpy as np, jaxgrid as jg
network = jg.Network([[0, 1, 0], [1, 0, 2], [0, 1, 0]], names=["Köln", "a/b", "=1+1"])
call = dict(
    model=jg.sir(network, 0.8, 0.25, 0.1),
    start=jg.Counts({"S": 200, "I": [5, 0, 0]}),
    ts=np.linspace(0, 20, 5),
    seed=7,
    method=jg.Exact(),
    keep_fields=True,
    batch_size=10,
)
"""
NETWORK = jg.Network([[0, 1, 0], [1, 0, 2], [0, 1, 0]], names=["Köln", "a/b", "=1+1"])
CALL = {
    "model": jg.sir(NETWORK, 0.8, 0.25, 0.1),
    "start": jg.Counts({"S": 200, "I": [5, 0, 0]}),
    "ts": np.linspace(0, 20, 5),
    "seed": 7,
    "method": jg.Exact(),
    "keep_fields": True,
    "batch_size": 10,
}


def simulate(replicas, **changes):
    return jg.simulate(replicas=replicas, **(CALL | changes))


def assert_same(runs, **changes):
    expected = simulate(runs.replicas, batch_size=None, **changes)
    for key in expected.totals:
        np.testing.assert_array_equal(runs.totals[key], expected.totals[key])
        np.testing.assert_array_equal(runs.fields[key], expected.fields[key])
        np.testing.assert_allclose(runs.mean[key], expected.mean[key], rtol=1e-5, atol=1e-5)
        np.testing.assert_allclose(runs.var[key], expected.var[key], rtol=1e-4, atol=1e-5)


def snapshot(path):
    return {file: file.read_bytes() for file in path.rglob("*") if file.is_file()}


@pytest.mark.slow
def test_a_store_resumes_extends_and_opens_in_xarray(tmp_path):
    betas = np.linspace(0.5, 1, 64)
    extra = {"observe": lambda fields: fields["I"][:2], "store": tmp_path}
    simulate(25, vary={"beta": betas[:25]}, **extra)
    runs = simulate(64, vary={"beta": betas}, **extra)
    assert_same(runs, vary={"beta": betas})
    before = snapshot(tmp_path)
    assert simulate(64, vary={"beta": betas}, **extra).complete
    with pytest.raises(ValueError, match="differs in vary"):
        simulate(64, vary={"beta": betas[::-1]}, **extra)
    assert snapshot(tmp_path) == before

    dataset = xr.open_zarr(tmp_path)
    assert dataset["I"].dims == ("replica", "time", "site")
    np.testing.assert_array_equal(dataset["I"].sel(site="Köln"), runs.observed[:, :, 0])
    assert (dataset.attrs["seed"], dataset.attrs["format_version"]) == (7, 2)
    assert jg.load(tmp_path).to_xarray()["I_mean"].sel(site="a/b").shape == (5,)


@pytest.mark.parametrize(
    "change, named",
    [
        ({"seed": 8}, "seed"),
        ({"model": CALL["model"].with_params(beta=0.81)}, "model"),
        ({"start": jg.Counts({"S": 200, "I": [0, 5, 0]})}, "start"),
        ({"method": jg.TauLeap()}, "method"),
        ({"keep_fields": False}, "keep_fields"),
        ({"replicas": 3}, "more than the 3"),
    ],
)
def test_another_run_is_refused_and_the_store_left_untouched(tmp_path, change, named):
    simulate(10, store=tmp_path)
    before = snapshot(tmp_path)
    with pytest.raises(ValueError, match=named):
        simulate(**({"replicas": 20, "store": tmp_path} | change))
    assert snapshot(tmp_path) == before


def test_functions_are_compared_by_what_they_compute(tmp_path):
    def season(height):
        return jg.sir(jg.WellMixed(), jg.Varying(lambda t: height / (1 + t), 1.0), 0.1)

    options = {"start": jg.Counts({"S": 9, "I": 1}), "store": tmp_path}
    simulate(2, model=season(0.5), **options)
    assert simulate(2, model=season(0.5), **options).replicas == 2
    with pytest.raises(ValueError, match="differs in model"):
        simulate(2, model=season(0.6), **options)


def test_a_folder_that_is_no_store_and_a_second_writer_are_refused(tmp_path):
    (tmp_path / "thesis.txt").write_text("mine")
    with pytest.raises(ValueError, match="not a jaxgrid store"):
        simulate(10, store=tmp_path)
    assert [file.name for file in tmp_path.iterdir()] == ["thesis.txt"]
    simulate(10, store=tmp_path / "runs")
    with (
        filelock.FileLock(tmp_path / "runs" / ".lock"),
        pytest.raises(ValueError, match="another run"),
    ):
        simulate(20, store=tmp_path / "runs")


def test_odd_keys_stay_inside_the_store(tmp_path):
    names = ("../up", "run", "x", "X")
    model = jg.Model(jg.WellMixed(), names, {}, {})
    runs = simulate(
        2, model=model, start=jg.Counts(dict(zip(names, range(4)))), store=tmp_path / "runs"
    )
    assert [int(runs.fields[name][0, 0]) for name in names] == [0, 1, 2, 3]
    assert [file.name for file in tmp_path.iterdir()] == ["runs"]


@pytest.mark.parametrize(
    "failure", [OSError("No space left on device"), KeyboardInterrupt()], ids=repr
)
@pytest.mark.parametrize("after", [0, 3, 14, 18, 23])
def test_a_failed_write_loses_no_finished_batch_and_shows_no_other(
    tmp_path, monkeypatch, failure, after
):
    write, calls = zarr.Array.__setitem__, iter(range(10**6))

    def failing(array, where, values):
        if next(calls) >= after:
            raise failure
        write(array, where, values)

    with monkeypatch.context() as patch, pytest.raises(type(failure)):
        patch.setattr(store, "PATIENCE", 0)
        patch.setattr(zarr.Array, "__setitem__", failing)
        simulate(50, store=tmp_path)
    if after >= 13:  # two coordinates, then ten records and the moments for each batch
        partial = jg.load(tmp_path)
        assert "10 of 50 replicas, unfinished" in repr(partial)
        assert xr.open_zarr(tmp_path).sizes["replica"] == 10
        assert_same(partial)
    assert_same(simulate(50, store=tmp_path))


def finished(path):
    try:
        return jg.load(path).replicas
    except (FileNotFoundError, ValueError):
        return 0


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_unbroken_result(tmp_path):
    script = SETUP + "import sys, jaxgrid.run.store.writing as s; s.PATIENCE = 0\n"
    script += "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
    script += "jg.simulate(replicas=10**6, store=sys.argv[1], **call)"
    done = 0
    for sign, delay in ((signal.SIGKILL, 0.013), (signal.SIGINT, 0.05), (signal.SIGKILL, 0.121)):
        with subprocess.Popen(
            [sys.executable, "-c", script, tmp_path], stderr=subprocess.DEVNULL
        ) as run:
            try:
                while finished(tmp_path) <= done and run.poll() is None:
                    time.sleep(0.1)
                time.sleep(delay)
                run.send_signal(sign)
                run.wait(60)
            finally:
                run.kill()
        assert finished(tmp_path) > done
        done = finished(tmp_path)
        assert_same(jg.load(tmp_path))
    assert_same(simulate(done + 25, store=tmp_path))


@pytest.mark.slow
def test_a_cluster_gives_the_same_replicas_when_a_worker_is_killed(tmp_path, monkeypatch):
    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster,
        distributed.Client(cluster) as client,
    ):
        import psutil

        processes = [psutil.Process(w.pid) for w in cluster.workers.values()]
        sockets = [
            c
            for p in (psutil.Process(), *processes)
            for c in p.net_connections()
            if c.status == "LISTEN"
        ]
        assert {connection.laddr.ip for connection in sockets} == {"127.0.0.1"}
        add = store.Store.add

        def add_and_kill(self, batch):
            if batch.first == 30:
                processes[0].kill()
            add(self, batch)

        monkeypatch.setattr(store.Store, "add", add_and_kill)
        assert_same(simulate(300, client=client, store=tmp_path))
        assert not processes[0].is_running() or processes[0].status() == "zombie"


def test_a_job_that_has_run_can_be_passed_to_another_worker(monkeypatch):
    run = Job.run

    def run_a_copy(job, *arguments):
        run(job, *arguments)
        return run(cloudpickle.loads(cloudpickle.dumps(job)), *arguments)

    monkeypatch.setattr(Job, "run", run_a_copy)
    copied = simulate(10)
    monkeypatch.undo()
    assert_same(copied)


def test_a_version_1_store_opens(tmp_path):
    ill = [[5, 19], [5, 28], [5, 26]]
    path = shutil.copytree(pathlib.Path(__file__).parent / "store-v1.zarr", tmp_path / "old")
    runs = jg.load(path)
    assert (runs.replicas, runs.ts.tolist(), runs.layout.space.names) == (
        3,
        [0, 5],
        ("north", "south"),
    )
    assert runs.totals["I"].tolist() == ill
    np.testing.assert_array_equal(np.sum(runs.fields["I"], axis=2), ill)
    np.testing.assert_allclose(runs.mean["I"].sum(axis=1), np.mean(ill, axis=0), rtol=1e-6)
    np.testing.assert_allclose(
        runs.var["I"], np.var(np.asarray(runs.fields["I"]), axis=0, ddof=1), rtol=1e-5
    )


@pytest.mark.slow
def test_a_store_of_an_earlier_stream_answers_its_call_and_is_extended(tmp_path):
    path = shutil.copytree(pathlib.Path(__file__).parent / "store-v1.zarr", tmp_path / "old")
    model = jg.sir(jg.Network([[0, 1], [1, 0]], names=["north", "south"]), 0.8, 0.25, 0.1)
    call = {"model": model, "start": jg.Counts({"S": 50, "I": [5, 0]}), "ts": [0, 5], "seed": 0}
    ill = [[5, 19], [5, 28], [5, 26]]
    assert simulate(3, store=path, **call).totals["I"].tolist() == ill
    with pytest.warns(UserWarning, match="seeds give other replicas"):
        assert simulate(4, store=path, **call).totals["I"].tolist()[:3] == ill


def test_a_store_gives_back_its_model_which_resumes_it(tmp_path):
    simulate(3, store=tmp_path)
    model = jg.load(tmp_path).model
    assert model.space.names == ("Köln", "a/b", "=1+1") and model.params["beta"] == 0.8
    assert_same(simulate(10, model=model, store=tmp_path))


def test_a_store_of_a_system_gives_that_back(tmp_path):
    simulate(3, model=CALL["model"].compile(), store=tmp_path)
    system = jg.load(tmp_path).model
    assert isinstance(system, jg.System)
    assert_same(simulate(10, model=system, store=tmp_path))
    with pytest.raises(ValueError, match="differs in model"):
        simulate(10, model=system.with_params(beta=0.7), store=tmp_path)


@pytest.mark.slow
def test_a_model_with_dates_and_groups_comes_back_and_one_with_code_does_not(tmp_path):
    beta = jg.Schedule(["2020-03-01", "2020-03-04"], [0.5, 0.1])
    model = jg.sir(jg.WellMixed(), beta, 0.25).stratify("age", ["a", "b"], [[2, 1], [1, 2]])
    call = {"start": jg.Counts({"S": 99, "I": 1}), "ts": ["2020-03-09"], "t0": "2020-03-01"}
    runs = simulate(2, model=model, store=tmp_path / "dated", **call)
    assert simulate(3, model=runs.model, store=tmp_path / "dated", **call).replicas == 3

    coded = jg.sir(jg.Grid(2), 0.5, 0.25, contact=jg.KernelContact(lambda r: 1 - r))
    assert simulate(2, model=coded, store=tmp_path / "coded", **call).model is None


def test_the_order_of_the_events_is_part_of_a_run_and_their_labels_are_not(tmp_path):
    model = CALL["model"]
    simulate(2, store=tmp_path)
    assert simulate(2, model=model.extend(labels={"I": "ill"}), store=tmp_path).complete
    backwards = dict(reversed(model.transitions.items()))
    with pytest.raises(ValueError, match="differs in model"):
        simulate(2, model=jg.Model(NETWORK, "SIR", backwards, model.params), store=tmp_path)


def test_a_version_2_store_opens_with_its_model():
    """It is `simulate(3, store=...)` of this file, by the first version with that format."""
    runs = jg.load(pathlib.Path(__file__).parent / "store-v2.zarr")
    np.testing.assert_array_equal(np.sum(runs.fields["I"], axis=2), runs.totals["I"])
    assert runs.totals["I"][:, 0].tolist() == [5, 5, 5]
    assert runs.model.compile().channels == CALL["model"].compile().channels
