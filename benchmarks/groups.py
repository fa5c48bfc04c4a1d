"""Models with age groups: their cost, a peer, and a whole country."""

import datetime
import functools
import pathlib
import subprocess
import tempfile

import jax
import numpy as np
import scipy.sparse
import scipy.spatial
from peers import compiled_c
from workloads import peak_gigabytes, race, timed

import jaxgrid as jg


def _contacts(groups):
    ages = np.arange(groups)
    matrix = 0.3 + np.exp(-abs(ages[:, None] - ages))
    return 10 * matrix / matrix.sum(axis=1).mean()


def _aged(space, groups, people, **options):
    """SEIR with R0 near 2, and ten infectious in each group of the first site."""
    model = jg.seir(space, 0.05, 0.25, 0.5, **options)
    if groups > 1:
        model = model.stratify("age", range(groups), _contacts(groups))
        model = model.with_params(alpha=jg.By("age", np.linspace(0.3, 0.2, groups)))
    else:
        model = model.with_params(beta=0.5)
    ill = 10 * np.eye(1, space.size).reshape(space.shape)
    return model, jg.Counts({"S": people - ill, "I": ill})


def _runner(model, start, ts, replicas, **options):
    return lambda: jg.simulate(
        model, start, ts, replicas=replicas, seed=0, progress=False, **options
    )


def group_cost():
    """The leap at dt = 0.5 on 8 × 8 sites, with 1,000 people in each group of each."""
    space, ts, method = jg.Grid((8, 8)), np.arange(0, 61.0, 10), jg.TauLeap(0.5)
    _runner(*_aged(jg.WellMixed(), 2, 1000), ts, 1)()  # so that neither pays for JAX's own start
    runners = {
        n: _runner(*_aged(space, n, 1000, mu=0.002), ts, 320 // n, method=method) for n in (1, 16)
    }

    def afresh(run):
        jax.clear_caches()
        run()

    first = race({n: functools.partial(afresh, run) for n, run in runners.items()}, 3)
    seconds = race(runners)
    compiling = {n: first[n] - seconds[n] for n in runners}
    return [
        {
            "groups": n,
            "s to compile": compiling[n],
            "× one group": compiling[n] / compiling[1],
            "ns a cell and step": 1e9 * seconds[n] / (320 * 64 * 120),
            "× one group, a draw": seconds[n] / seconds[1],
        }
        for n in runners
    ]


def _epydemix(groups, people, days, replicas):
    import epydemix

    model = epydemix.EpiModel(compartments=list("SEIR"))
    population = epydemix.population.Population()
    population.add_population([people] * groups, list(map(str, range(groups))))
    population.add_contact_matrix(_contacts(groups))
    model.set_population(population)
    model.add_transition("S", "E", "mediated", (0.05, "I"))
    model.add_transition("E", "I", "spontaneous", 0.5)
    model.add_transition("I", "R", "spontaneous", 0.25)
    first = {name: np.full(groups, n) for name, n in zip("SEIR", (people - 10, 0, 10, 0))}
    begin = datetime.date(2020, 1, 1)
    end = begin + datetime.timedelta(days - 1)

    def run():
        results = model.run_simulations(str(begin), str(end), first, Nsim=replicas, dt=1.0)
        return results.get_stacked_compartments()["R_total"][:, -1]

    return run


def _in_c(folder, replicas):
    command = [compiled_c("seir_by_age", folder), str(replicas), "1"]
    contacts = " ".join(map(str, _contacts(16).ravel())).encode()
    return lambda: np.array(subprocess.check_output(command, input=contacts).split(), int)


def age_peer():
    """SEIR in 16 age groups of 100,000, in daily chain-binomial steps for 300 days."""
    model, start = _aged(jg.WellMixed(), 16, 100_000)
    ours = _runner(
        model.with_params(alpha=0.25), start, np.arange(1.0, 301), 2000, method=jg.Euler(1)
    )
    folder = tempfile.TemporaryDirectory()
    runners = {
        "jaxgrid": lambda: ours().totals["R"][:, -1],
        "C baseline": _in_c(pathlib.Path(folder.name), 2000),
    }
    sizes = {"jaxgrid": 2000, "C baseline": 2000, "epydemix": 20}
    try:
        runners["epydemix"] = _epydemix(16, 100_000, 300, 20)
    except ImportError:
        print("Skipping epydemix. Install jaxgrid[bench].")
    seconds = race(runners)
    return [
        {
            "simulator": k,
            "replicas/s": sizes[k] / seconds[k],
            "mean final size": f"{run().mean():,.0f}",
        }
        for k, run in runners.items()
    ]


def country():
    """A year of SEIR by the default leap: 16 age groups, and commuting to ten near sites."""
    rows, ts = [], np.arange(7.0, 365, 7)
    for sites in (300, 3000):
        rng = np.random.default_rng(0)
        places = rng.random((sites, 2))
        nearest = scipy.spatial.KDTree(places).query(places, 11)[1]
        shares = scipy.sparse.csr_array(
            (np.tile([0.8] + [0.02] * 10, sites), nearest.ravel(), 11 * np.arange(sites + 1))
        )
        space, people = (
            jg.Network(scipy.sparse.csr_array((sites, sites))),
            np.round(rng.lognormal(6.5, 1, sites)) + 10,
        )
        model, start = _aged(space, 16, people, contact=jg.Commuting(shares))
        run = _runner(model, start, ts, 16)
        first, later = (timed(run)[0] for _ in range(2))
        row = {"sites": sites, "replicas/s": 16 / later, "s to compile": first - later}
        rows.append(row | {"peak GB": peak_gigabytes()})
    return rows
