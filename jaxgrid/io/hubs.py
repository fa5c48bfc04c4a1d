"""A forecast in the hubverse's model-output format.

That is one row for each modelling task and output: the columns that identify the task, and then
`output_type`, `output_type_id` and `value`.
"""

import itertools
import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas

from jaxgrid.core import checks
from jaxgrid.inference.forecast.result import Forecast
from jaxgrid.io.writing import write_table
from jaxgrid.space.base import Space


def _places(space: Space, whole: str) -> list[str]:
    if not space.shape:
        return [whole]
    return list(
        space.names or map(" ".join, itertools.product(*(map(str, range(n)) for n in space.shape)))
    )


def _when(ahead: Forecast, reference_date: Any) -> dict[str, Any]:
    past = ahead._past
    if ahead.dates is None or past.dates is None:
        raise ValueError("A hub needs dates, and the data have none. Give Observations its dates=.")
    last, horizons = past.dates[-1], np.arange(1, len(ahead.ts) + 1)
    reference = last if reference_date is None else np.datetime64(reference_date)
    if reference != last:
        horizons = np.floor((ahead.dates - reference) / (ahead.dates[0] - last) + 0.5).astype(int)
    days = [x.astype("datetime64[D]").astype(object) for x in (np.array([reference]), ahead.dates)]
    return {
        "reference_date": days[0][0],
        "horizon": horizons[:, None],
        "target_end_date": days[1][:, None],
    }


def model_output(
    ahead: Forecast,
    path: str | os.PathLike[str] | None,
    target: str | dict[str, str] | None,
    location: str,
    reference_date: Any,
    levels: Sequence[float],
    samples: int,
) -> pandas.DataFrame:
    shares, samples = checks.increasing("levels", levels), checks.whole("samples", samples, least=0)
    checks.require("levels", shares, (shares >= 0) & (shares <= 1), "from 0 to 1")
    if samples > ahead.replicas:
        raise ValueError(
            f"samples must be at most the {ahead.replicas:,} replicas, not {samples:,}."
        )
    if isinstance(target, str) and len(ahead.reported) > 1:
        raise ValueError(f"target must map each of {list(ahead.reported)} to a name.")
    names = dict.fromkeys(ahead.reported, target) if isinstance(target, str) else target or {}
    when, tables = _when(ahead, reference_date), []
    for part, reports in zip(ahead._data.parts, ahead._data.split(ahead._reports).values()):
        cells = np.array(
            list(itertools.product(_places(part.space.base, location), *part.space.strata.values()))
        )
        tasks = {
            "reference_date": when["reference_date"],
            "target": names.get(part.key, part.key),
        } | when
        inside = part.space.inside.ravel()
        tasks |= dict(zip(("location", *part.space.strata), cells[inside].T))
        outputs = [("quantile", shares, np.quantile(reports, shares, axis=0))]
        outputs += [("sample", np.arange(1, samples + 1), reports[:samples])] * bool(samples)
        for kind, ids, values in outputs:
            ids = ids.astype(str) if samples else ids  # one column has one type
            columns = tasks | {
                "output_type": kind,
                "output_type_id": ids[:, None, None],
                "value": values[..., inside],
            }
            shape = np.shape(columns["value"])
            tables.append(
                pandas.DataFrame({k: np.broadcast_to(x, shape).ravel() for k, x in columns.items()})
            )
    table = pandas.concat(tables, ignore_index=True)
    if path is not None:
        write_table(table, path)
    return table
