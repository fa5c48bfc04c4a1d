"""The workloads, their right answers, and how everything is timed."""

import dataclasses
import pathlib
import statistics
import sys
import time

import numpy as np
import psutil

import jaxgrid as jg

BETA, ALPHA = 0.5, 0.25


@dataclasses.dataclass(frozen=True)
class Workload:
    """SIR on a closed square grid, with `infected` in one corner and totals at each whole time."""

    side: int
    per_site: int
    mu: float
    horizon: int
    #: The exact process's mean of R at the horizon, from long runs of the C baseline.
    reference: float = np.nan
    infected: int = 10

    @property
    def counts(self):
        ill = np.zeros((self.side,) * 2 if self.side > 1 else ())
        ill.flat[0] = self.infected
        return {"S": self.per_site - ill, "I": ill}

    @property
    def ts(self):
        return np.arange(self.horizon + 1.0)

    @property
    def model(self):
        space = jg.Grid((self.side,) * 2) if self.side > 1 else jg.WellMixed()
        return jg.sir(space, BETA, ALPHA, self.mu)

    def simulate(self, replicas, seed=0, model=None, **options):
        start = jg.Counts(self.counts)
        options = {"replicas": replicas, "seed": seed, "progress": False} | options
        return jg.simulate(model or self.model, start, self.ts, **options)

    def runner(self, method, model=None):
        """A function from (replicas, seed) to each replica's R at the horizon."""
        return lambda n, seed: self.simulate(n, seed, model, method=method).totals["R"][:, -1]


WORKLOADS = {
    "mixed": Workload(1, 1000, 0.0, 100, 796.59),
    "small": Workload(8, 100, 0.002, 60, 4604.8),
    "large": Workload(32, 1000, 0.001, 60, 510_700),
}


def spark(x, y):
    return 0.01 * np.exp(-((x - 0.3) ** 2 + (y - 0.3) ** 2) / 0.005)


def _children_seconds():
    if sys.platform == "win32":  # it does not count them
        return 0.0
    import resource

    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def clock():
    """CPU seconds, a peer's subprocess included. On an accelerator, seconds on the wall."""
    import jax

    if jax.default_backend() != "cpu":
        return time.perf_counter()
    return time.process_time() + _children_seconds()


def timed(function, timer=clock):
    began = timer()
    result = function()
    return timer() - began, result


def race(contenders, rounds=5, timer=clock):
    """Median seconds for each function, called in turns so that a noisy spell hits all alike."""
    for function in contenders.values():
        function()
    laps = [{name: timed(f, timer)[0] for name, f in contenders.items()} for _ in range(rounds)]
    return {name: statistics.median(lap[name] for lap in laps) for name in contenders}


def peak_gigabytes():
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset / 1e9
    status = pathlib.Path("/proc/self/status")
    if status.exists():  # on Linux, ru_maxrss begins at the parent's
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e9
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9
