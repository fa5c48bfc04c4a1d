"""Stores that have lost files, changed hands, or were written by the first release."""

import dataclasses
import os
import pathlib
import shutil

import filelock
import numpy as np
import pytest
import xarray as xr

import jaxgrid as jg
from jaxgrid.engines.driver import STREAM_VERSION
from jaxgrid.run import job
from jaxgrid.run.store import writing

CALL = {
    "model": jg.sis(jg.Grid(2), jg.Schedule([0, 2], [0.9, 0.6]), 0.25, 0.1),
    "start": jg.Counts({"S": 50, "I": [5, 0]}),
    "ts": [0, 5],
    "seed": 3,
}


@pytest.fixture
def simulate(tmp_path, monkeypatch):
    monkeypatch.setattr(writing, "CHUNK_BYTES", 128)  # 8 replicas of a total

    def run(**changes):
        options = {"replicas": 20, "store": tmp_path, "keep_fields": True, "method": jg.Euler(1)}
        return jg.simulate(
            **(CALL | options | {"vary": {"alpha": np.linspace(0.1, 1, 20)}} | changes)
        )

    return run


def everything(runs):
    dataset = runs.to_xarray()
    return {name: np.asarray(dataset[name]).tolist() for name in dataset.variables}


def flip(file):
    data = bytearray(file.read_bytes())
    data[-6] ^= 1
    file.write_bytes(data)


def truncate(file):
    file.write_bytes(file.read_bytes()[:-5])


@pytest.mark.parametrize(
    "name, harm",
    [
        ("I_total/c/1/0", os.remove),
        ("I_total/c/2/0", truncate),
        ("I/c/0/0/0", flip),
        ("recovery_total", shutil.rmtree),
        ("S/zarr.json", truncate),
        ("vary_alpha/c/0", os.remove),
        ("time/c/0", os.remove),
        ("run/zarr.json", os.remove),
        ("run/moments_a/c/0/0/0/0", truncate),
        ("run/moments_a", shutil.rmtree),
        ("zarr.json", truncate),
    ],
)
def test_damage_is_named_and_repeating_the_call_mends_it(simulate, tmp_path, name, harm):
    whole = everything(simulate())
    harm(tmp_path / name)
    with pytest.raises(ValueError, match="damaged") as error:
        everything(jg.load(tmp_path))
    assert str(tmp_path / name) in str(error.value)
    assert everything(simulate()) == whole == everything(jg.load(tmp_path))


def test_only_the_lost_replicas_are_run_again_and_an_interrupted_mend_shows(
    simulate, tmp_path, monkeypatch
):
    whole, asked, run = everything(simulate()), [], job.Job.run

    def twice(self, first, count, *rest):
        asked.extend(range(first, first + count))
        if first == 12 and asked.count(12) == 1:
            raise KeyboardInterrupt
        return run(self, first, count, *rest)

    (tmp_path / "I_total/c/1/0").unlink()
    with pytest.raises(ValueError, match="I_total.c.1.0 is missing"):
        jg.load(tmp_path)
    monkeypatch.setattr(job.Job, "run", twice)
    with pytest.raises(KeyboardInterrupt):
        simulate(batch_size=4, devices=1)
    with pytest.raises(ValueError, match="partly mended"):
        jg.load(tmp_path)
    assert everything(simulate()) == whole
    assert asked == [*range(8, 16), *range(12, 16)]


def test_a_result_does_not_read_another_runs_numbers(simulate, tmp_path):
    runs = simulate()
    (tmp_path / "S_total/c/0/0").unlink()
    with pytest.raises(ValueError, match="S_total.c.0.0 is missing"):
        runs.totals["S"]
    shutil.rmtree(tmp_path)
    with pytest.raises(ValueError, match="has been deleted"):
        runs.final_size()
    simulate(seed=4)
    with pytest.raises(ValueError, match="now holds another run"):
        runs.final_size()


def test_a_finished_call_writes_nothing_and_litter_is_no_obstacle(simulate, tmp_path, monkeypatch):
    (tmp_path / ".DS_Store").write_bytes(b"\0")
    whole = everything(simulate())

    def read_only(*_, **__):
        raise OSError(30, "Read-only file system")

    for owner, name in ((filelock.FileLock, "acquire"), (os, "replace"), (pathlib.Path, "mkdir")):
        monkeypatch.setattr(owner, name, read_only)
    assert everything(simulate()) == whole


def test_a_file_that_a_reader_holds_open_is_replaced_later(simulate, monkeypatch):
    replace, refused = os.replace, set()

    def as_on_windows(source, target):
        if target not in refused:
            refused.add(target)
            raise PermissionError(13, "Access is denied")
        replace(source, target)

    expected = simulate(store=None)
    monkeypatch.setattr(os, "replace", as_on_windows)
    np.testing.assert_array_equal(simulate().fields["I"], expected.fields["I"])
    assert len(refused) > 10


def test_a_stored_run_restarts(simulate):
    draws = simulate().state(5.0)
    assert draws.per_site == 52.5
    np.testing.assert_array_equal(draws.counts["I"], simulate(store=None).fields["I"][:, 1])


@pytest.mark.slow
def test_an_unfinished_store_of_the_first_release_opens_and_is_finished(tmp_path):
    """Commit 41e6043 wrote 4 of these 6 replicas, and printed `ill`."""
    ill = [[5, 56], [5, 20], [5, 18], [5, 16]]
    path = shutil.copytree(pathlib.Path(__file__).parent / "store-41e6043.zarr", tmp_path / "old")
    old, alphas = jg.load(path), np.linspace(0.1, 0.6, 6)
    assert (old.replicas, old.requested, old.totals["I"].tolist()) == (4, 6, ill)
    with pytest.warns(UserWarning, match="first 4 are kept"):
        runs = jg.simulate(**CALL, replicas=6, vary={"alpha": alphas}, store=path)
    on_xla = CALL | {"method": dataclasses.replace(CALL.get("method", jg.TauLeap()), backend="xla")}
    fresh = jg.simulate(**on_xla, replicas=6, vary={"alpha": alphas})
    assert runs.totals["I"].tolist() == ill + fresh.totals["I"][4:].tolist()
    assert [(s["replicas"], s["stream_version"]) for s in runs.streams] == [
        (range(4), 2),
        (range(4, 6), STREAM_VERSION),
    ]
    np.testing.assert_allclose(runs.mean["I"].sum(axis=1), runs.totals["I"].mean(axis=0), rtol=1e-6)
    assert old.totals["I"].tolist() == ill and xr.open_zarr(path).sizes["replica"] == 6

    truncate(path / "I_total/c/0/0")
    with pytest.raises(ValueError, match="I_total.c.0.0 is cut short"):
        jg.load(path)
    with pytest.warns(UserWarning, match="All are being replaced"):
        runs = jg.simulate(**CALL, replicas=6, vary={"alpha": alphas}, store=path)
    np.testing.assert_array_equal(runs.totals["I"], fresh.totals["I"])
