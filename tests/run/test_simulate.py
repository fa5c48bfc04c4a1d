import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import corner_start

import jaxgrid as jg
from jaxgrid.run import ensemble as result
from jaxgrid.run import job, stretches

MODEL, TS = jg.sir(jg.Grid((3, 3)), 0.8, 0.25, 0.01), np.linspace(0, 10, 6)
# Counts this large turn a difference in a float's last bit into a different draw.
START = jg.Densities({"S": 0.99, "I": 0.01}, per_site=1e8)


def simulate(replicas=40, model=MODEL, start=START, **options):
    return jg.simulate(
        model, start, TS, replicas=replicas, **({"seed": 5, "keep_fields": True} | options)
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "model, start, method",
    [
        (MODEL, START, jg.TauLeap()),
        (jg.sir(jg.WellMixed(), 0.8, 0.25), START, jg.TauLeap()),
        (jg.sir(jg.WellMixed(), 0.8, 0.25), jg.Counts({"S": 990, "I": 10}), jg.Exact()),
        (MODEL, jg.Counts({"S": 99, "I": 1}), jg.Exact()),
    ],
)
def test_a_replica_depends_on_the_seed_and_its_number_alone(model, start, method):
    options = {"model": model, "start": start, "method": method}
    runs = simulate(300, **options)
    for replicas, batch_size in ((1, None), (60, 1), (100, 37)):
        part = simulate(replicas, batch_size=batch_size, **options)
        np.testing.assert_array_equal(part.fields["I"], runs.fields["I"][:replicas])
    assert not np.array_equal(
        simulate(300, seed=5 + 2**32, **options).fields["I"], runs.fields["I"]
    )


@pytest.mark.slow
def test_replicas_too_large_to_share_a_batch_have_the_same_moments(monkeypatch):
    model, start = jg.sir(jg.Grid((12, 12)), 0.5, 0.25), jg.Counts({"S": 90, "I": 10})
    monkeypatch.setattr(stretches, "MOST_NUMBERS_IN_LANES", 0)
    runs = jg.simulate(model, start, [1, 2], replicas=9, seed=0, keep_fields=True)
    for key, fields in runs.fields.items():
        np.testing.assert_allclose(runs.mean[key], fields.mean(axis=0), rtol=1e-12)
        np.testing.assert_allclose(runs.var[key], fields.var(axis=0, ddof=1), atol=1e-9)


def test_mean_variance_totals_and_observed_agree_with_the_fields():
    runs = simulate(
        101, batch_size=13, observe=lambda f: {"row": f["I"][0], "any": jnp.any(f["R"] > 0)}
    )
    for key, fields in runs.fields.items():
        np.testing.assert_allclose(runs.mean[key], fields.mean(axis=0), rtol=1e-9)
        np.testing.assert_allclose(runs.var[key], fields.var(axis=0, ddof=1), rtol=1e-5)
        np.testing.assert_array_equal(runs.totals[key], fields.sum(axis=(2, 3)))
    np.testing.assert_array_equal(runs.observed["row"], runs.fields["I"][:, :, 0])
    assert runs.observed["any"].tolist() == [[False] + [True] * 5] * 101


@pytest.mark.slow
def test_vary_gives_each_replica_its_own_value():
    betas = np.linspace(0, 3, 40)
    runs = simulate(vary={"beta": betas, "mu.I": np.full(40, 0.01)}, batch_size=16)
    assert runs.final_size()[0] == 0 and (np.diff(runs.final_size()) > 0).all()
    np.testing.assert_array_equal(runs.varied["beta"], betas)


@pytest.mark.slow
@pytest.mark.parametrize("method", [jg.TauLeap(), jg.Exact()], ids=str)
def test_new_values_seeds_and_sizes_compile_nothing(method, compilations):
    def run(beta, people, replicas, seed):
        model = jg.sir(jg.Grid((3, 3)), beta, 0.25, beta / 50, jg.KernelContact(lambda r: r < 0.5))
        start = jg.Counts(corner_start((3, 3), people))
        return jg.simulate(model, start, TS * beta, replicas=replicas, seed=seed, method=method)

    with compilations() as first:
        run(0.5, 100, 40, 0)
    with compilations() as later:
        run(3.0, 200, 75, 1)
    assert first and not later


@pytest.mark.slow
def test_a_device_out_of_memory_gets_smaller_batches(monkeypatch):
    expected, real, refused = simulate(), job.InStretches.call, []

    def cramped(*arguments):
        if arguments[3].capacity > 20:
            refused.append(arguments[3])
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return real(*arguments)

    monkeypatch.setattr(job.InStretches, "call", cramped)
    runs = simulate(batch_size=40)
    assert refused
    np.testing.assert_array_equal(runs.fields["I"], expected.fields["I"])
    np.testing.assert_allclose(runs.var["I"], expected.var["I"], rtol=1e-5)


