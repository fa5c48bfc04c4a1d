"""Limits that SLURM, containers and the shell put on a job, and the programs that it keeps."""

import subprocess
import sys

import jax
import pytest

import jaxgrid as jg
from jaxgrid.core import programs, resources

VERSIONS = {
    2: (
        "0::/slurm/job/step",
        {
            "slurm/job/memory.max": "300000000",
            "slurm/job/memory.current": "250000000",
            "slurm/job/memory.stat": "anon 5\ninactive_file 50000000",
            "slurm/job/step/memory.max": "max",
            "slurm/job/cpu.max": "50000 100000",
            "slurm/job/step/cpu.max": "max 100000",
        },
    ),
    # In a container the group's own folder is mounted as the root.
    1: (
        "4:memory:/docker/abc\n3:cpu,cpuacct:/docker/abc",
        {
            "memory/memory.limit_in_bytes": "300000000",
            "memory/memory.usage_in_bytes": "200000000",
            "cpu/cpu.cfs_quota_us": "100000",
            "cpu/cpu.cfs_period_us": "100000",
        },
    ),
}


@pytest.mark.parametrize("version", VERSIONS)
def test_control_groups_limit_memory_and_cores(version, tmp_path, monkeypatch):
    membership, files = VERSIONS[version]
    for name, text in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(resources, "MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(resources, "CGROUPS", tmp_path)
    assert (resources.free_memory(), resources.cores()) == (10**8, 1)
    with pytest.raises(ValueError, match="0.1 GB is free"):
        jg.simulate(jg.si(jg.WellMixed(), 1.0), jg.Counts({"S": 9}), [1.0], replicas=10**7, seed=0)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces this limit")
def test_ulimit_limits_memory():
    script = (
        "import resource, psutil; from jaxgrid.core import resources\n"
        "most = psutil.Process().memory_info().vms + 10**8\n"
        "resource.setrlimit(resource.RLIMIT_AS, (most, most)); print(resources.free_memory())"
    )
    assert 5e7 < float(subprocess.check_output([sys.executable, "-c", script])) <= 1e8


def run_a_new_model(recovered="R", rate=0.25):
    events = {"recovery": jg.Transition("I", recovered, f"{rate} * alpha")}
    model = jg.Model(jg.WellMixed(), ("I", recovered), events, {"alpha": 1.0})
    jg.simulate(model, jg.Counts({"I": 10}), [1.0], replicas=2, seed=0)
    return model


@pytest.mark.slow
def test_the_programs_of_finished_models_are_dropped_and_no_others(compilations, monkeypatch):
    # Models that other tests still hold would each leave room for more finished ones.
    for name, empty in {"models": {}, "dropped": set(), "returned": 0}.items():
        monkeypatch.setattr(programs._kinds, name, empty)

    def programs_alive():
        return len(jax.devices()[0].client.live_executables())

    run_a_new_model()
    with compilations() as seen:
        for rate in range(4 * programs.SPARE_KINDS):
            run_a_new_model(rate=rate + 0.5)
    assert not seen

    users_own = jax.jit(lambda x: 2 * x)
    users_own(1.0)
    counts = []
    for index in range(3 * programs.SPARE_KINDS):
        run_a_new_model(f"R{index}")
        counts.append(programs_alive())
    assert counts[-1] - counts[0] <= 2 * programs.SPARE_KINDS
    with compilations() as seen:
        users_own(1.0)
    assert not seen
