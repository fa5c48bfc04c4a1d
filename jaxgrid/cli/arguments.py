"""The command's flags."""

import argparse
import contextlib
import math
import pathlib
import re
import tomllib
from typing import Any, NoReturn

from jaxgrid import __version__

#: Each preset's rates, with their defaults.
PRESETS = {
    "sir": {"beta": 0.5, "alpha": 0.25},
    "si": {"beta": 0.5},
    "sis": {"beta": 0.5, "alpha": 0.25},
    "sirs": {"beta": 0.5, "alpha": 0.25, "omega": 0.01},
    "seir": {"beta": 0.5, "alpha": 0.25, "sigma": 0.5},
    "seirs": {"beta": 0.5, "alpha": 0.25, "sigma": 0.5, "omega": 0.01},
}
RATES = {"beta": "contact", "alpha": "recovery", "sigma": "onset", "omega": "waning"}
PICTURES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")
TABLES = (".csv", ".parquet")


class Parser(argparse.ArgumentParser):
    """One whose errors are a single line."""

    def error(self, message: str) -> NoReturn:
        """Print the message, and exit with status 2."""
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def _number(least: float, whole: bool = False, strict: bool = False) -> Any:
    """The type of a flag that takes a number from `least` up, or if `strict` above it."""

    def parse(text: str) -> float:
        try:
            value = int(text) if text.isdigit() and whole else float(text)
        except ValueError:
            value = math.nan
        if not least <= value < math.inf or strict and value == least or whole and value % 1:
            kind = "a whole number" if whole else "a number"
            raise argparse.ArgumentTypeError(
                f"must be {kind} {'above' if strict else 'from'} {least:g}, not {text!r}"
            )
        return int(value) if whole else value

    return parse


def _shape(text: str) -> tuple[int, ...]:
    """A grid's shape, as in 32x32."""
    if not re.fullmatch(r"[1-9]\d*([x×,][1-9]\d*){0,2}", text.lower()):
        raise argparse.ArgumentTypeError(f"must be like 100, 32x32 or 8x8x8, not {text!r}")
    return tuple(map(int, re.findall(r"\d+", text)))


def _interval(text: str) -> float | str:
    """A length of time, or one of the words that `interval=` takes."""
    word = text.replace("-", "_")
    return word if word in ("month", "since_previous") else _number(0, strict=True)(text)


def _condition(text: str) -> tuple[str, str]:
    """A column and its value, as in country=Italy."""
    column, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"must be like country=Italy, not {text!r}")
    return column, value


def _ending_in(endings: tuple[str, ...]) -> Any:
    """The type of a flag that names a file to write, which is checked before any work."""

    def parse(text: str) -> pathlib.Path:
        path = pathlib.Path(text).expanduser()
        if path.suffix.lower() not in endings:
            raise argparse.ArgumentTypeError(f"{text!r} must end in one of {', '.join(endings)}")
        if not path.parent.is_dir() or path.is_dir():
            raise argparse.ArgumentTypeError(f"{text!r} must be a file in a folder that exists")
        return path

    return parse


def _setting(text: str) -> tuple[str, Any]:
    """A name and a value, as in beta=0.4. The value is read as TOML."""
    name, _, value = text.partition("=")
    for written in (value, f"0{value}"):  # TOML has no .5
        with contextlib.suppress(tomllib.TOMLDecodeError):
            return name.strip(), tomllib.loads(f"value = {written}")["value"]
    raise argparse.ArgumentTypeError(
        f"must be like beta=0.4, with the value as in a model file, not {text!r}"
    )


def _settings(command: argparse.ArgumentParser) -> None:
    """Add `--set`."""
    help = "another value for a parameter, or for beta[1], initial.I or jab.at; may be repeated"
    command.add_argument(
        "--set", type=_setting, action="append", default=[], metavar="NAME=VALUE", help=help
    )