@pytest.mark.slow
def test_an_accelerator_runs_a_batch_abreast_sized_by_its_memory(monkeypatch):
    class Accelerator:
        platform = "gpu"

        def memory_stats(self):
            return {"bytes_limit": 2**20}

    expected, layouts, layout = simulate(), [], job.Job._shape
    monkeypatch.setattr(
        job.Job,
        "_shape",
        lambda self, *_: layouts.append(layout(self, Accelerator())) or layouts[-1],
    )
    np.testing.assert_array_equal(simulate().fields["I"], expected.fields["I"])
    lanes, capacity = layouts[-1]
    assert 1 < lanes == capacity < 40


def test_large_totals_are_packed_without_loss(monkeypatch):
    model, start = jg.sir(jg.WellMixed(), 0.8, 0.25), jg.Counts({"S": 10**6, "I": 1})
    options = {
        "model": model,
        "start": start,
        "vary": {"beta": np.linspace(0, 3, 40)},
        "batch_size": 8,
    }
    expected = simulate(**options)
    monkeypatch.setattr(result, "PACKED", 0)
    np.testing.assert_array_equal(simulate(**options).totals["R"], expected.totals["R"])


@pytest.mark.slow
def test_four_devices_give_the_same_replicas(tmp_path):
    script = (
        "import sys, jax, numpy as np, jaxgrid as jg\n"
        "assert jax.device_count() == 4\n"
        "model = jg.sir(jg.Grid(3), 0.8, 0.25, 0.01)\n"
        "start = jg.Counts({'S': 99, 'I': 1})\n"
        "runs = jg.simulate(model, start, np.linspace(0, 10, 6), replicas=40, seed=5, batch_size=3,"
        " method=jg.Exact())\n"
        "np.savez(sys.argv[1], totals=runs.totals['I'], var=runs.var['I'])\n"
    )
    flags = os.environ | {"XLA_FLAGS": "--xla_force_host_platform_device_count=4"}
    subprocess.run([sys.executable, "-c", script, tmp_path / "four.npz"], env=flags, check=True)
    four, one = (
        np.load(tmp_path / "four.npz"),
        simulate(
            40,
            jg.sir(jg.Grid(3), 0.8, 0.25, 0.01),
            jg.Counts({"S": 99, "I": 1}),
            method=jg.Exact(),
            devices=jax.devices()[:1],
        ),
    )
    np.testing.assert_array_equal(four["totals"], one.totals["I"])
    np.testing.assert_allclose(four["var"], one.var["I"], rtol=1e-5)


@pytest.mark.slow
def test_the_usual_questions(capsys):
    grid = jg.Grid(3, mask=[True, False, True])
    start = jg.Counts({"S": [99, 0, 100], "I": [1, 0, 0]})
    runs = jg.simulate(
        jg.sir(grid, 1.0, 0.25),
        start,
        np.arange(0, 99.0),
        replicas=400,
        seed=0,
        keep_fields=True,
        progress=True,
    )
    ill = runs.totals["I"]
    np.testing.assert_array_equal(runs.attack_rate(), (199 - runs.totals["S"][:, -1]) / 200)
    np.testing.assert_array_equal(runs.peak_size(), ill.max(axis=1))
    np.testing.assert_array_equal(runs.peak_time(), ill.argmax(axis=1))
    np.testing.assert_array_equal(runs.quantiles("I", [0.5])[0], np.median(ill, axis=0))
    np.testing.assert_array_equal(runs.arrival_time(), [[0, np.nan, np.nan]] * 400)
    assert runs.extinction_probability() == pytest.approx(0.25, abs=0.07)
    assert runs.to_dataframe().loc[(7, 3.0), "I"] == ill[7, 3]
    assert runs.to_xarray()["I"].sel(time=3.0, replica=7).sum() == runs.to_xarray()["I_total"][7, 3]
    assert "400 replicas" in repr(runs) and "peak time" in runs._repr_html_()
    assert "400/400" in capsys.readouterr().err


@pytest.mark.slow
def test_one_program_serves_xlas_leap_in_batches_of_any_size(compilations):
    """Programs of different shapes round differently, which would change a rare replica."""
    call = jg.sir(jg.WellMixed(), 0.5, 0.25), jg.Counts({"S": 990, "I": 10}), [7.0, 9.0, 30.0]
    options = {"seed": 0, "method": jg.TauLeap(backend="xla")}
    many = jg.simulate(*call, replicas=300, **options)
    with compilations() as seen:
        few = jg.simulate(*call, replicas=3, batch_size=1, **options)
    assert not seen
    np.testing.assert_array_equal(few.totals["R"], many.totals["R"][:3])


def test_vary_warns_when_it_replaces_a_schedule():
    model = jg.sir(jg.WellMixed(), jg.Schedule([0, 5], [0.8, 0.1]), 0.25)
    with pytest.warns(UserWarning, match=r"vary\['beta'\] replaces the whole Schedule"):
        simulate(2, model, vary={"beta": [0.1, 0.2]}, method=jg.Euler(1))
