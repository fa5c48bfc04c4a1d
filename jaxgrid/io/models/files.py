"""`read_model`, `read_study` and `write_model`."""

import contextlib
import dataclasses
import datetime
import functools
import hashlib
import os
import pathlib
import re
import tomllib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas
import tomli_w

from jaxgrid.core import checks
from jaxgrid.inference.observations import Observations
from jaxgrid.io import files
from jaxgrid.io.cases.dates import is_date
from jaxgrid.io.cases.options import Options
from jaxgrid.io.cases.read import read_observations
from jaxgrid.io.cases.spacing import NEEDS_DATES, as_dates
from jaxgrid.io.cases.times import days_of, start_of
from jaxgrid.io.models import building
from jaxgrid.io.models.beside import path_of
from jaxgrid.io.models.describing import model_tables, start_tables
from jaxgrid.io.models.values import Context, checked
from jaxgrid.model.model import Model
from jaxgrid.model.starts import Start

MOST_BYTES = 2**24
#: A larger array goes into a file of its own.
INLINE = 1024
RUN = "times", "t0", "date", "replicas", "seed", "method", "dt", "capacity", "backend"
FIT = "names", "bounds", "by", "starts", "particles", "iterations", "blocks"
READING = "time", "start", "site", "group", "dayfirst", "decimal", "encoding", "cumulative", "where"
READING += "missing", "weeks", "interval", "line_list", "sheet", "negative"  # type: ignore[assignment]


@contextlib.contextmanager
def _naming(what: Any) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError) as error:
        raise ValueError(f"{what}: {error}") from None


@dataclasses.dataclass
class StudyFile:
    """All that a model file holds.

    Attributes
    ----------
    scenarios
        Models by name, for `compare`.
    noise
        That of the observations; Poisson where the file names none.
    observed, fit, run
        Those tables' other keys.
    """

    path: pathlib.Path
    model: Model
    start: Start
    scenarios: dict[str, Model]
    noise: Any
    observed: dict[str, Any]
    fit: dict[str, Any]
    run: dict[str, Any]

    @functools.cached_property
    def data(self) -> Observations | None:
        """The table that [observed] names, if any."""
        return self.read() if "file" in self.observed else None

    def read(self, table: Any = None, **options: Any) -> Observations:
        """That table or another, read as [observed] says, with any `options` over its own."""
        given = {
            key: self.observed[key] for key in ("columns", *READING) if key in self.observed
        } | options
        if table is None:
            if "file" not in self.observed:
                raise ValueError(
                    f'{self.path} has no data: give a table, or file = "cases.csv" under '
                    "[observed]."
                )
            table = path_of(self.path.parent, self.observed["file"], "observed.file")
        if "columns" not in given:
            given["columns"] = dict.fromkeys(self.model.infections[:1] or self.model.keys[-1:])
        columns = {
            key: name or None
            for key, name in checked(
                given.pop("columns"), "observed.columns", (), self.model.keys
            ).items()
        }
        read = functools.partial(read_observations, table, columns, space=self.model.space, **given)
        if "date" not in self.run:
            return read()
        if "start" in given:
            dayfirst, weeks = given.get("dayfirst"), given.get("weeks")
            spelt = Options(columns, start=given["start"], dayfirst=dayfirst, weeks=weeks)
            if start_of(spelt, ()) != _origin(self.run["date"]):
                raise ValueError(
                    f"The data's start, {given['start']}, is not the date of time 0 under [run], "
                    f"{self.run['date']}. Leave one of them out."
                )
            return read()
        try:
            return read(start=self.run["date"])
        except ValueError as error:
            if NEEDS_DATES not in str(error):
                raise
        return read()

    def with_dates(self, table: pandas.DataFrame) -> pandas.DataFrame:
        """A table of results, with a date after its time where [run] has one."""
        origin = _origin(self.run.get("date"))
        if origin is None or "date" in table:
            return table
        dated = table.copy(deep=False)
        dated.insert(
            table.columns.get_loc("time") + 1, "date", as_dates(origin + table.time.values)
        )
        return dated


def _tables(path: pathlib.Path) -> dict[str, Any]:
    if path.stat().st_size > MOST_BYTES:
        raise ValueError(f"It is over {MOST_BYTES >> 20} MB; put large arrays in files beside it.")
    text = files.decoded(files.contents(path))
    try:
        return tomllib.loads(text.lstrip("\ufeff").replace("\xa0", " "))
    except RecursionError:
        raise ValueError("Its lists or tables are nested too deeply.") from None
    except tomllib.TOMLDecodeError as error:
        number = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1].strip() if number else ""
        hint = ' Use straight quotes, ".' if re.search("[“”„‘’]", line) else ""
        hint = " In a path, write / for \\." if "\\" in line else hint
        hint = " Write a decimal point, not a comma." if re.search(r"= *\d+,\d+$", line) else hint
        raise ValueError(
            f"It is not TOML: {error}{f', {checks.brief(line)}' * bool(line)}.{hint}"
        ) from None


