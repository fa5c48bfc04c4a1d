"""What one round of a hub asks for, and whether a forecast is of that kind.

A refusal names the check of the hubverse's own validator that the file would fail.
"""

import os
import pathlib
import re
from typing import NamedTuple, NoReturn

import numpy as np

from jaxgrid.core import checks
from jaxgrid.core.calendars import Cadence
from jaxgrid.io.hubs.paths import NEARLY_AN_END, Paths, intervals_after
from jaxgrid.io.hubs.tasks import HORIZON, Hub, ModelTask, Round, Target

DAYS_IN = {"day": 1, "week": 7}
#: Units that are no count.
OF_A_RATE = re.compile(r"proportion|percent|share|fraction|\brates?\b|%|per 1")


def refuse(cause: str, rule: str, remedy: str = "") -> NoReturn:
    """Raise the error that says why there is no file."""
    raise ValueError(
        f"Nothing was written, since {cause} (the hub's rule {rule}). {remedy}".strip()
    )


def served_outputs(task: ModelTask) -> list[str]:
    """Those of a task's types of output that replicas can give."""
    kinds = ["mean", "median", "quantile", "sample"]
    if all(type(bound) in (int, float) for bound in task.ids_of("cdf")):
        kinds.append("cdf")
    return [kind for kind in task.output_types if kind in kinds]


def _why_not_served(task: ModelTask, target: Target) -> str | None:
    """What keeps a target from being read off the reports of single intervals."""
    if target.is_cumulative:
        return "cumulative, and tasks.json does not say from when it is summed"
    has_times = task.allowed(HORIZON) or task.end_column
    if target.about.get("is_step_ahead") is False or not has_times:
        return "no count by horizon"
    kind = target.about.get("target_type", "continuous")
    if kind not in ("continuous", "discrete"):
        return f"no count: its type is {kind}"
    if not served_outputs(task):
        return f"no count: the hub takes it only as {' or '.join(task.output_types)}"
    return None


def _is_a_rate(task: ModelTask, target: Target) -> bool:
    """Whether the hub means a share or a rate, by its units or by its highest value."""
    kinds = [task.output_types.get(kind) for kind in ("quantile", "sample", "mean", "median")]
    is_at_most_one = any(kind["value"].get("maximum") == 1 for kind in kinds if kind)
    return is_at_most_one or bool(OF_A_RATE.search(target.units))


def _round_on(hub: Hub, day: str, file_name: str) -> Round:
    """The round that a file is named after, or else the one that is held on a day."""
    named = [x for x in hub.rounds if x.name and file_name.startswith(f"{x.name}-")]
    held = [x for x in named or hub.rounds if day in x.dates or not x.dates]
    if len(held) > 1 and not held[0].dates:
        refuse(
            "the hub has several rounds without dates", "valid_round_id", "Name the file by one."
        )
    if not held:
        days = sorted({other for each in hub.rounds for other in each.dates})
        later = int(np.searchsorted(days, day))
        nearest = " and ".join(days[max(later - 1, 0) : later + 1])
        refuse(
            f"the hub has no round on {day}",
            "valid_round_id",
            f"The nearest are on {nearest}. Begin the "
            "file's name with the round's date, or give reference_date.",
        )
    return held[0]


