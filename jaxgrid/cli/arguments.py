"""The command's flags."""

import argparse
import math
import pathlib
import re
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


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def _number(least: float, whole: bool = False, strict: bool = False) -> Any:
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
    if not re.fullmatch(r"[1-9]\d*([x×,][1-9]\d*){0,2}", text.lower()):
        raise argparse.ArgumentTypeError(f"must be like 100, 32x32 or 8x8x8, not {text!r}")
    return tuple(map(int, re.findall(r"\d+", text)))


def _interval(text: str) -> float | str:
    word = text.replace("-", "_")
    return word if word in ("month", "since_previous") else _number(0, strict=True)(text)


def _condition(text: str) -> tuple[str, str]:
    column, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"must be like country=Italy, not {text!r}")
    return column, value


def _picture(text: str) -> pathlib.Path:
    path = pathlib.Path(text).expanduser()
    if path.suffix.lower() not in PICTURES:
        raise argparse.ArgumentTypeError(f"{text!r} must end in one of {', '.join(PICTURES)}")
    if not path.parent.is_dir() or path.is_dir():
        raise argparse.ArgumentTypeError(f"{text!r} must be a file in a folder that exists")
    return path


def _common(command: argparse.ArgumentParser, rates: str) -> None:
    add = command.add_argument
    add("--preset", "--model", choices=PRESETS, default="sir", help="the model (default: sir)")
    for name, meaning in RATES.items():
        add(
            f"--{name}",
            type=_number(0),
            help=f"{rates} of {meaning} (default: {PRESETS['seirs'][name]})",
        )
    add("--plot", type=_picture, metavar="FILE", help="save a picture: png, svg, pdf or jpg")


def _simulate(command: argparse.ArgumentParser) -> None:
    _common(command, "rate")
    add, count = command.add_argument, _number(1, whole=True)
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
    add("--coarsen", type=count, default=1, help="add up squares of this many cells a side")
    add(
        "--decimal",
        choices=(".", ","),
        metavar="MARK",
        help="the raster's decimal mark, if in doubt",
    )
    add(
        "--infected",
        type=_number(0, whole=True),
        default=10,
        help="first infectious, at the centre or the raster's fullest cell (default: 10)",
    )
    add(
        "--horizon",
        type=_number(0, strict=True),
        default=100.0,
        help="the last time (default: 100)",
    )
    add("--times", type=count, default=100, help="how many times to report after 0 (default: 100)")
    add("--replicas", type=count, default=256, help="default: 256")
    add("--method", choices=("leap", "exact"), default="leap", help="default: leap")
    add(
        "--dt",
        type=_number(0, strict=True),
        help="the leap's step (default: chosen from the rates)",
    )
    add("--seed", type=_number(0, whole=True), default=0, help="default: 0")
    add(
        "--store",
        metavar="FOLDER",
        help="write to Zarr as batches finish; repeat the command to resume",
    )
    add("--scheduler", metavar="ADDRESS", help="run on the Dask cluster with this scheduler")


def _fit(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add(
        "file",
        metavar="FILE",
        help="a table of counts: CSV, TSV, xlsx or Parquet, perhaps compressed",
    )
    add(
        "--population",
        type=_number(1, whole=True),
        required=True,
        help="everyone, the first infectious included",
    )
    add(
        "--infected",
        type=_number(1, whole=True),
        default=1,
        help="infectious at time 0 (default: 1)",
    )
    add(
        "--observed",
        required=True,
        metavar="KEY",
        help="what was counted: prevalence (or I) for those ill at each time, "
        "incidence (or infection) for new cases, or any other key",
    )
    add("--column", help="the column of counts (default: the only one)")
    add("--time", help="the column of times or dates (default: guessed)")
    add("--start", metavar="DATE", help="with dates, the date of time 0")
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
        default="refuse",
        help="what to do with a negative count (default: refuse)",
    )
    add(
        "--starts",
        type=_number(1, whole=True),
        default=3,
        help="points to descend from (default: 3)",
    )
    add("--max-steps", type=_number(1, whole=True), help="of the optimiser, from each start")
    add(
        "--intervals",
        choices=("sandwich", "bootstrap"),
        default="sandwich",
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
        choices=("poisson", "gaussian", "negative-binomial"),
        default="poisson",
        help="gaussian is least squares (default: poisson)",
    )
    add(
        "--reporting",
        type=_number(0, strict=True),
        default=1.0,
        help="the share of cases reported (default: 1)",
    )


def parser() -> Parser:
    top = Parser(prog="jaxgrid", description="Stochastic epidemics in space.")
    top.add_argument("--version", action="version", version=f"jaxgrid {__version__}")
    commands = top.add_subparsers(dest="command", required=True)
    for name, build, purpose in (
        ("simulate", _simulate, "run an ensemble of outbreaks and summarise it"),
        ("fit", _fit, "fit a well-mixed model to a table of cases"),
    ):
        build(commands.add_parser(name, help=purpose, description=purpose.capitalize() + "."))
    return top


def rates(arguments: argparse.Namespace) -> dict[str, float]:
    """The preset's rates. A flag that it has no use for is a mistake."""
    given = {name: value for name in RATES if (value := getattr(arguments, name)) is not None}
    for name in given.keys() - PRESETS[arguments.preset].keys():
        raise ValueError(f"--{name} is not a rate of --preset {arguments.preset}.")
    return PRESETS[arguments.preset] | given
