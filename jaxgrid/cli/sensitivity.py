"""`jaxgrid sensitivity`."""

import argparse

import jaxgrid as jg
from jaxgrid.cli.questions import outcomes_of, run_options, unknowns_of
from jaxgrid.cli.running import client_of, save_picture, save_table


def run(arguments: argparse.Namespace) -> None:
    """Print the Sobol indices of a model file's outcomes."""
    if arguments.replicas:
        raise ValueError("--replicas has no part here: give --samples, and --method for chance.")
    file = jg.read_study(arguments.file, dict(arguments.set))
    with client_of(arguments.scheduler) as client:
        found = jg.sensitivity(
            file.model,
            file.start,
            priors=unknowns_of(arguments, file),
            outcomes=outcomes_of(arguments, file),
            samples=arguments.samples or file.questions["sensitivity"].get("samples", 1024),
            client=client,
            **run_options(arguments, file, by_chance=bool(arguments.method)),
        )
    print(found.table.to_string(float_format="{:.3f}".format))
    print(
        "\nShares of each outcome's variance, with 95% intervals. first: from that unknown alone. "
        "\ntotal: with its interactions.",
        flush=True,
    )
    save_table(arguments.output, found.table.reset_index)
    save_picture(arguments.plot, found.plot)