class Rules(NamedTuple):
    """One round of a hub, for data that come at some cadence."""

    round: Round
    types: dict[str, str]
    day: np.datetime64
    cadence: Cadence

    @classmethod
    def read(
        cls,
        hub: str | os.PathLike[str],
        day: np.datetime64,
        cadence: Cadence,
        file: str | os.PathLike[str] | None,
    ) -> "Rules":
        """From a hub's `tasks.json`, for the round of a day and a `file` that is to be written."""
        whole = Hub.read(hub)
        day = day.astype("datetime64[D]")
        name = pathlib.Path(file or "")
        own = _round_on(whole, str(day), name.name)
        if file and own.formats and name.suffix[1:].lower() not in own.formats:
            refuse(f"the round takes only files of {' or '.join(own.formats)}", "file_format")
        return cls(own, whole.types, day, cadence)

    @property
    def open_tasks(self) -> list[ModelTask]:
        """The model tasks that are held on this day."""
        column = self.round.column
        return [
            task
            for task in self.round.tasks
            if not task.allowed(column) or str(self.day) in task.allowed(column)
        ]

    def tasks_of(self, name: str | None, are_counts: bool) -> list[tuple[ModelTask, Target]]:
        """Every model task of a target that a forecast can serve, each with what it says of it.

        Without a `name` it is the one target that suits the forecast, of which `are_counts` says
        whether it is of counts or of rates.
        """
        pairs = [(task, target) for task in self.open_tasks for target in task.targets]
        served = [pair for pair in pairs if _why_not_served(*pair) is None]
        if name is None:
            fitting = [pair for pair in served if _is_a_rate(*pair) != are_counts]
            names = list(dict.fromkeys(target.name for _, target in fitting or served))
            if len(names) != 1:
                raise ValueError(
                    f"Say with target= which of the hub's targets is counted: {names}."
                )
            name = names[0]
        own = [(task, target) for task, target in served if target.is_called(name)]
        if not own:
            names = list(dict.fromkeys(target.name for _, target in served))
            for task, target in pairs:
                if target.is_called(name):
                    cause = _why_not_served(task, target)
                    raise ValueError(f"target: {name!r} is {cause}. jaxgrid serves {names}.")
            checks.one_of("target", name, names)
        for _, target in own:
            self._check_the_unit(target)
        return own

    def _check_the_unit(self, target: Target) -> None:
        """Raise unless each of the data's rows covers one step of the hub's horizon."""
        cadence = self.cadence
        assert cadence.calendar is not None
        first, second = cadence.calendar.dates_of(cadence.after(0.0, [0, 1]))
        days = (second - first) / np.timedelta64(1, "D")
        is_monthly = cadence.interval == "month"
        unit = target.time_unit
        if unit is None or DAYS_IN.get(unit) == days or (unit == "month" and is_monthly):
            return
        if is_monthly:
            own = "a month"
        elif days == 1:
            own = "a day"
        else:
            own = f"{days:g} days"
        refuse(
            f"the hub's {target.name!r} covers a {unit}, and each of the data's rows {own}",
            "horizon_timediff",
            "Add the data up to the hub's intervals.",
        )

    def check_the_scale(self, task: ModelTask, target: Target, paths: Paths) -> None:
        """Raise if a forecast of counts would stand for shares, or the other way round."""
        if _is_a_rate(task, target) and paths.are_counts and paths.values.any():
            cause = (
                f"{target.name!r} is no count, but a share or a rate, and the forecast is of counts"
            )
            refuse(cause, "value_col_valid", "Forecast the hub's own data of that target.")
        if target.units == "count" and not paths.are_counts and paths.values.max() <= 1:
            refuse(f"{target.name!r} is a count, and the forecast is of shares", "value_col_valid")

    def _listed_shift(self, task: ModelTask, target: Target) -> np.timedelta64 | None:
        """From a round to the end of its horizon 0, where the first and last dates agree on it."""
        days = DAYS_IN.get(target.time_unit or "")
        lists = [
            sorted(task.allowed(name)) for name in (self.round.column, task.end_column, HORIZON)
        ]
        if days is None or not all(lists):
            return None
        rounds, ends, horizons = lists
        first, last = (
            np.datetime64(ends[k]) - np.datetime64(rounds[k]) - days * horizons[k] for k in (0, -1)
        )
        return first if first == last else None

    def horizons(self, task: ModelTask, target: Target, dates: np.ndarray) -> np.ndarray:
        """Those of the intervals that end on some dates.

        A round need not be on a day that ends one. Horizon 1 is then the first interval to end
        after it, unless the hub's list of end dates shows another.
        """

        def are_whole(intervals: np.ndarray) -> bool:
            return bool((np.abs(intervals - np.round(intervals)) <= NEARLY_AN_END).all())

        intervals = intervals_after(self.cadence, self.day, dates)
        shift = self._listed_shift(task, target)
        if not are_whole(intervals) and shift is not None:
            intervals = intervals_after(self.cadence, self.day + shift, dates)
        if are_whole(intervals):
            return np.round(intervals).astype(int)
        horizons = np.ceil(intervals).astype(int)
        if task.allowed(HORIZON):
            checks.warn(
                f"The round of {self.day} is not on a day that ends one of the data's intervals. "
                f"The one that ends on {dates[-1].astype('datetime64[D]')} is taken as horizon "
                f"{horizons[-1]}; check that against the hub's own guide."
            )
        return horizons
