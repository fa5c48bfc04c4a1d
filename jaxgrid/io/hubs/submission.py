"""The table that a round of a hub asks for, from the paths of one target or of several."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas

from jaxgrid.core import checks
from jaxgrid.io.hubs.paths import Paths, as_dates
from jaxgrid.io.hubs.rules import Rules, refuse, served_outputs
from jaxgrid.io.hubs.tasks import HORIZON, LOCATION, ModelTask, Target
from jaxgrid.io.hubs.validation import check_task, missing_targets
from jaxgrid.space.labels import Directory

OUTPUT_COLUMNS = ["output_type", "output_type_id", "value"]


def _spelt_as(allowed: list[object], labels: np.ndarray) -> np.ndarray:
    """Each label as the hub has it, or None where it has no such value."""
    known = Directory(list(map(str, allowed)))
    spelt = np.full(len(labels), None, object)
    for place, label in enumerate(labels):
        index = known.find(str(label))
        if index is not None:
            spelt[place] = allowed[index]
    return spelt


def _column_of(task: ModelTask, axis: str, labels: np.ndarray) -> str | None:
    """The task id that stands for an axis of groups: by its name, or else by its values."""
    if task.allowed(axis):
        return axis
    for column in task.task_ids:
        if column in (HORIZON, LOCATION) or not task.allowed(column):
            continue
        spelt = _spelt_as(task.allowed(column), labels)
        if pandas.notna(spelt).all():
            return column
    return None


def _in_its_cells(task: ModelTask, paths: Paths) -> Paths:
    """With a task's own columns and spellings, and only in the cells that it has.

    Groups for which it has no column are added up.
    """
    columns = {LOCATION: LOCATION if task.allowed(LOCATION) else None}
    for axis in [axis for axis in paths.cells if axis != LOCATION]:
        columns[axis] = _column_of(task, axis, paths.cells[axis])
        if columns[axis] is None and not paths.are_counts:
            refuse(f"the hub has no column for {axis!r}, and rates cannot be added up", "colnames")
        if columns[axis] is None:
            paths = paths.summed_over(axis)
    if columns[LOCATION] is None and len(set(paths.cells[LOCATION])) > 1:
        refuse("the hub has no locations, and the forecast has several", "rows_unique")

    cells = {}
    is_known = np.ones(paths.values.shape[2], bool)
    for axis, labels in paths.cells.items():
        if column := columns[axis]:
            cells[column] = _spelt_as(task.allowed(column), labels)
            is_known &= pandas.notna(cells[column])
    return paths._replace(cells=cells).in_cells(is_known)


def _is_wanted(task: ModelTask, paths: Paths, horizons: np.ndarray) -> np.ndarray:
    """Which of the dates a task takes. A past count of which there is no doubt is no forecast."""
    if not task.allowed(HORIZON):
        ends = paths.dates.astype("datetime64[D]").astype(str)
        return np.isin(ends, task.allowed(task.end_column))
    is_settled = (horizons < 0) & (paths.values == paths.values[0]).all(axis=(0, 2))
    is_optional = np.isin(horizons, task.allowed(HORIZON)) & ~is_settled
    return is_optional | np.isin(horizons, task.required(HORIZON))


def _the_one_value(task: ModelTask, column: str) -> object:
    """For a task id of which the forecast says nothing: its one required value, or its only one."""
    for values in (task.required(column), task.allowed(column)):
        if len(values) == 1:
            return values[0]
    if task.allowed(column):
        refuse(
            f"the hub has a column {column!r}, and the forecast does not say what goes in it",
            "colnames",
            f"Give one of {checks.brief(task.allowed(column))} with columns=.",
        )
    return None


def _ids_for(task: ModelTask, kind: str) -> list[float]:
    """Those of a type of output. Samples are numbered later, and a point has none."""
    if kind == "sample":
        return list(range(task.sampling.get("min_samples_per_task", 1)))
    return [np.nan] if kind in ("mean", "median") else sorted(task.ids_of(kind))


def _rows_of_a_task(
    rules: Rules, task: ModelTask, target: Target, paths: Paths, given: Mapping[str, object]
) -> list[pandas.DataFrame]:
    """A table for each type of output, or none if the task has none of the cells or dates."""
    rules.check_the_scale(task, target, paths)
    horizons = rules.horizons(task, target, paths.dates)
    is_wanted = _is_wanted(task, paths, horizons)
    paths = _in_its_cells(task, paths).at_times(is_wanted)
    if not paths.values.size:
        return []

    known: dict[str | None, object] = {rules.round.column: as_dates(rules.day)}
    known[task.end_column] = as_dates(paths.dates)
    if task.allowed(HORIZON):
        known[HORIZON] = horizons[is_wanted]
    known.update(target.keys.items())
    for column, value in given.items():
        (spelt,) = _spelt_as(task.allowed(column), np.array([value]))
        if spelt is None:
            return []
        known[column] = spelt
    task_ids = {
        column: known[column] if column in known else _the_one_value(task, column)
        for column in task.task_ids
        if column not in paths.cells
    }
    tables = []
    for kind in served_outputs(task):
        rows = paths.rows(kind, _ids_for(task, kind), task_ids)
        if kind == "mean" and task.output_types[kind]["value"].get("type") == "integer":
            rows["value"] = rows.value.round()
        tables.append(rows)
    return tables


def _number_the_samples(task: ModelTask, table: pandas.DataFrame, taken: int) -> int:
    """Give each sample path an id of its own, after the first so many. Gives the last.

    One sample spans every task id that is not in the task's `compound_taskid_set`.
    """
    is_sample = table.output_type == "sample"
    if not is_sample.any():
        return taken
    apart = task.sampling.get("compound_taskid_set") or task.task_ids
    columns = [column for column in task.task_ids if column in apart]
    paths = table[is_sample].groupby([*columns, "output_type_id"], dropna=False).ngroup()
    table.loc[is_sample, "output_type_id"] = taken + 1 + paths
    return taken + 1 + paths.max()


def _with_its_types(table: pandas.DataFrame, types: Mapping[str, str]) -> pandas.DataFrame:
    """With the ids of the output as text where the hub has them so, and whole values as such."""
    table = table.infer_objects()
    if types["output_type_id"] == "character":
        as_text = {x: f"{x:.15g}" for x in table.output_type_id.dropna().unique()}
        table["output_type_id"] = table.output_type_id.map(as_text)
    elif types["output_type_id"] == "integer":
        table["output_type_id"] = table.output_type_id.astype("Int64")
    return table if (table.value % 1).any() else table.astype({"value": np.int64})


def _explain_what_is_left_out(
    rules: Rules, paths: Paths, tasks: list[tuple[ModelTask, Target]], has_rows: bool
) -> None:
    """Warn of the labels that none of a target's tasks has, or raise if no row is left."""
    for axis, labels in paths.cells.items():
        allowed = [value for task, _ in tasks for value in task.allowed(axis)]
        allowed = list(dict.fromkeys(allowed))
        if not allowed:
            continue
        is_unknown = pandas.isna(_spelt_as(allowed, labels))
        unknown = ", ".join(map(repr, dict.fromkeys(map(str, labels[is_unknown]))))
        if is_unknown.all():
            remedy = f"Its own are {checks.brief(allowed)}; give location= for one place."
            refuse(f"the hub has no {axis} {str(labels[0])!r}", "valid_vals", remedy)
        if unknown:
            checks.warn(f"The hub has no {axis} {unknown}, so that is left out.")
    if not has_rows:
        horizons = rules.horizons(*tasks[0], paths.dates).tolist()
        remedy = "Check the round's date against the data's last."
        refuse(f"the hub has none of the horizons {horizons}", "valid_vals", remedy)


