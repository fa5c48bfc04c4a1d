"""What the commands `sweep`, `sensitivity` and `optimize` share."""

import argparse
from collections.abc import Mapping
from typing import Any

from jaxgrid.cli.running import options_of
from jaxgrid.core import checks
from jaxgrid.io.models.files import StudyFile


def by_unknown(table: Any, what: str, prefix: str = "") -> dict[str, Any]:
    """A file's table by the names of unknowns. TOML reads mu.I without quotes as a table in one."""
    checks.instance(what, table, Mapping, "a table such as { beta = [0.2, 0.8] }")
    found: dict[str, Any] = {}
    for name, value in table.items():
        is_path = isinstance(value, Mapping) and not {"from", "to"} & set(value)
        found |= by_unknown(value, what, f"{prefix}{name}.") if is_path else {prefix + name: value}
    return found


def unknowns_of(arguments: argparse.Namespace, file: StudyFile) -> dict[str, Any]:
    """From the flags, or else from the file."""
    command = arguments.command
    over = dict(arguments.over) or by_unknown(file.questions[command].get("over", {}), "over")
    if not over:
        raise ValueError(
            f"Say what to vary, with --over or with over = {{ ... }} under [{command}]."
        )
    return over


def outcomes_of(arguments: argparse.Namespace, file: StudyFile) -> Any:
    """From the flags, from the file, or else the infections and their peak."""
    model = file.model
    given = arguments.outcome or file.questions[arguments.command].get("outcomes")
    if given:
        return given
    names = (*model.infections, *model.infected)
    if not model.infections or not all(name.isidentifier() for name in names):
        raise ValueError("Say what to work out, as in --outcome 'peak(I)'.")
    return {
        "infections": " + ".join(model.infections),
        "peak": f"peak({' + '.join(model.infected)})",
    }


def run_options(arguments: argparse.Namespace, file: StudyFile, by_chance: bool) -> dict[str, Any]:
    """The times, and with chance in it the method, the seed and the store."""
    options = options_of(arguments, file.model, file.run)
    kept = ("ts", "t0", "seed", "method", "store") if by_chance else ("ts", "t0", "seed", "store")
    return {key: options[key] for key in kept}