def _outputs(command: argparse.ArgumentParser) -> None:
    """Add the flags for a picture and a table, and `--set`."""
    add = command.add_argument
    add(
        "--plot",
        type=_ending_in(PICTURES),
        metavar="FILE",
        help="save a picture: png, svg, pdf or jpg",
    )
    add(
        "--output",
        "--out",
        type=_ending_in(TABLES),
        metavar="FILE",
        help="save a table: csv or parquet",
    )
    _settings(command)


def _common(command: argparse.ArgumentParser, rates: str) -> None:
    """Add the flags for a preset. `rates` is what the help calls its rates."""
    add = command.add_argument
    add("--preset", "--model", choices=PRESETS, help="the model (default: sir)")
    for name, meaning in RATES.items():
        add(
            f"--{name}",
            type=_number(0),
            help=f"{rates} of {meaning} (default: {PRESETS['seirs'][name]})",
        )
    _outputs(command)


def _simulate(command: argparse.ArgumentParser) -> None:
    """Add the flags of `jaxgrid simulate`."""
    command.add_argument(
        "file", nargs="?", metavar="MODEL.toml", help="without it, a preset on a grid"
    )
    _common(command, "rate")
    add = command.add_argument
    count = _number(1, whole=True)
    add("--mu", type=_number(0), help="rate of migration (default: 0.001 × the longest side²)")
    add(
        "--grid",
        type=_shape,
        metavar="NxN",
        help="sites along each axis (default: 32x32; 1 is well mixed)",
    )
    add(
        "--boundary",
        choices=("neumann", "periodic"),
        help="closed or wrapped edges (default: neumann)",
    )
    add("--population", "--per-site", type=count, help="individuals at each site (default: 1000)")
    add(
        "--raster",
        metavar="FILE",
        help="a population map in place of --grid: GeoTIFF, CSV, .npy or ASCII grid",
    )
    add("--coarsen", type=count, help="add up squares of this many cells a side")
    add(
        "--decimal",
        choices=(".", ","),
        metavar="MARK",
        help="the raster's decimal mark, if in doubt",
    )
    add(
        "--infected",
        type=_number(0, whole=True),
        help="first infectious, at the centre or the raster's fullest cell (default: 10)",
    )
    add(
        "--by-site", action="store_true", help="--output has each site's mean, and not the replicas"
    )
    _running(command)


def _running(command: argparse.ArgumentParser) -> None:
    """Add the flags for the times and the ensemble."""
    add = command.add_argument
    count = _number(1, whole=True)
    add("--horizon", type=_number(0, strict=True), help="the last time (default: 100)")
    add(
        "--times",
        type=count,
        help="how many times to report after 0 (default: 100, or as [run] spaces them)",
    )
    add("--replicas", type=count, help="default: 256")
    add("--method", choices=("leap", "exact", "euler"), help="default: leap")
    add(
        "--backend",
        choices=("auto", "kernel", "xla", "warp"),
        help="a generated kernel, or plain JAX; warp is another name for kernel (default: auto)",
    )
    add(
        "--dt",
        type=_number(0, strict=True),
        help="the leap's step (default: chosen from the rates)",
    )
    add("--seed", type=_number(0, whole=True), help="default: 0")
    add(
        "--store",
        metavar="FOLDER",
        help="write to Zarr as batches finish; repeat the command to resume",
    )
    add("--scheduler", metavar="ADDRESS", help="run on the Dask cluster with this scheduler")


def _compare(command: argparse.ArgumentParser) -> None:
    """Add the flags of `jaxgrid compare`."""
    command.add_argument("file", metavar="MODEL.toml", help="a model file with [scenarios]")
    command.add_argument("--key", help="what --plot shows (default: new infections)")
    _outputs(command)
    _running(command)


def _span(text: str) -> tuple[str, list[float]]:
    """NAME=1,2,5 lists values. NAME=0:1:11 is so many from the first to the second."""
    name, _, given = text.partition("=")
    with contextlib.suppress(ValueError):
        if given.count(":") != 2:
            return name.strip(), [float(value) for value in given.split(",")]
        first, last, count = map(float, given.split(":"))
        if count % 1 == 0 and 2 <= count <= 10**6:
            return name.strip(), [
                first + (last - first) * k / (count - 1) for k in range(int(count))
            ]
    raise argparse.ArgumentTypeError(f"must be like beta=0.3,0.5 or beta=0.2:0.8:13, not {text!r}")


