"""`jaxgrid optimize`."""

import argparse

import numpy as np
import pandas

import jaxgrid as jg
from jaxgrid.cli.questions import by_unknown
from jaxgrid.cli.running import options_of, save_picture, save_table


def _table(plan: jg.Plan) -> pandas.DataFrame:
    """Each control's value, a row for each number."""
    rows = [
        (name + "".join(f"[{k}]" for k in index), np.asarray(value)[index])
        for name, value in plan.params.items()
        for index in np.ndindex(np.shape(value))
    ]
    return pandas.DataFrame(rows, columns=["control", "value"])


def run(arguments: argparse.Namespace) -> int:
    """Find the plan that a model file's `[optimize]` asks for, and print its check."""
    if arguments.store or arguments.scheduler:
        raise ValueError("optimize takes no --store and no --scheduler.")
    file = jg.read_study(arguments.file, dict(arguments.set))
    asked = file.questions["optimize"]
    if "minimize" not in asked or "controls" not in asked:
        raise ValueError(
            f'{arguments.file} needs a table [optimize], with minimize = "infection" and '
            "controls = { day = [0, 100] } or the like."
        )
    options = options_of(arguments, file.model, file.run)
    plan = jg.optimize(
        file.model,
        file.start,
        minimize=asked["minimize"],
        controls=by_unknown(asked["controls"], "optimize.controls"),
        subject_to=asked.get("subject_to", ()),
        replicas=arguments.replicas or asked.get("replicas"),
        **{key: options[key] for key in ("ts", "t0", "seed", "method")},
    )
    print(plan.summary(), flush=True)
    save_table(arguments.output, lambda: _table(plan))
    save_picture(arguments.plot, plan.plot)
    return 1 if plan.unmet else 0
