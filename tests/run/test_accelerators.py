"""How an ensemble's calls are arranged on an accelerator, rehearsed on the CPU."""

import types

import numpy as np
import pytest

import jaxgrid as jg
from jaxgrid.core import resources
from jaxgrid.core.compiler import as_on_an_accelerator
from jaxgrid.run import stretches
from jaxgrid.run.executor import Threads

#: JAX takes three quarters of the 81,559 MiB that nvidia-smi shows for it.
H100 = types.SimpleNamespace(
    platform="gpu", memory_stats=lambda: {"bytes_limit": int(0.75 * 81_559 * 2**20)}
)
MULTIPROCESSORS = 132
AGES = jg.sir(jg.Grid(3), 0.8, 0.25, 0.01).stratify("age", ["young", "old"], [[2, 1], [1, 2]])


def simulate(method, **options):
    start = jg.Counts({"S": 9000, "I": 20})
    return jg.simulate(AGES, start, np.arange(35.0), replicas=9, seed=0, method=method, **options)


def assert_totals_and_moments_are_those_of_the_fields(runs):
    for key, fields in runs.fields.items():
        np.testing.assert_array_equal(runs.totals[key], fields.sum(axis=(2, 3)))
        np.testing.assert_array_equal(runs.to_xarray()[f"{key}_by_group"], fields.sum(axis=2))
        np.testing.assert_allclose(runs.mean[key], fields.mean(axis=0), rtol=1e-6)
        np.testing.assert_allclose(runs.var[key], fields.var(axis=0, ddof=1), rtol=1e-4, atol=1e-3)


@pytest.mark.slow
def test_a_whole_run_is_one_call_and_shorter_stretches_give_the_same(monkeypatch):
    calls, stretch = [], stretches._stretch
    monkeypatch.setattr(stretches, "_stretch", lambda *x: calls.append(x[2]) or stretch(*x))
    with as_on_an_accelerator():
        whole = simulate(jg.TauLeap(), keep_fields=True, devices=1)
        (strides,) = calls
        assert strides.chunk == strides.stretch >= 35

        monkeypatch.setattr(stretches, "DEVICE_CHUNK_NUMBERS", 1200)
        monkeypatch.setattr(stretches, "DEVICE_STRETCH_NUMBERS", 8000)
        in_parts = simulate(jg.TauLeap(), keep_fields=True, devices=1)
    assert 1 < calls[-1].chunk < calls[-1].stretch < 35
    np.testing.assert_array_equal(in_parts.fields["I"], whole.fields["I"])
    assert_totals_and_moments_are_those_of_the_fields(whole)
    assert_totals_and_moments_are_those_of_the_fields(in_parts)


@pytest.mark.slow
def test_xlas_totals_are_turned_on_the_device_and_back():
    with as_on_an_accelerator():
        runs = simulate(jg.Euler(1.0, "xla"), keep_fields=True, batch_size=4)
    assert_totals_and_moments_are_those_of_the_fields(runs)


def test_batches_that_several_threads_take_in_are_whole(monkeypatch):
    monkeypatch.setattr(resources, "BYTES_A_THREAD", 1)
    runs = simulate(jg.TauLeap(), keep_fields=True, batch_size=4)
    assert_totals_and_moments_are_those_of_the_fields(runs)


@pytest.mark.parametrize("side, outputs", [(64, 365), (128, 365), (256, 60)])
def test_a_kernels_batch_fills_a_large_gpu_however_many_the_outputs(monkeypatch, side, outputs):
    class Planned(Exception):
        """Carries the job, which is then not run."""

    def planned(_, job):
        raise Planned(job)

    monkeypatch.setattr(Threads, "shared", planned)
    model = jg.sir(jg.Grid((side, side)), 0.5, 0.25, 1e-5)
    with pytest.raises(Planned) as raised:
        jg.simulate(model, jg.Counts({"S": 99, "I": 1}), range(outputs), replicas=10_000, seed=0)
    (job,) = raised.value.args
    assert job.suggested_size(1, H100) >= 4 * MULTIPROCESSORS


@pytest.mark.slow
@pytest.mark.parametrize("people", [8191, 8192, 2**28 + 1, 2**30])
def test_totals_come_home_whole_in_however_few_bytes(people):
    """Four sites, so that the totals lie on either side of 16 bits, and past 32."""
    model = jg.Model(jg.Grid(4), "X", {}, {})
    with as_on_an_accelerator():
        runs = jg.simulate(model, jg.Counts({"X": people}), [1.0], replicas=3, seed=0)
    assert runs.totals["X"].dtype == np.int64
    assert (runs.totals["X"] == 4 * people).all()
