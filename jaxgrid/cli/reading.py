"""The model file and the table that `fit` and `forecast` are given."""

import argparse
from typing import Any

import jaxgrid as jg
from jaxgrid.io.models.files import StudyFile

KEYS = {"prevalence": "I", "incidence": "infection"}
PASSED_ON = (
    "time",
    "start",
    "group",
    "decimal",
    "encoding",
    "cumulative",
    "missing",
    "weeks",
    "interval",
    "since",
)


def inputs_of(
    arguments: argparse.Namespace, key: str | None = None, **more: Any
) -> tuple[StudyFile | None, jg.Observations]:
    """`key` is what was counted, where neither a flag nor a file says.

    `more` are further options of `read_observations`.
    """
    models = [name for name in arguments.files if name.lower().endswith(".toml")]
    tables = [name for name in arguments.files if name not in models]
    if len(models) > 1 or len(tables) > 1:
        raise ValueError(
            f"Give at most one model file and one table, not {', '.join(arguments.files)}."
        )
    where: dict[str, list[str]] = {}
    for column, value in arguments.where:
        where.setdefault(column, []).append(value)
    given = {
        name: getattr(arguments, name) for name in (*PASSED_ON, "line_list", "sheet", "negative")
    }
    options: dict[str, Any] = {name: x for name, x in (given | {"where": where}).items() if x}
    options |= more
    if arguments.absent:
        options["absent"] = 0 if arguments.absent == "0" else arguments.absent
    if arguments.date_order:
        options["dayfirst"] = arguments.date_order == "dmy"
    observed = KEYS.get(arguments.observed, arguments.observed)
    if models:
        study = jg.read_study(models[0], dict(arguments.set))
        if observed or arguments.column:
            counted = observed or next(iter(study.observed.get("columns", ())), None)
            options["columns"] = {counted or study.usual_key(): arguments.column}
        return study, study.read(*tables, **options)
    for flag, value in (
        ("--population", more.get("space", arguments.population)),
        ("--observed", observed or key),
    ):
        if value is None:
            raise ValueError(f"{flag} is required, unless a model file is given.")
    columns = {str(observed or key): arguments.column}
    return None, jg.read_observations(tables[0], columns, **options)
