"""`jaxgrid risk`."""

import argparse

import numpy as np
import pandas

import jaxgrid as jg
from jaxgrid.cli.running import save_picture, save_table
from jaxgrid.core.dates import is_date
from jaxgrid.io.models.building import method_of
from jaxgrid.io.models.files import StudyFile

#: So many of the sites and groups are printed.
SHOWN = 10


def _outbreaks(arguments: argparse.Namespace, file: StudyFile) -> None:
    """Print the chance of a major outbreak from one infection at each site."""
    for flag in ("before", "rtol", "method", "dt"):
        if getattr(arguments, flag) is not None:
            raise ValueError(f"--{flag} needs --event.")
    model = file.model
    t0 = file.run.get("t0", 0.0)
    chances = jg.theory.outbreak_probability(model, file.start, t0=t0)
    table = pandas.DataFrame({"chance": np.ravel(chances)})
    if labels := model.cells.labels:
        table.index = pandas.MultiIndex.from_product(list(labels.values()), names=list(labels))
    table = table[model.cells.inside.ravel()]
    print(f"R0: {jg.theory.reproduction_number(model, file.start, t0=t0):.4g}")
    print(f"early growth rate: {jg.theory.growth_rate(model, file.start, t0=t0):.4g}")
    highest = f", the highest {SHOWN} of {len(table):,}" if len(table) > SHOWN else ""
    print(f"The chance that one new infection starts a major outbreak{highest}:\n")
    top = table.nlargest(SHOWN, "chance")
    print(top.to_string(float_format="{:.4f}".format, index=bool(labels)), flush=True)
    save_table(arguments.output, lambda: table.reset_index(drop=not labels))
    save_picture(arguments.plot, lambda: jg.plot.outbreak_chances(model, chances))


def _before(arguments: argparse.Namespace, file: StudyFile) -> float:
    """The last time at which the event counts: the flag's, or else the file's."""
    given = arguments.before
    if given is None:
        last = file.run["times"][-1] if "times" in file.run else None
        before = file.questions["risk"].get("before", last)
        if before is None:
            raise ValueError("Say by when, with --before.")
        return before
    try:
        return given if is_date(given) else float(given)
    except ValueError:
        raise ValueError(f"--before must be a time or a date, not {given!r}.") from None


def run(arguments: argparse.Namespace) -> None:
    """Print the chance of an event, or without one that of an outbreak from each site."""
    file = jg.read_study(arguments.file, dict(arguments.set))
    asked = file.questions["risk"]
    event = arguments.event or asked.get("event")
    if event is None:
        return _outbreaks(arguments, file)
    found = jg.probability(
        file.model,
        file.start,
        event,
        before=_before(arguments, file),
        rtol=arguments.rtol or asked.get("rtol", 0.1),
        seed=file.run.get("seed", 0) if arguments.seed is None else arguments.seed,
        method=method_of({"method": arguments.method or "exact", "dt": arguments.dt}),
        t0=file.run.get("t0", 0.0),
    )
    print(found, flush=True)
    save_table(arguments.output, lambda: file.with_dates(found.paths.to_dataframe().reset_index()))
    save_picture(arguments.plot, found.plot)
