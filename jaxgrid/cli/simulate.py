"""`jaxgrid simulate`."""

import argparse
from typing import Any

import numpy as np

import jaxgrid as jg
from jaxgrid.cli.arguments import RATES, rates, refuse_beside_a_file
from jaxgrid.cli.running import client_of, options_of, save_picture, save_table
from jaxgrid.io.models.settings import with_settings
from jaxgrid.system.starts import Counts, Densities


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
        arguments.raster, decimal=arguments.decimal, coarsen=arguments.coarsen or 1
    )
    return grid, people, np.unravel_index(people.argmax(), grid.shape)


def _report(runs: jg.Ensemble) -> str:
    """The summary, without pandas, whose import would delay it."""
    titles = [title.rjust(12) for title in ("", "mean", "5%", "50%", "95%")]
    lines = ["".join(titles)]
    for name, values, form in (
        ("attack rate", runs.attack_rate(), ">12.1%"),
        ("peak size", runs.peak_size(), ">12,.0f"),
        ("peak time", runs.peak_time(), ">12.4g"),
    ):
        figures = values.mean(), *np.quantile(values, [0.05, 0.5, 0.95])
        lines.append(f"{name:12}" + "".join(format(figure, form) for figure in figures))
    early = runs.died_out()
    share = f"{early.sum():,} of {len(early):,} ({early.mean():.1%})"
    if runs.layout.reinfections:
        lines.append(f"extinctions: {share} ended with nobody infected")
    else:
        lines.append(f"early extinctions: {share} ended with an attack rate under 10%")
    if (rising := np.mean(runs.peak_time() == runs.ts[-1])) > 0.05:
        lines.append(
            f"{rising:.0%} were still rising at the end; a longer --horizon shows their peak"
        )
    return "\n".join(lines)


def _preset(arguments: argparse.Namespace) -> tuple[jg.Model, Any]:
    """The model on a grid, and the start, that the flags describe."""
    (grid, people, origin) = _population(arguments)
    first = 10 if arguments.infected is None else arguments.infected
    if first > people[origin]:
        raise ValueError(f"--infected {first} is more than the {people[origin]:g} at that site.")
    infected = np.zeros(grid.shape)
    infected[origin] = first
    counts = {"S": people - infected, "I": infected}
    # A raster may hold fractions of people; rounding them this way keeps the total.
    start = jg.Densities(counts, draw="round") if (people % 1).any() else jg.Counts(counts)
    mu = 1e-3 * max(grid.extent) ** 2 if arguments.mu is None else arguments.mu
    values = rates(arguments)
    model = getattr(jg, arguments.preset)(grid, mu=mu, **values)
    return with_settings(model, start, dict(arguments.set))


def _table(runs: jg.Ensemble, by_site: bool, study: Any) -> Any:
    """The ensemble as a tidy table, with dates if the model file has one."""
    from jaxgrid.io.writing import tidy

    table = tidy(runs, by_site).reset_index()
    return study.with_dates(table) if study else table


def _picture(
    model: jg.Model,
    start: Counts | Densities,
    runs: jg.Ensemble,
    t0: float,
    date: object,
    is_preset: bool,
) -> Any:
    """The ensemble's curves, and its maps if it has several sites."""
    if is_preset:
        return runs.plot(limit=jg.solve(model, start, runs.ts, rtol=1e-3, t0=t0))
    import matplotlib.pyplot as plt

    has_map = model.space.size > 1
    has_curves = len(runs.ts) > 1
    figure = plt.figure(figsize=(11, 3.6 + 3.2 * has_map), layout="constrained")
    rows = figure.subfigures(1 + has_map, 1, squeeze=False)[:, 0]
    panels = rows[0].subplots(1, 1 + has_curves, squeeze=False)[0]
    jg.plot.totals(runs, dates=date, ax=panels[0])
    if has_curves:
        jg.plot.curves(
            runs,
            by=next(iter(model.cells.strata), "site" if has_map else None),
            dates=date,
            ax=panels[1],
        )
    if has_map:
        jg.plot.maps(runs, per_head=True, ax=rows[1])
    return figure


def run(arguments: argparse.Namespace) -> None:
    """Run an ensemble of a preset or of a model file, and print its summary."""
    settings: dict[str, Any] = {}
    study = None
    if arguments.file is None:
        model, start = _preset(arguments)
    else:
        flags = "grid", "boundary", "population", "raster", "coarsen", "decimal", "infected"
        refuse_beside_a_file(arguments, "preset", "mu", *RATES, *flags)
        study = jg.read_study(arguments.file, dict(arguments.set))
        model = study.model
        start = study.start
        settings = study.run
    options = options_of(arguments, model, settings)
    with client_of(arguments.scheduler) as client:
        runs = jg.simulate(model, start, client=client, **options)
    people = np.sum(start.laid_on(model.system).expected)
    method = arguments.method or settings.get("method", "leap")
    print(f"{model}\n{runs.replicas:,} replicas of {people:,.0f} individuals, by {method}\n")
    print(
        _report(runs) if runs.layout.infections and runs.layout.infected else runs._table().tail(),
        flush=True,
    )
    save_table(arguments.output, lambda: _table(runs, arguments.by_site, study))
    is_preset = arguments.file is None
    save_picture(
        arguments.plot,
        lambda: _picture(model, start, runs, options["t0"], settings.get("date"), is_preset),
    )
