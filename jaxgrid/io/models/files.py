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
from jaxgrid.core.dates import Times, calendar_from
from jaxgrid.inference.observations import Observations
from jaxgrid.io import files
from jaxgrid.io.cases.dates import is_date
from jaxgrid.io.cases.options import Options
from jaxgrid.io.cases.read import read_observations
from jaxgrid.io.cases.spacing import NeedsDates, as_dates
from jaxgrid.io.cases.times import days_of, start_of
from jaxgrid.io.models import building
from jaxgrid.io.models.describing import model_tables, start_tables
from jaxgrid.io.models.settings import with_settings
from jaxgrid.io.models.side_tables import path_of
from jaxgrid.io.models.values import Context, checked
from jaxgrid.model.model import Model
from jaxgrid.system.runnable import without_dates
from jaxgrid.system.starts import Start

MOST_BYTES = 2**24
#: A larger array goes into a file of its own.
INLINE = 1024
RUN = "times", "t0", "date", "replicas", "seed", "method", "dt", "capacity", "backend"
FIT = "names", "bounds", "by", "starts", "particles", "iterations", "blocks", "approximation"
#: The tables that hold what a command is to ask, each with its keys.
QUESTIONS = {
    "sweep": ("over", "outcomes", "replicas"),
    "sensitivity": ("over", "outcomes", "samples"),
    "risk": ("event", "before", "rtol"),
    "optimize": ("minimize", "controls", "subject_to", "replicas"),
}
#: The keys of [observed] that are arguments of `read_observations`.
READING = (
    *("time", "start", "site", "group", "dayfirst", "decimal", "encoding", "cumulative", "where"),
    *("missing", "weeks", "interval", "line_list", "sheet", "negative", "absent", "since"),
)


@contextlib.contextmanager
def _naming(what: object) -> Iterator[None]:
    """Put the name of a file or of a table before any error that is raised inside."""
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
    questions
        The tables [sweep], [sensitivity], [risk] and [optimize], by name.
    streams
        Where the file has several [[observed]], those after the first.
    """

    path: pathlib.Path
    model: Model
    start: Start
    scenarios: dict[str, Model]
    noise: Any
    observed: dict[str, Any]
    fit: dict[str, Any]
    run: dict[str, Any]
    questions: dict[str, dict[str, Any]] = dataclasses.field(default_factory=dict)
    streams: list[dict[str, Any]] = dataclasses.field(default_factory=list)

    @functools.cached_property
    def data(self) -> Observations | None:
        """The table that [observed] names, if any."""
        return self.read() if "file" in self.observed else None

    def usual_key(self) -> str:
        """What a table counts where nothing says: the new infections, if they have one route."""
        routes = self.model.infections
        if len(routes) > 1:
            raise ValueError(
                f"The model has several routes of infection, {', '.join(routes)}. Say what the "
                f'table counts, as in columns = {{ {routes[0]} = "cases" }} under [observed].'
            )
        return routes[0] if routes else self.model.system.state_keys[-1]

    def read(self, table: str | None = None, **options: Any) -> Observations:
        """That table or another, read as [observed] says, with any `options` over its own.

        Any further streams are joined to it.
        """
        data = self._read_first(table, options)
        for stream in self.streams:
            data |= dataclasses.replace(self, observed=stream)._read_first(None, {})
        return data

    def _read_first(self, table: object, options: dict[str, Any]) -> Observations:
        """The first stream of `[observed]`, from its own file or from another `table`."""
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
            given["columns"] = {self.usual_key(): None}
        columns = {
            key: name or None
            for key, name in checked(
                given.pop("columns"), "observed.columns", (), self.model.keys
            ).items()
        }
        read = functools.partial(read_observations, table, columns, model=self.model, **given)
        if "date" not in self.run:
            return read()
        if "start" in given:
            dayfirst = given.get("dayfirst")
            weeks = given.get("weeks")
            spelt = Options(columns, start=given["start"], dayfirst=dayfirst, weeks=weeks)
            if start_of(spelt, ()) != _origin(self.run["date"]):
                raise ValueError(
                    f"The data's start, {given['start']}, is not the date of time 0 under [run], "
                    f"{self.run['date']}. Leave one of them out."
                )
            return read()
        try:
            return read(start=self.run["date"])
        except NeedsDates:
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
    """A model file's TOML. A slip in it is refused with its place."""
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
        quoted = f", {checks.brief(line)}" if line else ""
        raise ValueError(f"It is not TOML: {error}{quoted}.{hint}") from None


def _origin(date: object) -> float | None:
    """The date of time 0, in days since 1970, or None."""
    if date is not None and not is_date(date):
        raise ValueError(f"run.date must be a date such as 2025-01-05, not {checks.brief(date)}.")
    days = None if date is None else start_of(Options({"": None}, start=date), ())
    return None if days is None else float(days)


def _in_days(value: object, origin: float | None) -> Any:
    """A value of a file, with each date in it as a time."""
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
    """The model with one of `[scenarios]`'s changes."""
    with _naming(f"[scenarios.{name}]"):
        checks.instance("It", given, Mapping, "a table of changes")
        # A parameter may stand by itself, without params.
        loose = {key: x for key, x in given.items() if key not in building.CHANGES}
        owners = [name.partition(".")[0] for name in model.params]
        known = [*model.params, *owners, *(axis.name for axis in model.groups.axes)]
        for key in loose:
            checks.one_of("a key", key, [*known, *building.CHANGES])
        changes = building.changes_of(
            dict(given) | {"params": loose | dict(given.get("params", {}))}, context
        )
        if any(value for key, value in changes.items() if key != "params"):
            return model.extend(**changes)
        return model.with_params(**changes["params"])


