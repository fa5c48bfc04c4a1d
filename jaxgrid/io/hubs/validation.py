"""A table's check against a model task, as the hubverse's validator makes it."""

import numpy as np
import pandas

from jaxgrid.io.hubs.rules import Rules, refuse
from jaxgrid.io.hubs.tasks import END_COLUMNS, ModelTask


def _free_columns(rules: Rules, task: ModelTask) -> list[str]:
    """The task ids whose required values must all be there: not the round, nor what follows."""
    fixed = {rules.round.column, *rules.round.derived, *END_COLUMNS}
    return [column for column in task.task_ids if column not in fixed]


def _check_the_task_ids(rules: Rules, task: ModelTask, table: pandas.DataFrame) -> None:
    """Each value must be one of the hub's, and each that it requires must be there."""
    of_targets = {column for target in task.targets for column in target.keys}
    for column in task.task_ids:
        found = set(map(str, table[column].dropna().unique()))
        unknown = found - set(map(str, task.allowed(column)))
        if unknown:
            refuse(f"the hub has no {column} {min(unknown)}", "valid_vals")
        missing = [value for value in task.required(column) if str(value) not in found]
        if missing and column in _free_columns(rules, task) and column not in of_targets:
            refuse(f"the hub requires the {column} {missing[0]}", "req_vals")


def check_task(rules: Rules, task: ModelTask, table: pandas.DataFrame) -> None:
    """Raise for the first rule that a model task's rows break. Their ids are still numbers."""
    _check_the_task_ids(rules, task, table)
    if table.drop(columns="value").duplicated().any():
        refuse("two of the forecast's rows would stand for the same thing", "rows_unique")
    for kind, entry in task.output_types.items():
        values = table.value[table.output_type == kind]
        limits = entry["value"]
        if values.empty and kind in task.required_outputs:
            refuse(f"the hub requires output of the type {kind}, which is not served", "req_vals")
        if not values.between(limits.get("minimum", -np.inf), limits.get("maximum", np.inf)).all():
            refuse(f"a {kind} lies outside the hub's range of values", "value_col_valid")
        if limits.get("type") == "integer" and (values % 1).any():
            refuse(f"each {kind} must be a whole number", "value_col_valid")
    samples = table.output_type_id[table.output_type == "sample"]
    if len(samples) and len(f"{samples.max():.0f}") > task.sampling.get("max_length", np.inf):
        refuse("the samples' ids are longer than the hub allows", "valid_vals")


def missing_targets(rules: Rules, task: ModelTask, table: pandas.DataFrame | None) -> list[str]:
    """The targets that a model task requires, and that its rows lack.

    A task without rows is required only if it requires some output, and a value of every task id.
    """
    if table is None:
        columns = [column for column in _free_columns(rules, task) if task.allowed(column)]
        if not (task.required_outputs and all(map(task.required, columns))):
            return []
    missing = []
    for target in task.targets:
        keys = target.keys.items()
        is_required = all(value in task.required(column) for column, value in keys)
        has_rows = table is not None and all((table[column] == x).any() for column, x in keys)
        if is_required and not has_rows:
            missing.append(target.name)
    return missing