def _range(text: str) -> tuple[str, tuple[float, float]]:
    """A name and its two ends, as in beta=0.2:0.8."""
    name, _, given = text.partition("=")
    with contextlib.suppress(ValueError):
        low, high = map(float, given.split(":"))
        return name.strip(), (low, high)
    raise argparse.ArgumentTypeError(f"must be like beta=0.2:0.8, not {text!r}")


def _experiment(command: argparse.ArgumentParser) -> None:
    """Add the flags that `sweep` and `sensitivity` share."""
    command.add_argument("file", metavar="MODEL.toml")
    command.add_argument(
        "--outcome",
        action="append",
        default=[],
        metavar="FORMULA",
        help="such as 'peak(I)'; may be repeated (default: the infections and their peak)",
    )
    _outputs(command)
    _running(command)


def _sweep(command: argparse.ArgumentParser) -> None:
    """Add the flags of `jaxgrid sweep`."""
    command.add_argument(
        "--over",
        type=_span,
        action="append",
        default=[],
        metavar="NAME=VALUES",
        help="as beta=0.3,0.5, or beta=0.2:0.8:13 for 13 even steps; may be repeated",
    )
    command.epilog = "Without --replicas or --method, the outcomes are the limit's."
    _experiment(command)


def _sensitivity(command: argparse.ArgumentParser) -> None:
    """Add the flags of `jaxgrid sensitivity`."""
    add = command.add_argument
    help = "the range of an unknown, as beta=0.2:0.8; may be repeated"
    add(
        "--over",
        "--range",
        type=_range,
        action="append",
        default=[],
        metavar="NAME=LOW:HIGH",
        help=help,
    )
    add("--samples", type=_number(2, whole=True), help="default: 1024")
    command.epilog = "Without --method, the outcomes are the limit's."
    _experiment(command)


def _risk(command: argparse.ArgumentParser) -> None:
    """Add the flags of `jaxgrid risk`."""
    add = command.add_argument
    add("file", metavar="MODEL.toml")
    add(
        "--event",
        metavar="FORMULA",
        help="such as 'H >= 500' (default: a major outbreak from one infection at each site)",
    )
    add("--before", "--horizon", metavar="TIME", help="a time or a date (default: the file's last)")
    add("--rtol", type=_number(0, strict=True), help="the relative error to reach (default: 0.1)")
    add("--method", choices=("leap", "exact", "euler"), help="default: exact")
    add("--dt", type=_number(0, strict=True), help="the step of --method leap or euler")
    add("--seed", type=_number(0, whole=True), help="default: 0")
    _outputs(command)


def _optimize(command: argparse.ArgumentParser) -> None:
    """Add the flags of `jaxgrid optimize`."""
    add = command.add_argument
    add("file", metavar="MODEL.toml", help="a model file with [optimize]")
    command.epilog = "Without --replicas, the limit's outcome is made least."
    _outputs(command)
    _running(command)


