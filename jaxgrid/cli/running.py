"""What the commands that run ensembles share, and how all commands write their results."""

import argparse
import contextlib
import pathlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

import jaxgrid as jg
from jaxgrid.core import checks


def client_of(address: str | None) -> Any:
    """A context that gives a Dask client for a scheduler's address, or None without one."""
    if address is None:
        return contextlib.nullcontext()
    try:
        import distributed
    except ImportError:
        raise ValueError(
            "--scheduler needs Dask; install jaxgrid with its extra [cluster]."
        ) from None
    return distributed.Client(address, timeout=10)


def _times(
    arguments: argparse.Namespace, model: "jg.Model", own: np.ndarray | None, t0: float
) -> np.ndarray:
    """A model file's `own` keep their spacing up to another horizon."""
    if own is not None and not (arguments.horizon or arguments.times):
        return own
    end = arguments.horizon or (t0 + 100 if own is None else own[-1])
    first = t0
    count = arguments.times or 100
    step = None
    if own is not None and not arguments.times and len(own) > 1 and end > own[0]:
        gaps = np.diff(own)
        if np.allclose(gaps, gaps[0]):
            first = own[0]
            step = gaps[0]
            count = int(np.ceil((end - first) / step - 1e-6))
    size = 128 * (count + 1) * len(model.keys) * model.cells.size
    checks.fits_in_memory(f"--times {count}", size, "Ask for fewer.")
    if step is None:
        return np.linspace(first, end, count + 1)
    return np.append(first + step * np.arange(count), end)


def options_of(
    arguments: argparse.Namespace, model: "jg.Model", run: Mapping[str, Any]
) -> dict[str, Any]:
    """Those of `simulate`: the flags, and then a model file's [run]."""
    flags = {
        k: x
        for k in ("replicas", "seed", "method", "dt", "backend")
        if (x := getattr(arguments, k)) is not None
    }
    is_other = flags.get("method") not in (None, run.get("method", "leap"))
    own = {k: x for k, x in run.items() if not (is_other and k in ("dt", "capacity", "backend"))}
    given = {"replicas": 256, "seed": 0, "method": "leap"} | own | flags
    t0 = run.get("t0", 0.0)
    if given["method"] == "exact" and "dt" in given:
        raise ValueError("--dt is the leap's step; --method exact has none.")
    if set(given) <= {"replicas", "seed", "method", "dt"} and given["method"] == "leap":
        method: Any = jg.TauLeap(given.get("dt"))  # type: ignore[arg-type]
    else:
        from jaxgrid.io.models.building import method_of  # it takes a second to import

        method = method_of(given)
    return {key: given[key] for key in ("replicas", "seed")} | {
        "ts": _times(arguments, model, run.get("times"), t0),
        "t0": t0,
        "method": method,
        "store": arguments.store,
    }


def save_table(path: pathlib.Path | None, table: Callable[[], Any]) -> None:
    """Write a table if a path was given. It is made only then."""
    if path:
        from jaxgrid.io.writing import write_table

        write_table(table(), path)


def save_picture(path: pathlib.Path | None, draw: Callable[[], Any]) -> None:
    """`draw` gives a figure or axes."""
    if path:
        import matplotlib

        matplotlib.use("agg")
        np.ravel(draw())[0].figure.figure.savefig(path, dpi=120)
