"""A forecast in the hubverse's model-output format.

That is one row for each modelling task and output: the columns that identify the task, and then
`output_type`, `output_type_id` and `value`.
"""

import itertools
import os
import pathlib
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas
from jaxtyping import Float

from jaxgrid.core import checks
from jaxgrid.core.calendars import Cadence
from jaxgrid.core.dates import Times
from jaxgrid.inference.forecast.result import Forecast
from jaxgrid.inference.outlook.result import Outlook
from jaxgrid.io.hub_rules import ROLES, Rules
from jaxgrid.io.writing import write_table
from jaxgrid.space.base import Space
from jaxgrid.space.labels import Directory

Path = str | os.PathLike[str]


class Paths(NamedTuple):
    """One target's counts, each over the one interval that ends at its date."""

    target: str
    dates: np.ndarray
    #: The "location" of each cell, and its group along any axes.
    cells: dict[str, np.ndarray]
    values: Float[np.ndarray, "replicas times cells"]


def round_of(path: Path | None, reference_date: Any) -> np.datetime64 | None:
    """The date given, or else the one that a hub's file is named by."""
    named = re.match(r"\d{4}-\d\d-\d\d(?=-)", pathlib.Path(path).name) if path else None
    given = reference_date if reference_date is not None else named and named[0]
    try:
        return None if given is None else np.datetime64(given, "D")
    except ValueError:
        raise ValueError(f"The round must be a date such as 2025-01-18, not {given!r}.") from None


def horizons_of(cadence: Cadence, reference: np.datetime64, dates: np.ndarray) -> np.ndarray:
    """How many of the data's intervals each date lies after the round's."""
    assert cadence.calendar is not None
    times_of = cadence.calendar.times_of
    intervals = cadence.intervals(times_of(np.array([reference])), times_of(dates))
    horizons = np.round(intervals).astype(int)
    at_fault = np.flatnonzero(np.abs(intervals - horizons) > 0.05)
    if len(at_fault):
        k = at_fault[0]
        raise ValueError(
            f"A horizon counts the data's intervals of {cadence}, and {dates[k]} lies "
            f"{intervals[k]:.2f} of them after the reference date, {reference}. Forecast at the "
            "ends of the data's intervals, and give one of those as reference_date."
        )
    return horizons


def rules_for(hub: Path, target: str | None, reference: np.datetime64, cadence: Cadence) -> Rules:
    """A hub's rules, once it is plain that it has such a round and counts such intervals."""
    rules = Rules.read(hub, target, reference.astype("datetime64[D]").astype(object))
    day = str(reference.astype("datetime64[D]"))
    if rules.column("round") and day not in rules.allowed("round"):
        raise ValueError(
            f"The hub has no round on {day} (its rule valid_round_id). Begin the file's name with "
            "the round's date, or give reference_date."
        )
    assert cadence.calendar is not None
    step = np.diff(cadence.calendar.dates_of(cadence.after(0.0, [0, 1]))) / np.timedelta64(1, "D")
    if rules.days_a_step not in (None, step[0]):
        raise ValueError(
            f"The hub's counts cover {rules.days_a_step} days each, and the data's {step[0]:g} "
            "(its rule horizon_timediff). Add the data up to the hub's intervals."
        )
    return rules


def wanted_horizons(rules: Rules) -> list[int]:
    """All from 0 on, and an earlier one only where the hub requires it."""
    return sorted(k for k in rules.allowed("horizon") if k >= 0 or k in rules.required("horizon"))


def _long(
    paths: Paths, tasks: dict[str, Any], kind: str, ids: np.ndarray, values: np.ndarray
) -> pandas.DataFrame:
    """One type of output as a table with a row for each value."""
    columns: dict[str, Any] = (
        tasks | paths.cells | {"output_type": kind, "output_type_id": ids, "value": values}
    )
    return pandas.DataFrame(
        {k: np.broadcast_to(x, values.shape).ravel() for k, x in columns.items()}
    )


def _rows_of(
    paths: Paths,
    horizons: np.ndarray,
    reference: np.datetime64,
    levels: np.ndarray,
    ids: np.ndarray,
) -> list[pandas.DataFrame]:
    """`ids` has a row for each sample, and names it at each time and cell."""

    def as_dates(days: np.ndarray) -> np.ndarray:
        return days.astype("datetime64[D]").astype(object)

    tasks = {
        "reference_date": as_dates(np.array([reference]))[0],
        "target": paths.target,
        "horizon": horizons[:, None],
        "target_end_date": as_dates(paths.dates)[:, None],
    }
    # Each quantile is one of the replicas' own values, and so whole where the counts are.
    quantiles = np.quantile(paths.values, levels, axis=0, method="inverted_cdf")
    names = levels.astype(str) if len(ids) else levels  # one column has one type
    tables = (
        [_long(paths, tasks, "quantile", names[:, None, None], quantiles)] if len(levels) else []
    )
    if len(ids):
        tables.append(_long(paths, tasks, "sample", ids.astype(str), paths.values[: len(ids)]))
    return tables


def _check_samples(samples: int, paths: Paths) -> None:
    """Refuse more sample paths than there are replicas."""
    if samples > len(paths.values):
        raise ValueError(
            f"{samples:,} samples are needed, and there are {len(paths.values):,} replicas. Ask "
            "for more replicas (a hub's rule spl_n)."
        )


