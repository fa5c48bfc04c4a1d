"""Large tables of cases, beside pandas's own time to parse them."""

import pathlib
import subprocess
import sys
import tempfile

import numpy as np
import pandas as pd
import scipy.sparse
from workloads import race

import jaxgrid as jg

PEAK = """
import sys, scipy.sparse, jaxgrid as jg
from workloads import peak_gigabytes
sites = int(sys.argv[2])
space = jg.Network(scipy.sparse.eye_array(sites), [f"{k:05}" for k in range(sites)])
jg.read_observations(sys.argv[1], {"infection": sys.argv[3] or None}, space=space)
print(peak_gigabytes())
"""


def _write(path, sites, days, wide):
    rng, dates = np.random.default_rng(0), pd.date_range("2020-01-22", periods=days)
    counts = rng.poisson(rng.lognormal(3, 2, (sites, 1)), (sites, days))
    table = pd.DataFrame(counts, pd.Index([f"{k:05}" for k in range(sites)], name="fips"))
    table.columns = pd.Index(dates.strftime("%m/%d/%y" if wide else "%Y-%m-%d"), name="date")
    (table if wide else table.stack().rename("cases")).to_csv(path)


def tables():
    """`read_observations` by site, against `pandas.read_csv`. Memory is a whole process's peak."""
    rows = []
    for layout, sites, days in (("wide", 3300, 1100), ("long", 100, 1000), ("long", 1000, 1000)):
        space = jg.Network(scipy.sparse.eye_array(sites), [f"{k:05}" for k in range(sites)])
        column = "cases" if layout == "long" else None
        with tempfile.TemporaryDirectory() as folder:
            _write(path := pathlib.Path(folder) / "cases.csv", sites, days, layout == "wide")
            seconds = race(
                {
                    "ours": lambda p=path, c=column, s=space: jg.read_observations(
                        p, {"infection": c}, space=s
                    ),
                    "pandas": lambda p=path: pd.read_csv(p),
                },
                3,
            )
            command = [sys.executable, "-c", PEAK, path, str(sites), column or ""]
            peak = float(subprocess.check_output(command, cwd=pathlib.Path(__file__).parent))
        rows.append(
            {"table": f"{layout}, {sites:,} sites × {days:,} days", "s": seconds["ours"]}
            | {"× pandas": seconds["ours"] / seconds["pandas"], "peak GB": peak}
        )
    return rows