def _reading(command: argparse.ArgumentParser) -> None:
    """Add the flags that say how a table of counts is read."""
    add = command.add_argument
    add(
        "files",
        nargs="+",
        metavar="FILE",
        help="a model file (.toml), a table of counts (CSV, TSV, xlsx or Parquet, perhaps "
        "compressed), or both",
    )
    add("--population", type=_number(1, whole=True), help="everyone, where there is no model file")
    add(
        "--observed",
        metavar="KEY",
        help="what was counted: prevalence (or I) for those ill at each time, "
        "incidence (or infection) for new cases, or any other key",
    )
    add("--group", help="the column of groups, for a model file that has them")
    add("--column", help="the column of counts (default: the only one)")
    add("--time", help="the column of times or dates (default: guessed)")
    add("--start", metavar="DATE", help="with dates, the date of time 0")
    add("--since", metavar="DATE", help="drop the rows before this date or time")
    add("--date-order", choices=("dmy", "mdy"), help="for dates such as 03/04/2024")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark, if in doubt")
    add("--encoding", help="the file's encoding, if a rare one")
    add("--sheet", help="a workbook's sheet, if several match")
    add("--weeks", choices=("iso", "mmwr"), help="the calendar of weeks such as 2021-01")
    add("--cumulative", action="store_true", help="the counts are running totals")
    add("--line-list", action="store_true", help="each row is one case")
    add(
        "--interval",
        type=_interval,
        metavar="SPAN",
        help="what each count covers: a number of days, month or since_previous",
    )
    add(
        "--where",
        type=_condition,
        action="append",
        default=[],
        metavar="COLUMN=VALUE",
        help="keep only such rows; repeat it for more values, which are added up",
    )
    add(
        "--missing",
        action="append",
        default=[],
        metavar="MARK",
        help="a mark for an unknown count, such as '<5'; may be repeated",
    )
    add(
        "--negative",
        choices=("refuse", "keep", "missing"),
        help="what to do with a negative count (default: refuse)",
    )
    add(
        "--absent",
        choices=("0", "missing"),
        help="what a row that is absent means (default: missing, with a warning if in doubt)",
    )


def _fit(command: argparse.ArgumentParser) -> None:
    """Add the flags of `jaxgrid fit`."""
    _reading(command)
    add = command.add_argument
    add("--infected", type=_number(1, whole=True), help="infectious at time 0 (default: 1)")
    add("--particles", type=_number(1, whole=True), help="fit the stochastic model, with so many")
    add("--save", metavar="FILE", help="keep the fit, for jg.load")
    add(
        "--smoothed",
        type=_ending_in(TABLES),
        metavar="FILE",
        help="write quantiles of the history, given all the data",
    )
    add(
        "--residuals",
        type=_ending_in(TABLES),
        metavar="FILE",
        help="write each report's quantile residual",
    )
    add(
        "--store",
        metavar="FILE",
        help="with --particles, keep the progress; repeat the command to resume",
    )
    add(
        "--starts",
        type=_number(1, whole=True),
        help="points to descend from (default: 3)",
    )
    add("--max-steps", type=_number(1, whole=True), help="of the optimiser, from each start")
    add(
        "--intervals",
        choices=("sandwich", "bootstrap"),
        help="how the intervals are found (default: sandwich)",
    )
    _common(command, "first guess at the rate")
    add(
        "--fit",
        nargs="+",
        metavar="NAME",
        help="rates, initial.I, reporting, dispersion (default: the rates)",
    )
    add(
        "--noise",
        choices=("poisson", "gaussian", "negative-binomial", "binomial", "rounded-normal"),
        help="gaussian is least squares (default: poisson)",
    )
    add(
        "--reporting",
        type=_number(0, strict=True),
        help="the share of cases reported (default: 1)",
    )


