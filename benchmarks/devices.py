"""Ensembles as users write them, on whatever device JAX has. Times are on the wall's clock."""

import dataclasses
import functools
import statistics
import time

import jax
import numpy as np
import shaped
from workloads import WORKLOADS, Workload, timed

import jaxgrid as jg


@dataclasses.dataclass(frozen=True)
class Task:
    """The arguments of `simulate`, with as many replicas as keep a GPU busy."""

    model: jg.Model
    start: object
    ts: np.ndarray
    method: object
    replicas: int

    def run(self, replicas, backend="auto", device=None):
        return jg.simulate(
            self.model,
            self.start,
            self.ts,
            method=dataclasses.replace(self.method, backend=backend),
            replicas=replicas,
            seed=0,
            devices=device,
            progress=False,
        )


def _of_a_workload(workload, method, replicas):
    return Task(workload.model, jg.Counts(workload.counts), workload.ts, method, replicas)


def _sixteen():
    """SEIR in sixteen ages of 100,000 people, by daily steps for 300 days."""
    ages = np.arange(16)
    contacts = 0.3 + 3 * np.exp(-abs(ages[:, None] - ages))
    town = jg.seir(jg.WellMixed(), beta=0.05, alpha=0.25, sigma=1 / 3)
    model = town.stratify("age", [f"a{age}" for age in ages], contacts=contacts)
    start = jg.Counts({"S": 99_990, "I": 10})
    return Task(model, start, np.arange(1.0, 301), jg.Euler(1), 2**13)


def _districts():
    """SIR in 400 districts of 50,000 people, each with commuters to its 20 nearest."""
    places = np.random.default_rng(0).random((400, 2))
    distances = np.linalg.norm(places[:, None] - places, axis=-1)
    is_near = distances <= np.sort(distances, axis=1)[:, [20]]
    np.fill_diagonal(is_near, False)
    commuting = jg.Commuting(0.8 * np.eye(400) + 0.01 * is_near)
    model = jg.sir(jg.Network(1.0 * is_near), 0.5, 0.25, contact=commuting)
    ill = 10 * np.eye(1, 400)[0]
    start = jg.Counts({"S": 50_000 - ill, "I": ill})
    return Task(model, start, np.arange(0.0, 141, 7), jg.TauLeap(), 2**12)


TASKS = {
    "mixed": lambda: _of_a_workload(WORKLOADS["mixed"], jg.TauLeap(), 2**20),
    "mixed, exact": lambda: _of_a_workload(WORKLOADS["mixed"], jg.Exact(), 2**20),
    "small": lambda: _of_a_workload(WORKLOADS["small"], jg.TauLeap(), 2**16),
    "small, exact": lambda: _of_a_workload(WORKLOADS["small"], jg.Exact(), 2**15),
    "large": lambda: _of_a_workload(WORKLOADS["large"], jg.TauLeap(), 2**12),
    "128 x 128": lambda: _of_a_workload(Workload(128, 1000, 1e-4, 60), jg.TauLeap(), 2**9),
    "sixteen": _sixteen,
    "districts": _districts,
    "towns": lambda: Task(*shaped.towns(), jg.TauLeap(), 2**15),
    "variants": lambda: Task(*shaped.variants(), jg.TauLeap(), 2**13),
    "chain": lambda: Task(*shaped.chain(), jg.TauLeap(), 2**16),
}
#: One core of a CPU gets this share of the replicas.
CPU_SHARE = 1 / 16


def ensembles_on_a_device():
    """Replicas a second from `simulate`, with the results on the host. A CPU uses one core."""
    device = jax.devices()[0]
    is_a_cpu = device.platform == "cpu"
    backends = ["kernel"] if is_a_cpu else ["kernel", "xla"]
    rows = []
    for name, build in TASKS.items():
        task = build()
        replicas = int(CPU_SHARE * task.replicas) if is_a_cpu else task.replicas
        row = {"task": name, "replicas": replicas}
        for backend in backends:
            run = functools.partial(task.run, replicas, backend, device)
            first_seconds, _ = timed(run, time.perf_counter)
            laps = [timed(run, time.perf_counter)[0] for _ in range(3)]
            row[f"{backend}, replicas/s"] = replicas / statistics.median(laps)
            row[f"{backend}, first call s"] = first_seconds
        rows.append(row)
    return rows
