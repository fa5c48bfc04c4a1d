"""`jaxgrid fit`."""

import argparse

import jaxgrid as jg
from jaxgrid.cli.arguments import rates
from jaxgrid.cli.messages import with_flags


def run(arguments: argparse.Namespace) -> None:
    if arguments.infected >= arguments.population:
        raise ValueError(f"--infected must be under --population, not {arguments.infected}.")
    guess = rates(arguments)
    key = {"prevalence": "I", "incidence": "infection"}.get(arguments.observed, arguments.observed)
    where: dict[str, list[str]] = {}
    for column, value in arguments.where:
        where.setdefault(column, []).append(value)
    data = jg.read_observations(
        arguments.file,
        {key: arguments.column},
        arguments.time,
        arguments.start,
        dayfirst=arguments.date_order and arguments.date_order == "dmy",
        decimal=arguments.decimal,
        encoding=arguments.encoding,
        cumulative=arguments.cumulative,
        where=where,
        missing=arguments.missing,
        weeks=arguments.weeks,
        interval=arguments.interval,
        line_list=arguments.line_list,
        sheet=arguments.sheet,
        negative=arguments.negative,
    )
    print(data, end="\n\n", flush=True)
    noises = {
        "poisson": jg.noise.Poisson,
        "gaussian": jg.noise.Gaussian,
        "negative-binomial": jg.noise.NegativeBinomial,
    }
    fit = jg.calibrate(
        getattr(jg, arguments.preset)(jg.WellMixed(), **guess),
        jg.Counts({"S": arguments.population - arguments.infected, "I": arguments.infected}),
        data,
        fit=arguments.fit or [*guess, *["dispersion"] * (arguments.noise == "negative-binomial")],
        noise=noises[arguments.noise](reporting=arguments.reporting),
        starts=arguments.starts,
        max_steps=arguments.max_steps,
    )
    print(with_flags(fit.summary(method=arguments.intervals)), flush=True)
    if arguments.plot:
        import matplotlib

        matplotlib.use("agg")
        fit.plot().figure.savefig(arguments.plot, dpi=120)
