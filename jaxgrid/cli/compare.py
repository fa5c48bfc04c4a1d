"""`jaxgrid compare`."""

import argparse

import pandas

import jaxgrid as jg
from jaxgrid.cli.running import client_of, options_of, save_picture, save_table
from jaxgrid.core import checks
from jaxgrid.io.writing import tidy


def _table(study: jg.Study) -> pandas.DataFrame:
    """Every scenario's totals as one tidy table."""
    tables = {name: tidy(runs, by_site=False) for name, runs in study.items()}
    return pandas.concat(tables, names=["scenario"]).fillna(0).reset_index()


def run(arguments: argparse.Namespace) -> None:
    """Run a model file's scenarios on paired replicas, and print what each averts."""
    file = jg.read_study(arguments.file, dict(arguments.set))
    if not file.scenarios:
        raise ValueError(
            f"{arguments.file} has no scenarios. Add a table such as [scenarios.lockdown]."
        )
    models = (
        file.scenarios if len(file.scenarios) > 1 else {"as written": file.model} | file.scenarios
    )
    if arguments.key:
        checks.one_of(
            "--key", arguments.key, {key: None for model in models.values() for key in model.keys}
        )
    with client_of(arguments.scheduler) as client:
        study = jg.compare(
            models, file.start, client=client, **options_of(arguments, file.model, file.run)
        )
    print(
        f"{study.replicas:,} paired replicas to t = {study.ts[-1]:g}, beside {study.baseline!r}\n"
    )
    print(study.summary().to_string(float_format="{:,.1f}".format))
    print(
        "\nfrom, to: the 95% interval of the mean averted. 5%, 95%: the range over single "
        "outbreaks.",
        flush=True,
    )
    save_table(arguments.output, lambda: file.with_dates(_table(study)))
    save_picture(arguments.plot, lambda: study.plot(arguments.key, dates=file.run.get("date")))