def _as_the_hub_has_them(paths: Paths, rules: Rules) -> Paths:
    """With the hub's own spelling of each location, and without those that it lacks."""
    if rules.column("location") is None:
        return paths
    known = Directory(list(map(str, rules.allowed("location"))))
    found = [known.find(name) for name in paths.cells["location"]]
    is_known = np.array([index is not None for index in found])
    unknown = list(dict.fromkeys(paths.cells["location"][~is_known].tolist()))
    if not is_known.any():
        raise ValueError(
            f"Nothing was written, since the hub has no location {unknown[0]!r} (its rule "
            f"valid_vals). Its own are {checks.brief(known.names)}; give location= for one place."
        )
    if unknown:
        checks.warn(
            f"The hub has no location {', '.join(map(repr, unknown))}, so that is left out."
        )
    cells = {name: labels[is_known] for name, labels in paths.cells.items()}
    cells["location"] = np.array([known.names[index] for index in found if index is not None])
    return paths._replace(cells=cells, values=paths.values[..., is_known])


def _for_a_hub(
    paths: Paths, rules: Rules, reference: np.datetime64, cadence: Cadence
) -> pandas.DataFrame:
    """The table that a hub's rules ask for, checked against them."""
    horizons = horizons_of(cadence, reference, paths.dates)
    is_wanted = np.isin(horizons, wanted_horizons(rules))
    if not is_wanted.any():
        raise ValueError(
            f"Nothing was written, since the hub has none of the horizons {horizons.tolist()} (its "
            "rule valid_vals). Check the round's date against the data's last."
        )
    paths = _as_the_hub_has_them(paths, rules)
    paths = paths._replace(
        target=rules.target, dates=paths.dates[is_wanted], values=paths.values[:, is_wanted]
    )
    samples = rules.sampling.get("min_samples_per_task", 0)
    _check_samples(samples, paths)
    # A sample's id names one path. It spans what the hub does not list as apart.
    apart = rules.sampling.get("compound_taskid_set") or list(rules.task_ids)
    times = len(paths.dates) if {*ROLES["horizon"], *ROLES["end"]} & set(apart) else 1
    cells = paths.values.shape[2] if "location" in apart else 1
    ids = 1 + np.arange(cells * times * samples).reshape(cells, times, samples).T

    table = pandas.concat(
        _rows_of(paths, horizons[is_wanted], reference, np.array(rules.levels), ids),
        ignore_index=True,
    )
    table = table.rename(
        columns={names[0]: rules.column(role) or "" for role, names in ROLES.items()}
    )
    for name in rules.task_ids.keys() - set(table.columns):
        values = (rules.task_ids[name].get("required") or []) + (
            rules.task_ids[name].get("optional") or []
        )
        if len(values) > 1:
            raise ValueError(
                f"Nothing was written, since the hub has a column {name!r}, and the forecast does "
                "not say what goes in it (its rule colnames)."
            )
        table[name] = values[0] if values else None
    table = table[[*rules.task_ids, "output_type", "output_type_id", "value"]]
    rules.check(table)
    return table.astype({"value": np.int64}) if (table.value % 1 == 0).all() else table


def _output(
    targets: Sequence[Paths],
    cadence: Cadence,
    reference: np.datetime64,
    path: Path | None,
    hub: tuple[Path, str | None] | None,
    levels: Sequence[float],
    samples: int,
) -> pandas.DataFrame:
    """The table of some targets, by a hub's rules or else by the arguments. Also writes it."""
    if hub is not None:
        if len(targets) > 1:
            raise ValueError("A hub's rules are for one target, and this forecast has several.")
        table = _for_a_hub(targets[0], rules_for(*hub, reference, cadence), reference, cadence)
    else:
        shares = checks.increasing("levels", levels).round(12)
        checks.require("levels", shares, (shares >= 0) & (shares <= 1), "from 0 to 1")
        samples = checks.whole("samples", samples, least=0)
        tables = []
        for number, paths in enumerate(targets):
            _check_samples(samples, paths)
            # A hub lets no two targets share a sample's number.
            ids = number * samples + np.arange(1, samples + 1)[:, None, None]
            tables += _rows_of(
                paths, horizons_of(cadence, reference, paths.dates), reference, shares, ids
            )
        table = pandas.concat(tables, ignore_index=True)
    if path is not None:
        write_table(table.astype({"output_type_id": str}), path)
    return table


NO_DATES = "A hub needs dates, and the data have none. Give Observations its dates=."


def _places(space: Space, whole: str) -> list[str]:
    """A name for each site. A single one has the name of the `whole`."""
    if not space.shape:
        return [whole]
    return list(
        space.names or map(" ".join, itertools.product(*(map(str, range(n)) for n in space.shape)))
    )


def model_output(
    ahead: Forecast,
    path: Path | None,
    hub: Path | None,
    target: str | dict[str, str] | None,
    location: str,
    reference_date: Times,
    levels: Sequence[float],
    samples: int,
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
    horizons_of(past.cadence, reference, ahead.dates)
    if ahead._latest is None:
        raise ValueError(
            f"A hub takes counts over the data's intervals of {past.cadence}, and this "
            "forecast's times do not end those. Forecast at times that do."
        )
    targets = []
    for part, reports in zip(ahead._data.parts, ahead._data.split(ahead._latest).values()):
        labels = itertools.product(_places(part.space.base, location), *part.space.strata.values())
        inside = part.space.inside.ravel()
        cells = dict(zip(("location", *part.space.strata), np.array(list(labels))[inside].T))
        targets.append(
            Paths(names.get(part.key, part.key), ahead.dates, cells, reports[..., inside])
        )
    rules = None if hub is None else (hub, next(iter(names.values()), None))
    return _output(targets, past.cadence, reference, path, rules, levels, samples)


def output_of_outlook(
    ahead: Outlook,
    path: Path | None,
    hub: Path | None,
    target: str | None,
    reference_date: Any,
    levels: Sequence[float],
    samples: int,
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
    return _output([paths], ahead.cadence, reference, path, rules, levels, samples)
