"""`jaxgrid sweep`."""

import argparse

import jaxgrid as jg
from jaxgrid.cli.questions import outcomes_of, run_options, unknowns_of
from jaxgrid.cli.running import client_of, options_of, save_picture, save_table
from jaxgrid.io.models.building import times_of


def run(arguments: argparse.Namespace) -> None:
    """Print a model file's outcomes at each combination of some values."""
    file = jg.read_study(arguments.file, dict(arguments.set))
    over = {k: times_of(x, f"over.{k}") for k, x in unknowns_of(arguments, file).items()}
    if arguments.plot and len(over) > 2:
        raise ValueError("--plot shows a sweep over one or two unknowns.")
    replicas = arguments.replicas or file.questions["sweep"].get("replicas")
    if arguments.method and not replicas:
        replicas = options_of(arguments, file.model, file.run)["replicas"]
    with client_of(arguments.scheduler) as client:
        grid = jg.sweep(
            file.model,
            file.start,
            over=over,
            outcomes=outcomes_of(arguments, file),
            replicas=replicas,
            client=client,
            **run_options(arguments, file, by_chance=bool(replicas)),
        )
    print(f"The means of {replicas:,} replicas\n" if replicas else "The deterministic limit\n")
    means = grid.mean("replica") if replicas else grid
    print(means.to_dataframe(list(over)).to_string(float_format="{:,.6g}".format), flush=True)
    save_table(arguments.output, lambda: grid.to_dataframe().reset_index())
    save_picture(arguments.plot, lambda: jg.plot.sweep(grid))
