"""Measles in towns of England and Wales, 1950-1963, as He, Ionides and King (2010) modelled it.

    python examples/measles.py FOLDER [TOWN ...]

FOLDER holds `mle.csv` (their estimates by town), `demography.csv` (town, year, pop, births),
`towns.csv` (town, long, lat, mean_pop) and `cases.csv` (weekly reports). The Python package pypomp
and the R package spatPomp carry these data, which Korevaar, Metcalf and Grenfell (2020) compiled.
The coupling by gravity is that of Ionides, Ning and Wheeler (2024).
"""

import pathlib
import sys

import numpy as np
import pandas as pd

import jaxgrid as jg

YEAR = 365.25
#: Time is in days from 1950-01-01. The model starts a week before the first report.
RUN = {"method": jg.Euler(1), "t0": -2}


def gravity(folder, towns):
    """How strongly each pair of towns is coupled, for each unit of g."""
    table = pd.read_csv(folder / "towns.csv", index_col=0).loc[towns]
    long, lat = np.radians(table[["long", "lat"]].to_numpy().T)
    cosine = np.outer(np.sin(lat), np.sin(lat)) + np.outer(np.cos(lat), np.cos(lat)) * np.cos(
        long[:, None] - long
    )
    miles = np.round(3963.191 * np.arccos(np.minimum(cosine, 1)), 1)
    apart, sizes = ~np.eye(len(towns), dtype=bool), table.mean_pop / table.mean_pop.mean()
    return apart * miles[apart].mean() / np.where(apart, miles, 1) * np.outer(sizes, sizes)


def measles(folder, towns, estimates="mle.csv"):
    """The model, its start and its noise, for one town or a list. The estimates are per year."""
    alone = isinstance(towns, str)
    names = [towns] if alone else list(towns)
    k = pd.read_csv(folder / estimates, index_col=0).loc[towns]
    census = pd.read_csv(folder / "demography.csv").pivot(index="year", columns="town")
    days, people, births = (
        (census.index - 1950) * YEAR,
        census["pop"][towns],
        census["births"][towns],
    )
    params = {name: k[name] for name in ("R0", "amplitude", "alpha", "iota", "cohort")}
    params |= {"sigma": k.sigma / YEAR, "gamma": k.gamma / YEAR, "death": k.mu / YEAR}
    params |= {"sigmaSE": k.sigmaSE * YEAR**0.5, "people": jg.Series(days, people)}
    params["births"] = jg.Series(days + 4 * YEAR, births)  # susceptible from the age of 4
    define = {
        "day": "t % 365.25 * 365 / 365.25",
        "term": "7 <= day <= 100 or 115 <= day <= 199 or 252 <= day <= 300 or 308 <= day <= 356",
        "season": "1 + amplitude * where(term, 0.2411 / 0.7589, -1)",
        "pressure": "(I + iota) ** alpha",
        "force": "R0 * season * -expm1(-gamma - death) * pressure / people",
        "school_entry": "abs(day - 251) < 365 / 365.25 / 2",
    }
    if "g" in k and not alone:
        weights = gravity(folder, names)
        params |= {"g": k.g.mean(), "V": jg.Matrix(weights - np.diag(weights.sum(axis=1)))}
        define["pressure"] = "max(0, (I + iota) ** alpha + g * (V @ (I / people) ** alpha))"
    events = {
        "infection": jg.Transition("S", "E", "force", noise="sigmaSE"),
        "onset": jg.Transition("E", "I", "sigma"),
        "removal": jg.Transition("I", None, "gamma"),
        "entry": jg.Birth("S", "births * ((1 - cohort) / 365.25 + cohort * school_entry)"),
    } | {f"death_{name}": jg.Transition(name, None, "death") for name in "SEI"}
    space = jg.WellMixed() if alone else jg.Network(np.zeros((len(names),) * 2), names)
    labels = {"removal": "cases"}
    model = jg.Model(
        space, "SEI", events, params, define=define, infected=("E", "I"), labels=labels
    )
    first = np.squeeze([np.interp(-2, days, census["pop"][name]) for name in names])
    start = jg.Counts({name: np.round(first * k[f"{name}_0"]) for name in "SEI"})
    return model, start, jg.noise.RoundedNormal(k.rho, k.psi)


def reports(folder, towns, file="cases.csv"):
    table = pd.read_csv(folder / file, index_col=0, parse_dates=True)
    days = (table.index - pd.Timestamp("1950-01-01")).days
    return jg.Observations(
        days, {"removal": table[towns]}, dates=table.index.to_numpy("datetime64[D]")
    )


def main(folder, *towns):
    import matplotlib.pyplot as plt

    folder, towns = pathlib.Path(folder), list(towns) if len(towns) > 1 else (*towns, "London")[0]
    model, start, noise = measles(folder, towns)
    options = {"noise": noise, "particles": 2000, "blocks": "sites", "repeats": 2} | RUN
    filtered = jg.particle_filter(model, start, reports(folder, towns), **options)
    print(filtered)
    filtered.plot()
    plt.show()


if __name__ == "__main__":
    main(*sys.argv[1:])