def submission(
    rules: Rules,
    targets: Sequence[tuple[str | None, Paths]],
    given: Mapping[str, object],
    is_a_file: bool,
) -> pandas.DataFrame:
    """The table for a round, checked against its rules.

    Parameters
    ----------
    rules
        The round's.
    targets
        The hub's name for each target, or None for its only one, and the paths.
    given
        The user's value for some of the task ids.
    is_a_file
        Whether the table is all that is sent. Otherwise a required target that it lacks is only
        warned of, since the user may add it.
    """
    open_tasks = rules.open_tasks
    for column, value in given.items():
        checks.one_of("each name in columns", column, list(open_tasks[0].task_ids))
        allowed = (str(x) for task in open_tasks for x in task.allowed(column))
        checks.one_of(f"columns[{column!r}]", str(value), list(dict.fromkeys(allowed)))

    by_task: dict[int, list[pandas.DataFrame]] = {k: [] for k in range(len(open_tasks))}
    for name, paths in targets:
        tasks = rules.tasks_of(name, paths.are_counts)
        rows = [_rows_of_a_task(rules, task, target, paths, given) for task, target in tasks]
        _explain_what_is_left_out(rules, paths, tasks, has_rows=any(rows))
        for (task, _), own in zip(tasks, rows):
            by_task[open_tasks.index(task)] += own

    tables = {k: pandas.concat(rows, ignore_index=True) for k, rows in by_task.items() if rows}
    samples = 0
    for k, table in tables.items():
        samples = _number_the_samples(open_tasks[k], table, samples)
        check_task(rules, open_tasks[k], table)
    for k, task in enumerate(open_tasks):
        for name in missing_targets(rules, task, tables.get(k)):
            if is_a_file:
                remedy = "Join each target's table, made without a path, and write that."
                refuse(f"the hub also requires rows of {name!r}", "req_vals", remedy)
            checks.warn(f"The hub also requires rows of {name!r}; add those before you send it.")

    columns = dict.fromkeys(column for task in rules.round.tasks for column in task.task_ids)
    whole = pandas.concat(tables.values(), ignore_index=True)
    return _with_its_types(whole.reindex(columns=[*columns, *OUTPUT_COLUMNS]), rules.types)
