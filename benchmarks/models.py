"""One workload for each of the other published models, and two awkward networks."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from workloads import race, timed

import jaxgrid as jg

SEEDED = {"S": 0.99, "I": 0.01}


def _b(people):
    contact = jg.SharedContact(lambda r: jnp.maximum(1 - (r / 0.1) ** 2, 0))
    return jg.sir(jg.Torus((32, 32)), 0.5, 0.25, 1e-3, contact), jg.Densities(SEEDED, people / 1024)


def _c(people):
    grid = jg.Grid((round(people**0.5),) * 2, "periodic")
    model = jg.sir(grid, 0.5, 0.25, contact=jg.KernelContact(lambda r: r < 0.1, 0.0))
    return model, jg.Densities(SEEDED, draw="one_per_site")


def _d(people):
    contact = jg.KernelContact(lambda r: r < 0.2, 0.5)
    model = jg.varying_infectivity(
        jg.Grid((8, 8)), 0.5, jg.Infectivity.hump(2.0, 8.0, 0.5), mu=1e-3, contact=contact
    )
    return model, jg.Densities(SEEDED, people / 64)


def published():
    """One exact replica to t = 60 with 10^4 and 10^5 individuals. Memory is XLA's own account."""
    rows, ts, key = [], np.arange(0, 61.0, 10), jax.random.key(0)
    for name, build in (("B", _b), ("C", _c), ("D", _d)):
        programs, errors = {}, {}
        for people in (10**4, 10**5):
            model, start = build(people)

            def run(key, model=model, start=start):
                return jg.sample(model, start, ts, key, method=jg.Exact()).totals["infection"][-1]

            programs[people] = jax.jit(run).lower(key).compile()
            errors[people] = 100 * float(
                programs[people](key) / jg.solve(model, start, ts).totals["infection"][-1] - 1
            )
        seconds = race({n: lambda p=p: p(key).block_until_ready() for n, p in programs.items()})
        sizes = {n: p.memory_analysis().temp_size_in_bytes / 1e6 for n, p in programs.items()}
        rows.append(
            {
                "model": name,
                "s at 10^5": seconds[10**5],
                "× 10^4 in time": seconds[10**5] / seconds[10**4],
                "MB at 10^5": sizes[10**5],
                "× 10^4 in memory": sizes[10**5] / sizes[10**4],
                "% from the limit": errors[10**5],
            }
        )
    return rows


def awkward():
    """SIR to t = 60 from 100 infectious in the first site."""
    star = scipy.sparse.lil_array((1001, 1001))
    star[0, 1:] = star[1:, 0] = 1
    cases = {
        "10^6 among 63 sites of 10": (jg.Grid((8, 8)), {"I": 1e-3}, np.append(10**6, [10] * 63)),
        "hub with 1,000 links": (jg.Network(star), 0.002, np.full(1001, 200)),
    }
    rows = []
    for name, (space, mu, people) in cases.items():
        ill = 100 * np.eye(1, space.size).reshape(space.shape)
        model, start = (
            jg.sir(space, 0.5, 0.25, mu),
            jg.Counts({"S": people.reshape(space.shape) - ill, "I": ill}),
        )
        for label, method, replicas in (("leap", jg.TauLeap(), 256), ("exact", jg.Exact(), 256)):

            def run(model=model, start=start, method=method, n=replicas):
                return jg.simulate(model, start, np.arange(61.0), replicas=n, seed=0, method=method)

            run()  # compiles
            seconds, runs = timed(run)
            sizes = runs.final_size()
            rows.append(
                {
                    "case": name,
                    "method": label,
                    "replicas/s": replicas / seconds,
                    "mean infections": sizes.mean(),
                    "± s.e.": sizes.std() / np.sqrt(replicas),
                }
            )
    return rows
