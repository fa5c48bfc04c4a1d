"""A hub's `tasks.json`, by the hubverse's schemas from v3.0.0 on.

A hub has rounds, and a round has *model tasks*. Each of those lists the values of the *task ids*,
which are the columns that say what is forecast, and the types of output that it takes.
"""

import json
import os
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

from jaxgrid.io import files

#: A part of the file, as JSON values.
Json = dict[str, Any]

#: The schema's own names for these task ids. A hub may say that its round is in another.
ROUND_COLUMNS = ("reference_date", "origin_date", "forecast_date")
END_COLUMNS = ("target_end_date", "target_date")
HORIZON = "horizon"
LOCATION = "location"

#: A column has the first of these types that any of its values needs.
TYPES = ("character", "double", "integer", "logical")
ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")


def _whole_if_it_is(value: object) -> object:
    """Some programs write the horizon 1 as 1.0."""
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return value


def _listed(entry: Json, *kinds: str) -> list[Any]:
    """The values that an entry lists as "required", "optional" or both."""
    return [_whole_if_it_is(value) for kind in kinds for value in entry.get(kind) or ()]


class Target(NamedTuple):
    """What a hub says of one thing that it forecasts."""

    name: str
    #: The task ids that stand for it, with their values.
    keys: dict[str, str]
    about: Json

    def is_called(self, name: str) -> bool:
        """By its id, or by what its rows have."""
        return name in (self.name, " ".join(self.keys.values()))

    @property
    def time_unit(self) -> str | None:
        """What one step of the horizon is: a "day", a "week" or a "month"."""
        return self.about.get("time_unit")

    @property
    def is_cumulative(self) -> bool:
        """The schema has no field for it, so its names must tell."""
        names = self.name, self.about.get("target_name", ""), *self.keys.values()
        return bool(re.search(r"(?<![a-z])cum(ul[a-z]*)?(?![a-z])", " ".join(names).lower()))

    @property
    def units(self) -> str:
        """Free text, such as "count" or "proportion"."""
        return str(self.about.get("target_units") or "").lower()


class ModelTask(NamedTuple):
    """One of a round's model tasks."""

    task_ids: dict[str, Json]
    output_types: dict[str, Json]
    targets: list[Target]

    @classmethod
    def of(cls, entry: Json) -> "ModelTask":
        """From its part of the file."""
        task_ids = dict(entry["task_ids"])
        targets = []
        for about in entry.get("target_metadata") or ():
            name = about["target_id"]
            usual = {"target": name} if "target" in task_ids else {}
            targets.append(Target(name, dict(about.get("target_keys") or usual), about))
        described = {target.keys.get("target") for target in targets}
        for name in _listed(task_ids.get("target", {}), "required", "optional"):
            if name not in described:
                targets.append(Target(name, {"target": name}, {}))
        return cls(task_ids, dict(entry["output_type"]), targets)

    def allowed(self, column: str | None) -> list[Any]:
        """The values that a task id may have."""
        return _listed(self.task_ids.get(column or "", {}), "required", "optional")

    def required(self, column: str) -> list[Any]:
        """Those that it must have."""
        return _listed(self.task_ids.get(column, {}), "required")

    @property
    def end_column(self) -> str | None:
        """The task id with the date on which each interval ends, if there is one."""
        return next((column for column in END_COLUMNS if self.allowed(column)), None)

    def ids_of(self, output_type: str) -> list[Any]:
        """The ids of a type of output, such as the quantiles' levels."""
        ids = self.output_types.get(output_type, {}).get("output_type_id") or {}
        return _listed(ids, "required", "optional")

    @property
    def sampling(self) -> Json:
        """What it asks of sample paths, if it takes any."""
        return self.output_types.get("sample", {}).get("output_type_id_params", {})

    @property
    def required_outputs(self) -> list[str]:
        """From v4 on each type says whether it is required. Before, its ids did."""
        found = []
        for kind, entry in self.output_types.items():
            has_required_ids = bool((entry.get("output_type_id") or {}).get("required"))
            in_v3 = self.sampling.get("is_required") if kind == "sample" else has_required_ids
            if entry.get("is_required", in_v3):
                found.append(kind)
        return found

    def check_numbers(self) -> None:
        """Raise unless the horizons, the levels and the bounds are numbers of the right kind."""
        for horizon in self.allowed(HORIZON):
            if type(horizon) is not int:
                raise ValueError(f"the horizon {horizon!r} is no whole number")
        for level in self.ids_of("quantile"):
            if type(level) not in (int, float) or not 0 <= level <= 1:
                raise ValueError(f"the level {level!r} is no number in [0, 1]")
        limits = [self.sampling.get(name, 0) for name in ("min_samples_per_task", "max_length")]
        for entry in self.output_types.values():
            limits += [entry["value"].get(name, 0) for name in ("minimum", "maximum")]
        for limit in limits:
            if type(limit) not in (int, float):
                raise ValueError(f"the limit {limit!r} is no number")