def _streams(given: object) -> list[dict[str, Any]]:
    """One table [observed], or several [[observed]]."""
    keys = "file", "columns", "noise", *READING
    if not isinstance(given, list) or len(given) == 1:
        return [checked(given[0] if isinstance(given, list) else given, "[observed]", (), keys)]
    return [checked(each, "each [[observed]]", ("file", "columns"), keys) for each in given] or [{}]


def _noise_of(streams: list[dict[str, Any]], context: Context) -> Any:
    """The one stream's noise, or for several streams each key's."""
    noises = [
        building.noise_of(_in_days(stream.get("noise", {}), context.origin), context)
        for stream in streams
    ]
    if len(streams) == 1:
        return noises[0]
    by_key: dict[str, Any] = {}
    for stream, noise in zip(streams, noises):
        by_key |= noise if isinstance(noise, Mapping) else dict.fromkeys(stream["columns"], noise)
    return by_key


def read_study(path: str | os.PathLike[str], changes: Mapping[str, Any] | None = None) -> StudyFile:
    """All that a model file holds. Reading it runs no code.

    Parameters
    ----------
    path
        The model file.
    changes
        Other values of parameters, written as in the file, or of any unknown as `vary` names it,
        such as `"beta[1]"` or `"initial.I"`. A scenario's own come after them.

    Returns
    -------
    StudyFile
        With `.model`, `.start`, `.scenarios`, `.data`, `.noise` and the settings.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import jaxgrid as jg
    >>> folder = pathlib.Path(tempfile.mkdtemp())
    >>> model = jg.sir(jg.WellMixed(), beta=0.5, alpha=0.25)
    >>> start = jg.Counts({"S": 990, "I": 10})
    >>> jg.write_model(folder / "sir.toml", model, start)
    >>> float(read_study(folder / "sir.toml", {"beta": 0.75}).model.params["beta"])
    0.75
    """
    given = pathlib.Path(path).expanduser()
    file = path_of(given.parent, given.name, "The model file")
    with _naming(file):
        tables = checked(
            _tables(file),
            "the file",
            (),
            (*building.MODEL, "scenarios", "observed", "fit", "run", *QUESTIONS),
        )
        run = checked(tables.pop("run", {}), "[run]", (), RUN)
        observed, *streams = _streams(tables.pop("observed", {}))
        origin = _origin(run.get("date"))
        context = Context(file.parent, tables.get("decimal"), origin)
        tables = _in_days(tables, origin)
        run |= {key: _in_days(run[key], origin) for key in ("times", "t0") if key in run}
        model = building.model_of(tables, context)
        start = building.start_of(tables, model, context)
        start.laid_on(model.system)
        if changes:
            values = {name: context.value(_in_days(x, origin), name) for name, x in changes.items()}
            model, start = with_settings(model, start, values, run.get("t0", 0.0))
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
            _noise_of([observed, *streams], context),
            observed,
            checked(tables.get("fit", {}), "[fit]", (), FIT),
            run,
            {k: checked(tables.get(k, {}), f"[{k}]", (), keys) for k, keys in QUESTIONS.items()},
            streams,
        )


def read_model(path: str | os.PathLike[str]) -> tuple[Model, Start]:
    """The model and its start, from a TOML file. Paths inside it are relative to it.

    Parameters
    ----------
    path
        The model file.

    Returns
    -------
    Model, Start
        Ready for any engine.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import jaxgrid as jg
    >>> folder = pathlib.Path(tempfile.mkdtemp())
    >>> model = jg.sir(jg.WellMixed(), beta=0.5, alpha=0.25)
    >>> start = jg.Counts({"S": 990, "I": 10})
    >>> jg.write_model(folder / "sir.toml", model, start)
    >>> read_model(folder / "sir.toml")[0]
    Model(S-I-R on WellMixed(), beta=0.5, alpha=0.25, mu=0)
    """
    study = read_study(path)
    return study.model, study.start


def write_model(
    path: str | os.PathLike[str], model: Model, start: Start, *, t0: Times = 0.0
) -> None:
    """Write a file that `read_model` reads back. Large arrays go beside it, as .npy files.

    Parameters
    ----------
    path
        The file, which is replaced if it exists.
    model, start
        What is written. Neither may hold a Python function.
    t0
        The time of the start, for the file's `[run]`. A model with dates needs a date.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import jaxgrid as jg
    >>> folder = pathlib.Path(tempfile.mkdtemp())
    >>> model = jg.sir(jg.WellMixed(), beta=0.5, alpha=0.25)
    >>> start = jg.Counts({"S": 990, "I": 10})
    >>> jg.write_model(folder / "sir.toml", model, start)
    >>> "[transitions.infection]" in (folder / "sir.toml").read_text()
    True
    """
    model, _, t0 = without_dates(model, start, (), t0)
    path = pathlib.Path(path).expanduser()
    beside = dict[str, np.ndarray]()

    def plain(value: object) -> Any:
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
    run: dict[str, Any] = {"t0": float(checks.finite("t0", t0))} if t0 else {}
    if model.epoch is not None:
        run["date"] = calendar_from(model.epoch).date.item()
    ordered = {name: tables.pop(name, {}) for name in ("groups", "transitions", "transfers")}
    parts = [
        tables,
        *({kind: {name: x}} for kind, named in ordered.items() for name, x in named.items()),
        *([{"run": run}] if run else []),
    ]
    text = "\n".join(map(tomli_w.dumps, parts))
    for name, array in beside.items():
        np.save(path.parent / name, array, allow_pickle=False)
    path.write_text(text, "utf-8")
