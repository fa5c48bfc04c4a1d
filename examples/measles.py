"""Measles in one town of England and Wales, 1950-1963, as He, Ionides and King (2010) modelled it.

    python examples/measles.py FOLDER [TOWN]

FOLDER holds `mle.csv` (their estimates by town), `demography.csv` (town, year, pop, births) and
`cases.csv` (weekly reports). The Python package pypomp and the R package spatPomp carry these data,
which Korevaar, Metcalf and Grenfell (2020) compiled.
"""

import pathlib
import sys

import numpy as np
import pandas as pd

import jaxgrid as jg

YEAR = 365.25


def measles(folder, town):
    """The model and its start. Time is in days from 1950-01-01, and the estimates are per year."""
    k = pd.read_csv(folder / "mle.csv", index_col=0).loc[town]
    census = pd.read_csv(folder / "demography.csv", index_col=0).loc[town]
    days = (census.year - 1950) * YEAR
    params = {name: k[name] for name in ("R0", "amplitude", "alpha", "iota", "cohort")}
    params |= {"sigma": k.sigma / YEAR, "gamma": k.gamma / YEAR, "death": k.mu / YEAR}
    params |= {"sigmaSE": k.sigmaSE * YEAR**0.5, "people": jg.Series(days, census["pop"])}
    params["births"] = jg.Series(days + 4 * YEAR, census.births)  # susceptible from the age of 4
    define = {
        "day": "t % 365.25 * 365 / 365.25",
        "term": "7 <= day <= 100 or 115 <= day <= 199 or 252 <= day <= 300 or 308 <= day <= 356",
        "season": "1 + amplitude * where(term, 0.2411 / 0.7589, -1)",
        "force": "R0 * season * -expm1(-gamma - death) * (I + iota) ** alpha / people",
        "school_entry": "abs(day - 251) < 365 / 365.25 / 2",
    }
    events = {
        "infection": jg.Transition("S", "E", "force", noise="sigmaSE"),
        "onset": jg.Transition("E", "I", "sigma"),
        "removal": jg.Transition("I", None, "gamma"),
        "entry": jg.Birth("S", "births * ((1 - cohort) / 365.25 + cohort * school_entry)"),
    } | {f"death_{name}": jg.Transition(name, None, "death") for name in "SEI"}
    model = jg.Model(jg.WellMixed(), "SEI", events, params, define=define, infected=("E", "I"))
    people = np.interp(-2, days, census["pop"])
    return model, jg.Counts({name: round(people * k[f"{name}_0"]) for name in "SEI"})


def main(folder, town="London"):
    import matplotlib.pyplot as plt

    folder = pathlib.Path(folder)
    reports = pd.read_csv(folder / "cases.csv", index_col=0, parse_dates=True)[town]
    weeks = (reports.index - pd.Timestamp("1950-01-01")).days
    runs = jg.simulate(*measles(folder, town), weeks, replicas=2, seed=0, method=jg.Euler(1), t0=-2)
    reported = pd.read_csv(folder / "mle.csv", index_col=0).rho[town]
    simulated = reported * np.diff(runs.totals["removal"], prepend=0)

    _, ax = plt.subplots(figsize=(9, 3.5), layout="constrained")
    ax.plot(reports, color="black", linewidth=1, label="reported")
    ax.plot(reports.index, simulated.T, linewidth=0.8, label=["replica 0", "replica 1"])
    ax.set(ylabel="cases a week", title=town)
    ax.legend()
    plt.show()


if __name__ == "__main__":
    main(*sys.argv[1:])