def _forecast(command: argparse.ArgumentParser) -> None:
    """Add the flags of `jaxgrid forecast`."""
    _reading(command)
    add = command.add_argument
    count = _number(1, whole=True)
    size = _number(0, strict=True)
    add("--ahead", "--horizon", type=count, default=4, help="how many intervals (default: 4)")
    add("--by", metavar="COLUMN", help="the column of places, to forecast each of them")
    add("--sites", metavar="FILE", help="with --by, a table of the places' populations and names")
    add("--state", metavar="FILE", help="carry the work from one forecast to the next")
    add(
        "--complete",
        type=size,
        help="the share of the last count that has come in (default: 0.89, or 1 if daily)",
    )
    add(
        "--reporting",
        type=size,
        help="the share of infections reported (default: learnt from the data)",
    )
    add(
        "--unit",
        choices=("day", "week"),
        help="of times that are plain numbers (default: from the header)",
    )
    add(
        "--latent-days", type=size, help="mean time from infection to being infectious (default: 2)"
    )
    add("--infectious-days", type=size, help="mean time infectious (default: 4)")
    add("--immune-days", type=size, help="mean time immune (default: 730)")
    add("--particles", type=count, help="default: 1000, or with a model file 2000")
    add("--replicas", type=count, default=2000, help="default: 2000")
    add("--seed", type=_number(0, whole=True), default=0, help="default: 0")
    add(
        "--hubverse",
        type=_ending_in(TABLES),
        metavar="FILE",
        help="save the quantiles for a forecast hub",
    )
    add("--hub", metavar="FILE", help="the hub's tasks.json, whose rules the file then follows")
    add("--target", help="the hub's name for what is counted")
    add("--round", metavar="DATE", help="the round's date (default: that in the file's name)")
    add(
        "--fill",
        type=_condition,
        action="append",
        default=[],
        metavar="COLUMN=VALUE",
        help="the value of another of the hub's columns, such as age_group=65+",
    )
    add("--location", help="the hub's name for a single place (default: that in --where)")
    _outputs(command)


def _check(command: argparse.ArgumentParser) -> None:
    """Add the flags of `jaxgrid check`."""
    command.add_argument("file", metavar="MODEL.toml")
    _settings(command)


def _new(command: argparse.ArgumentParser) -> None:
    """Add the flags of `jaxgrid new`."""
    help = "a folder, or the name of a .toml file (default: model.toml here)"
    command.add_argument("path", nargs="?", default="model.toml", help=help)


def _doctor(command: argparse.ArgumentParser) -> None:
    """Add the flags of `jaxgrid doctor`."""
    command.add_argument(
        "--full",
        action="store_true",
        help="check every sampler on every kind of model, a filter and a fit, in under 8 minutes",
    )
    command.add_argument(
        "--report",
        metavar="FILE",
        help="write the results as Markdown, anew after each check",
    )


def parser() -> Parser:
    """The parser of the whole command."""
    top = Parser(prog="jaxgrid", description="Stochastic epidemics in space.")
    top.add_argument("--version", action="version", version=f"jaxgrid {__version__}")
    commands = top.add_subparsers(dest="command", required=True)
    for name, build, purpose in (
        ("simulate", _simulate, "run an ensemble of outbreaks and summarise it"),
        ("compare", _compare, "run a model file's scenarios, and say what each averts"),
        ("sweep", _sweep, "work out outcomes over a grid of values"),
        ("sensitivity", _sensitivity, "say which unknowns the outcomes depend on most"),
        ("risk", _risk, "give the chance of an event, however rare, or of an outbreak by site"),
        ("optimize", _optimize, "find the best values of a model file's controls"),
        ("fit", _fit, "fit a model to a table of cases"),
        ("forecast", _forecast, "forecast from a table of cases"),
        ("new", _new, "write an example of a model file, with its tables"),
        ("check", _check, "read a model file, and print its equations, R0 and sizes"),
        ("doctor", _doctor, "check the answers and the speed of each backend here"),
    ):
        build(
            commands.add_parser(
                name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}."
            )
        )
    return top


def rates(arguments: argparse.Namespace) -> dict[str, float]:
    """The preset's rates. A flag that it has no use for is a mistake."""
    arguments.preset = arguments.preset or "sir"
    given = {name: value for name in RATES if (value := getattr(arguments, name)) is not None}
    at_fault = sorted(given.keys() - PRESETS[arguments.preset].keys())
    if at_fault:
        name = at_fault[0]
        raise ValueError(f"--{name} is not a rate of --preset {arguments.preset}.")
    return PRESETS[arguments.preset] | given


def refuse_beside_a_file(arguments: argparse.Namespace, *flags: str) -> None:
    """Raise for any of these flags, which describe what a model file already says."""
    for flag in flags:
        if getattr(arguments, flag, None) is not None:
            hint = f"use --set {flag}=..." if flag in (*RATES, "mu") else "change the file"
            raise ValueError(f"--{flag.replace('_', '-')} does not go with a model file; {hint}.")
