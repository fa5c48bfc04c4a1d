"""A small case of each kind of kernel, to run under NVIDIA's compute-sanitizer.

    JAXGRID_GPU_TRIAL=off compute-sanitizer --tool racecheck --kernel-name kns=jaxgrid \\
        python benchmarks/sanitize.py

The other tools are `memcheck` and `synccheck`. Arguments name the cases; the default is all.
"""

import functools
import sys

import jax
import numpy as np

import jaxgrid as jg

START = jg.Counts({"S": 48, "I": 2})
TIMES = [1.0, 2.0]
RING = jg.Network(np.roll(np.eye(100), 1, axis=1) * np.linspace(1, 2, 100))
TOWN = jg.sir(jg.WellMixed(), 0.5, 0.25)


def _busy():
    """Migration, ages, ageing, a rate that reads the time and a total, and a transfer."""
    travelling = jg.sir(RING, 0.1, 0.25, {"S": 0.3, "I": 0.001})
    with_ages = travelling.stratify("age", ["young", "old"], [[4, 2], [2, 4]], [0.05])
    death = jg.Transition("I", None, "0.01 * t + total(I) / 1e5")
    vaccination = jg.Transfer("S", "R", 1.5, 0.1)
    return with_ages.extend(transitions={"death": death}, transfers={"jab": vaccination})


def _ensemble(model, method):
    runs = jg.simulate(model, START, TIMES, replicas=5, seed=0, method=method, progress=False)
    return runs.totals["I"][:, -1].mean()


def _limit(derivative):
    def ill(beta):
        limit = jg.solve(TOWN.with_params(beta=beta), START, TIMES, backend="kernel")
        return limit.totals["I"][-1]

    return jax.vmap(derivative(ill))(np.linspace(0.3, 0.6, 5)).mean()


LEAP = jg.TauLeap(backend="kernel")
EXACT = jg.Exact(backend="kernel")
CASES = {
    "leap-town": lambda: _ensemble(TOWN, LEAP),
    "leap-shared": lambda: _ensemble(jg.sir(jg.Grid((16, 16)), 0.5, 0.25, 0.002), LEAP),
    "leap-large": lambda: _ensemble(jg.sir(jg.Grid((48, 48)), 0.5, 0.25, 0.0002), LEAP),
    "leap-busy": lambda: _ensemble(_busy(), LEAP),
    "euler-busy": lambda: _ensemble(_busy(), jg.Euler(0.5, "kernel")),
    "exact-town": lambda: _ensemble(TOWN, EXACT),
    "exact-by-site": lambda: _ensemble(jg.sir(RING, 0.5, 0.25, 0.05), EXACT),
    "limit-forward": functools.partial(_limit, jax.jacfwd),
    "limit-reverse": functools.partial(_limit, jax.grad),
}

if __name__ == "__main__":
    for name in sys.argv[1:] or CASES:
        print(f"{name}: {CASES[name]():.4g}", flush=True)
