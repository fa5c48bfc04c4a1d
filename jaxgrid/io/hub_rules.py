"""A forecast hub's rules for one target, from its `tasks.json`, and a table's check by them.

The checks follow those of the hubverse's own validation, and a message names the one that failed.
"""

import datetime
import json
import os
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas

from jaxgrid.core import checks
from jaxgrid.io import files

#: What hubs call the columns that jaxgrid can fill.
ROLES = {
    "round": ("reference_date", "origin_date", "forecast_date"),
    "target": ("target",),
    "horizon": ("horizon",),
    "location": ("location",),
    "end": ("target_end_date", "target_date"),
}
DAYS_IN = {"day": 1, "week": 7}

#: A part of the file, as JSON values.
Json = dict[str, Any]


def _listed(entry: Json, *kinds: str) -> list[Any]:
    """The values that an entry of `tasks.json` lists as "required", "optional" or both."""
    return [value for kind in kinds for value in entry.get(kind) or ()]


def _number(text: str) -> float:
    """A number with a point. Some programs write the horizon 1 as 1.0."""
    number = float(text)
    return int(number) if number.is_integer() else number


def _targets_of(task: Json) -> list[str]:
    """The names of the targets of one of a hub's model tasks."""
    described = [entry.get("target_id") for entry in task.get("target_metadata") or ()]
    return _listed(task["task_ids"].get("target", {}), "required", "optional") or described


class Rules(NamedTuple):
    """One modelling task of a hub."""

    target: str
    #: For each column that identifies a task, its required and its optional values.
    task_ids: dict[str, Json]
    output_types: dict[str, Json]
    #: The days in one step of the horizon, where the hub says.
    days_a_step: int | None

    @classmethod
    def read(
        cls, path: str | os.PathLike[str], target: str | None, date: datetime.date | None
    ) -> "Rules":
        """Those of a target in the round of a date."""
        try:
            rounds = json.loads(files.decoded(files.contents(path)), parse_float=_number)["rounds"]
            tasks = [(task, _targets_of(task)) for each in rounds for task in each["model_tasks"]]
            found = [cls._of(task, name) for task, names in tasks for name in names]
            served = [rules for rules in found if rules.is_of_counts]
        except (KeyError, TypeError, AttributeError, RecursionError, json.JSONDecodeError) as error:
            raise ValueError(
                f"{path} is not a hub's tasks.json, or is damaged: {type(error).__name__}, {error}."
            ) from None
        names = list(dict.fromkeys(rules.target for rules in served))
        if target is None and len(names) != 1:
            raise ValueError(f"Say with target= which of the hub's targets is counted: {names}.")
        if target is not None and target not in names:
            if any(rules.target == target for rules in found):
                raise ValueError(
                    f"target: {target!r} is no count by horizon, in quantiles or samples. Those "
                    f"are {names}."
                )
            checks.one_of("target", target, names)
        own = [rules for rules in served if target in (None, rules.target)]
        chosen = next((rules for rules in own if str(date) in rules.allowed("round")), own[-1])
        chosen._check_numbers(path)
        return chosen

    def _check_numbers(self, path: str | os.PathLike[str]) -> None:
        """Raise unless the horizons and the levels are what a forecast can be made for."""
        for horizon in self.allowed("horizon"):
            if type(horizon) is not int:
                raise ValueError(f"{path} is damaged: the horizon {horizon!r} is no whole number.")
        for level in self._listed_levels:
            if type(level) not in (int, float) or not 0 <= level <= 1:
                raise ValueError(f"{path} is damaged: the level {level!r} is no number in [0, 1].")

    @classmethod
    def _of(cls, task: Json, target: str) -> "Rules":
        """Those of one target in one model task."""
        described = [x for x in task.get("target_metadata") or () if x.get("target_id") == target]
        unit = described[0].get("time_unit") if described else None
        return cls(
            target, dict(task["task_ids"]), dict(task["output_type"]), DAYS_IN.get(unit or "")
        )

    @property
    def is_of_counts(self) -> bool:
        """Whether the target is a count at some horizons, and no share or date."""
        kinds = [self.output_types.get(kind) for kind in ("quantile", "sample")]
        is_share = any(kind["value"].get("maximum") == 1 for kind in kinds if kind)
        return any(kinds) and bool(self.allowed("horizon")) and not is_share

    def column(self, role: str) -> str | None:
        """What this hub calls the column of a role, such as the horizon, if it has one."""
        return next((name for name in ROLES[role] if name in self.task_ids), None)

    def allowed(self, role: str) -> list[Any]:
        """The values that such a column may have."""
        return _listed(self.task_ids.get(self.column(role) or "", {}), "required", "optional")

    def required(self, role: str) -> list[Any]:
        """Those that it must have."""
        return _listed(self.task_ids.get(self.column(role) or "", {}), "required")

    @property
    def _listed_levels(self) -> list[Any]:
        """Those of the hub's quantiles, as the file has them."""
        ids = self.output_types.get("quantile", {}).get("output_type_id", {})
        return _listed(ids, "required", "optional")

    @property
    def levels(self) -> list[float]:
        """Those of the hub's quantiles, in order."""
        return sorted(map(float, self._listed_levels))

    @property
    def sampling(self) -> Json:
        """What the hub asks of sample paths, if it takes any."""
        return self.output_types.get("sample", {}).get("output_type_id_params", {})

    def _broken(self, table: pandas.DataFrame) -> Iterator[tuple[str, str]]:
        """Each rule that the table breaks, by the name of the hubverse's check, and how."""
        for name, entry in self.task_ids.items():
            allowed = set(map(str, _listed(entry, "required", "optional")))
            given = set(table[name].dropna().astype(str))
            rule = "valid_round_id" if name == self.column("round") else "valid_vals"
            if given - allowed:
                yield rule, f"the hub has no {name} {min(given - allowed)}"
            missing = sorted(set(map(str, _listed(entry, "required"))) - given)
            if missing and name not in ROLES["round"] + ROLES["target"]:
                yield "req_vals", f"the hub requires the {name} {missing[0]}"
        for kind, entry in self.output_types.items():
            values = table.value[table.output_type == kind]
            limits = entry["value"]
            if entry.get("is_required") and values.empty:
                yield "req_vals", f"the hub requires output of the type {kind}"
            if not values.between(
                limits.get("minimum", -np.inf), limits.get("maximum", np.inf)
            ).all():
                yield "value_col_valid", f"a {kind} lies outside the hub's range of values"
            if limits.get("type") == "integer" and (values % 1 != 0).any():
                yield "value_col_valid", f"each {kind} must be a whole number"
        ids = table.output_type_id[table.output_type == "sample"].astype(str)
        if len(ids) and ids.str.len().max() > self.sampling.get("max_length", np.inf):
            yield "valid_vals", "the samples' ids are longer than the hub allows"

    def check(self, table: pandas.DataFrame) -> None:
        """Raise for the first rule that a table breaks, by the hub's own name for it."""
        broken = next(self._broken(table), None)
        if broken is not None:
            rule, how = broken
            raise ValueError(f"Nothing was written, since {how} (the hub's rule {rule}).")
