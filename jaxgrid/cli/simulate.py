"""`jaxgrid simulate`."""

import argparse
import contextlib
from typing import Any

import numpy as np

import jaxgrid as jg
from jaxgrid.cli.arguments import rates
from jaxgrid.core import checks


def _population(arguments: argparse.Namespace) -> tuple[jg.Grid, np.ndarray, tuple[Any, ...]]:
    """The grid, who lives there, and the site of the first cases."""
    if arguments.raster is None:
        grid = jg.Grid(arguments.grid or (32, 32), arguments.boundary or "neumann")
        centre = tuple(n // 2 for n in grid.shape)
        return grid, np.full(grid.shape, float(arguments.population or 1000)), centre
    for flag in ("grid", "population", "boundary"):
        if getattr(arguments, flag) is not None:
            raise ValueError(f"--raster sets the grid and the population; leave out --{flag}.")
    grid, people = jg.read_raster(
        arguments.raster, decimal=arguments.decimal, coarsen=arguments.coarsen
    )
    return grid, people, np.unravel_index(people.argmax(), grid.shape)


def _client(address: str | None) -> Any:
    if address is None:
        return contextlib.nullcontext()
    try:
        import distributed
    except ImportError:
        raise ValueError(
            "--scheduler needs Dask; install jaxgrid with its extra [cluster]."
        ) from None
    return distributed.Client(address, timeout=10)


def _report(runs: jg.Ensemble) -> str:
    """The summary, without pandas, whose import would delay it."""
    lines = [f"{'':12}" + "".join(f"{title:>12}" for title in ("mean", "5%", "50%", "95%"))]
    for name, values, form in (
        ("attack rate", runs.attack_rate(), ">12.1%"),
        ("peak size", runs.peak_size(), ">12,.0f"),
        ("peak time", runs.peak_time(), ">12.4g"),
    ):
        figures = values.mean(), *np.quantile(values, [0.05, 0.5, 0.95])
        lines.append(f"{name:12}" + "".join(format(figure, form) for figure in figures))
    early = runs.died_out()
    lines.append(
        f"early extinctions: {early.sum():,} of {len(early):,} ({early.mean():.1%}) "
        "ended with an attack rate under 10%"
    )
    if (rising := np.mean(runs.peak_time() == runs.ts[-1])) > 0.05:
        lines.append(
            f"{rising:.0%} were still rising at the end; a longer --horizon shows their peak"
        )
    return "\n".join(lines)


def run(arguments: argparse.Namespace) -> None:
    grid, people, origin = _population(arguments)
    if arguments.infected > people[origin]:
        raise ValueError(
            f"--infected {arguments.infected} is more than the {people[origin]:g} at that site."
        )
    if arguments.method == "exact" and arguments.dt is not None:
        raise ValueError("--dt is the leap's step; --method exact has none.")
    infected = np.zeros(grid.shape)
    infected[origin] = arguments.infected
    counts = {"S": people - infected, "I": infected}
    # A raster may hold fractions of people; rounding them this way keeps the total.
    start = jg.Densities(counts, draw="round") if (people % 1).any() else jg.Counts(counts)
    mu = 1e-3 * max(grid.extent) ** 2 if arguments.mu is None else arguments.mu
    model = getattr(jg, arguments.preset)(grid, mu=mu, **rates(arguments))
    size = 128 * (arguments.times + 1) * len(model.keys) * grid.size
    checks.fits_in_memory(f"--times {arguments.times}", size, "Ask for fewer.")
    ts = np.linspace(0, arguments.horizon, arguments.times + 1)
    method = jg.Exact() if arguments.method == "exact" else jg.TauLeap(arguments.dt)
    with _client(arguments.scheduler) as client:
        options = {"replicas": arguments.replicas, "seed": arguments.seed, "store": arguments.store}
        runs = jg.simulate(model, start, ts, method=method, client=client, **options)
    print(model)
    print(f"{runs.replicas:,} replicas of {people.sum():,.0f} individuals, by {arguments.method}\n")
    print(_report(runs), flush=True)
    if arguments.plot:
        import matplotlib

        matplotlib.use("agg")
        runs.plot(limit=jg.solve(model, start, ts, rtol=1e-3)).savefig(arguments.plot, dpi=120)