class Round(NamedTuple):
    """One round, or where its id is in a column all those that have the same tasks."""

    #: The task id that holds the round's date, if there is one.
    column: str | None
    #: The id of a round that is not told by a column.
    name: str | None
    tasks: list[ModelTask]
    #: The endings that a file may have, where the round says.
    formats: list[str]
    #: The task ids that follow from the others.
    derived: list[str]

    @classmethod
    def of(cls, entry: Json, derived: list[str]) -> "Round":
        """From its part of the file. `derived` is the hub's own list."""
        tasks = list(map(ModelTask.of, entry["model_tasks"]))
        column = next((name for name in ROUND_COLUMNS if name in tasks[0].task_ids), None)
        name = entry.get("round_id")
        if entry.get("round_id_from_variable"):
            column, name = entry["round_id"], None
        formats = list(entry.get("file_format") or ())
        return cls(column, name, tasks, formats, list(entry.get("derived_task_ids") or derived))

    @property
    def dates(self) -> list[str]:
        """Those on which it is held."""
        listed = (day for task in self.tasks for day in task.allowed(self.column))
        return sorted({*map(str, listed), *ISO_DATE.findall(self.name or "")})


def _widest(types: Iterable[str | None]) -> str:
    """The one of the `TYPES` that holds all of some others."""
    needed = set(types)
    return next((name for name in TYPES if name in needed), "character")


def _types_of(entry: Json | None) -> list[str]:
    """That of each value which an entry lists, as the hubverse reads it."""
    names = {str: "character", float: "double", int: "integer", bool: "logical"}
    values = [*((entry or {}).get("required") or ()), *((entry or {}).get("optional") or ())]
    return [names[type(value)] for value in values if value not in (None, "NA")]


def _column_types(tasks: list[ModelTask], of_the_ids: str) -> dict[str, str]:
    """They are the same in all of a hub's files, so every task of every round has a say."""
    types = {}
    for column in dict.fromkeys(column for task in tasks for column in task.task_ids):
        values = [value for task in tasks for value in task.allowed(column)]
        types[column] = _widest(x for task in tasks for x in _types_of(task.task_ids.get(column)))
        if values and all(ISO_DATE.fullmatch(str(value)) for value in values):
            types[column] = "Date"
    outputs = [entry for task in tasks for entry in task.output_types.values()]
    if of_the_ids == "auto":
        listed = [name for entry in outputs for name in _types_of(entry.get("output_type_id"))]
        of_the_ids = _widest([*listed, *(task.sampling.get("type") for task in tasks)])
    of_the_values = _widest(entry["value"].get("type", "double") for entry in outputs)
    return types | {
        "output_type": "character",
        "output_type_id": of_the_ids,
        "value": of_the_values,
    }


class Hub(NamedTuple):
    """All that a `tasks.json` says."""

    rounds: list[Round]
    #: For each column of a file, one of the `TYPES` or "Date".
    types: dict[str, str]

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> "Hub":
        """From the file."""
        text = files.decoded(files.contents(path))
        try:
            contents = json.loads(text)
            derived = contents.get("derived_task_ids") or []
            rounds = [Round.of(entry, derived) for entry in contents["rounds"]]
            tasks = [task for each in rounds for task in each.tasks]
            for task in tasks:
                task.check_numbers()
            types = _column_types(tasks, contents.get("output_type_id_datatype") or "auto")
            if not tasks or types["output_type_id"] not in (*TYPES, "Date"):
                raise ValueError("it has no tasks, or an unknown output_type_id_datatype")
        except (LookupError, TypeError, AttributeError, RecursionError, ValueError) as error:
            cause = error if isinstance(error, ValueError) else f"{type(error).__name__}, {error}"
            raise ValueError(f"{path} is not a hub's tasks.json, or is damaged: {cause}.") from None
        return cls(rounds, types)
