"""A forecast as a table with one row for each modelling task and output, and as a file.

The columns that identify the task come first, and then `output_type`, `output_type_id` and `value`.
"""

import itertools
import os
import pathlib
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas

from jaxgrid.core import checks
from jaxgrid.core.calendars import Cadence
from jaxgrid.core.dates import Times
from jaxgrid.inference.forecast.result import Forecast
from jaxgrid.inference.outlook.result import Outlook
from jaxgrid.io.hubs.paths import Paths, as_dates, horizons_of
from jaxgrid.io.hubs.rules import Rules
from jaxgrid.io.hubs.submission import submission
from jaxgrid.io.writing import write_table
from jaxgrid.space.base import Space

Path = str | os.PathLike[str]

#: Arrow's name for each of the hubverse's types.
IN_PARQUET = {
    "character": "string",
    "double": "float64",
    "integer": "int32",
    "logical": "bool",
    "Date": "date32",
}
NO_DATES = "A hub needs dates, and the data have none. Give Observations its dates=."


def round_of(path: Path | None, reference_date: Any) -> np.datetime64 | None:
    """The date given, or else the one that a hub's file is named by."""
    named = re.match(r"\d{4}-\d\d-\d\d(?=-)", pathlib.Path(path).name) if path else None
    given = reference_date if reference_date is not None else named and named[0]
    try:
        return None if given is None else np.datetime64(given, "D")
    except ValueError:
        raise ValueError(f"The round must be a date such as 2025-01-18, not {given!r}.") from None


def _usual_table(
    targets: Sequence[Paths],
    cadence: Cadence,
    reference: np.datetime64,
    levels: Sequence[float],
    samples: int,
) -> pandas.DataFrame:
    """With FluSight's columns, for when no hub's rules are given."""
    shares = checks.increasing("levels", levels).round(12)
    checks.require("levels", shares, (shares >= 0) & (shares <= 1), "from 0 to 1")
    samples = checks.whole("samples", samples, least=0)
    tables = []
    for number, paths in enumerate(targets):
        task_ids = {
            "reference_date": as_dates(reference),
            "target": paths.target,
            "horizon": horizons_of(cadence, reference, paths.dates),
            "target_end_date": as_dates(paths.dates),
        }
        tables.append(paths.rows("quantile", shares.tolist(), task_ids))
        if samples:
            # A hub lets no two targets share a sample's number.
            ids = range(number * samples + 1, (number + 1) * samples + 1)
            tables.append(paths.rows("sample", ids, task_ids).astype({"output_type_id": int}))
    if samples:  # one column has one type
        tables = [table.astype({"output_type_id": str}) for table in tables]
    return pandas.concat(tables, ignore_index=True)


def _output(
    targets: Sequence[Paths],
    cadence: Cadence,
    reference: np.datetime64,
    path: Path | None,
    hub: tuple[Path, str | None] | None,
    levels: Sequence[float],
    samples: int,
    columns: Mapping[str, object] | None = None,
) -> pandas.DataFrame:
    """The table of some targets, by a hub's rules or else by the arguments. Also writes it.

    `hub` is its `tasks.json`, and for a single target the user's name for that, if there is one.
    """
    if hub is None:
        if columns:
            raise ValueError("columns fills those of a hub; give its tasks.json as hub.")
        table = _usual_table(targets, cadence, reference, levels, samples)
        if path is not None:
            write_table(table.astype({"output_type_id": str}), path)
        return table

    tasks_file, name = hub
    rules = Rules.read(tasks_file, reference, cadence, path)
    names = [name] if len(targets) == 1 else [paths.target for paths in targets]
    table = submission(rules, list(zip(names, targets)), columns or {}, is_a_file=path is not None)
    if path is not None:
        write_table(table, path, {column: IN_PARQUET[rules.types[column]] for column in table})
    return table


def _places(space: Space, whole: str) -> list[str]:
    """A name for each site. A single one has the name of the `whole`."""
    if not space.shape:
        return [whole]
    return list(
        space.names or map(" ".join, itertools.product(*(map(str, range(n)) for n in space.shape)))
    )


def _with_the_latest_rows(ahead: Forecast) -> tuple[np.ndarray, np.ndarray]:
    """A forecast's dates and reports, after those of the data's unfinished rows or of their last.

    A hub may ask for those, as its horizon −1. A row with a missing report is left out.
    """
    assert ahead._latest is not None
    past = ahead._past
    ts, rows = ahead.nowcast_ts, ahead._nowcast
    if not len(ts):
        ts = past.ts[-1:]
        rows = np.broadcast_to(ahead._data.values[-1], ahead._latest[:, :1].shape)
    is_whole = ~np.isnan(rows).any(axis=(0, 2))
    dates = past.dates_of(np.append(ts[is_whole], ahead.ts))
    assert dates is not None
    return dates, np.concatenate([rows[:, is_whole], ahead._latest], axis=1)


def model_output(
    ahead: Forecast,
    path: Path | None,
    hub: Path | None,
    target: str | dict[str, str] | None,
    location: str,
    reference_date: Times,
    levels: Sequence[float],
    samples: int,
    columns: Mapping[str, object] | None,
) -> pandas.DataFrame:
    """The arguments are those of `Forecast.to_hubverse`."""
    past = ahead._past
    if ahead.dates is None or past.dates is None:
        raise ValueError(NO_DATES)
    if isinstance(target, str) and len(ahead.reported) > 1:
        raise ValueError(f"target must map each of {list(ahead.reported)} to a name.")
    names = dict.fromkeys(ahead.reported, target) if isinstance(target, str) else target or {}
    reference = round_of(path if hub else None, reference_date)
    reference = past.dates[-1] if reference is None else reference
    if hub is None:
        horizons_of(past.cadence, reference, ahead.dates)
    if ahead._latest is None:
        raise ValueError(
            f"A hub takes counts over the data's intervals of {past.cadence}, and this "
            "forecast's times do not end those. Forecast at times that do."
        )
    dates, latest = (ahead.dates, ahead._latest) if hub is None else _with_the_latest_rows(ahead)
    targets = []
    for part, reports in zip(ahead._data.parts, ahead._data.split(latest).values()):
        labels = itertools.product(_places(part.space.base, location), *part.space.strata.values())
        inside = part.space.inside.ravel()
        cells = dict(zip(("location", *part.space.strata), np.array(list(labels))[inside].T))
        targets.append(Paths(names.get(part.key, part.key), dates, cells, reports[..., inside]))
    rules = None if hub is None else (hub, next(iter(names.values()), None))
    return _output(targets, past.cadence, reference, path, rules, levels, samples, columns)


def output_of_outlook(
    ahead: Outlook,
    path: Path | None,
    hub: Path | None,
    target: str | None,
    reference_date: Any,
    levels: Sequence[float],
    samples: int,
    columns: Mapping[str, object] | None,
) -> pandas.DataFrame:
    """The arguments are those of `Outlook.to_hubverse`."""
    if ahead.dates is None or ahead.past_dates is None:
        raise ValueError(NO_DATES)
    reference = round_of(path, reference_date)
    reference = ahead.past_dates[-1] if reference is None else reference
    paths = Paths(
        target or "infection", ahead.dates, {"location": np.array(ahead.places)}, ahead.paths
    )
    if hub is not None:  # it may ask for the last interval, as that will be revised
        values = np.concatenate([ahead.nowcast[:, None], ahead.paths], axis=1)
        paths = paths._replace(dates=np.append(ahead.past_dates[-1], ahead.dates), values=values)
    rules = None if hub is None else (hub, target)
    return _output([paths], ahead.cadence, reference, path, rules, levels, samples, columns)