def _origin(date: Any) -> float | None:
    if date is not None and not is_date(date):
        raise ValueError(f"run.date must be a date such as 2025-01-05, not {checks.brief(date)}.")
    return None if date is None else start_of(Options({"": None}, start=date), ())


def _in_days(value: Any, origin: float | None) -> Any:
    """The same, with each date as a time."""
    if isinstance(value, Mapping):
        return {key: _in_days(each, origin) for key, each in value.items()}
    if isinstance(value, list):
        return [_in_days(each, origin) for each in value]
    if not isinstance(value, datetime.date):
        return value
    if origin is None:
        raise ValueError(f"{value} is a date, so [run] needs date, that of time 0.")
    return days_of(pandas.Timestamp(value).tz_localize(None)) - origin


def _scenario(name: str, given: Any, model: Model, context: Context) -> Model:
    with _naming(f"[scenarios.{name}]"):
        checks.instance("It", given, Mapping, "a table of changes")
        # A parameter may stand by itself, without params.
        loose = {key: x for key, x in given.items() if key not in building.CHANGES}
        known = [*model.params, *(axis.name for axis in model.groups.axes)]
        for key in loose:
            checks.one_of("a key", key, [*known, *building.CHANGES])
        changes = building.changes_of(
            dict(given) | {"params": loose | dict(given.get("params", {}))}, context
        )
        if any(value for key, value in changes.items() if key != "params"):
            return model.extend(**changes)
        return model.with_params(**changes["params"])


def read_study(path: str | os.PathLike[str], changes: Mapping[str, Any] | None = None) -> StudyFile:
    """All that a model file holds. Reading it runs no code.

    `changes` gives parameters other values, written as in the file, before any scenario's own.
    """
    given = pathlib.Path(path).expanduser()
    file = path_of(given.parent, given.name, "The model file")
    with _naming(file):
        tables = checked(
            _tables(file), "the file", (), (*building.MODEL, "scenarios", "observed", "fit", "run")
        )
        run = checked(tables.pop("run", {}), "[run]", (), RUN)
        observed = checked(
            tables.pop("observed", {}), "[observed]", (), ("file", "columns", "noise", *READING)
        )
        origin = _origin(run.get("date"))
        tables, context = (
            _in_days(tables, origin),
            Context(file.parent, tables.get("decimal"), origin),
        )
        run |= {key: _in_days(run[key], origin) for key in ("times", "t0") if key in run}
        model = building.model_of(tables, context)
        start = building.start_of(tables, model, context)
        start.laid_on(model)
        if changes:
            model = model.with_params(
                **{name: context.value(_in_days(x, origin), name) for name, x in changes.items()}
            )
        scenarios = tables.get("scenarios", {})
        checks.instance("[scenarios]", scenarios, Mapping, "tables such as [scenarios.lockdown]")
        building.method_of(run)
        if "times" in run:
            run["times"] = checks.increasing(
                "run.times", building.times_of(run["times"], "run.times", run.get("t0", 0.0))
            )
        return StudyFile(
            file,
            model,
            start,
            {name: _scenario(name, x, model, context) for name, x in scenarios.items()},
            building.noise_of(_in_days(observed.get("noise", {}), origin), context),
            observed,
            checked(tables.get("fit", {}), "[fit]", (), FIT),
            run,
        )


def read_model(path: str | os.PathLike[str]) -> tuple[Model, Start]:
    """The model and its start, from a TOML file. Paths inside it are relative to it."""
    study = read_study(path)
    return study.model, study.start


def write_model(path: str | os.PathLike[str], model: Model, start: Start) -> None:
    """Write a file that `read_model` reads back. Large arrays go beside it, as .npy files."""
    checks.instance("model", model, Model, "a jg.Model")
    checks.instance("start", start, Start, "a jg.Counts, a jg.Densities or a jg.Draws")
    path, beside = pathlib.Path(path).expanduser(), dict[str, np.ndarray]()

    def plain(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {key: plain(each) for key, each in value.items()}
        if isinstance(value, list | tuple):
            return list(map(plain, value))
        if isinstance(value, np.ndarray) and value.size > INLINE:
            # Named by content, so that it overwrites nothing else.
            digest = hashlib.sha256(f"{value.shape}{value.dtype}".encode() + value.tobytes())
            beside[name := f"{path.stem}-{digest.hexdigest()[:10]}.npy"] = value
            return {"file": name}
        return value.tolist() if isinstance(value, np.ndarray | np.generic) else value

    # As tables of their own, since the writer would put short ones first and so reorder the events.
    tables = plain(model_tables(model) | start_tables(model, start))
    ordered = {name: tables.pop(name, {}) for name in ("groups", "transitions", "transfers")}
    parts = [
        tables,
        *({kind: {name: x}} for kind, named in ordered.items() for name, x in named.items()),
    ]
    text = "\n".join(map(tomli_w.dumps, parts))
    for name, array in beside.items():
        np.save(path.parent / name, array, allow_pickle=False)
    path.write_text(text, "utf-8")
