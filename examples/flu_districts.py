"""Fit one influenza season on the districts of southern Germany, and simulate from the fit.

    python examples/flu_districts.py FOLDER [--plot FILE]

FOLDER holds the `fluBYBW` tables of the R package `surveillance` (Robert Koch Institute,
SurvStat; GPL-2): counts_flu_BYBW.txt, neighbourhood_BYBW.txt, population_2001-12-31_BYBW.txt,
and label_points.csv with columns id, x and y. Time is in weeks.
"""

import argparse
import pathlib

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import jaxgrid as jg

#: The rows of the season of early 2007. The model starts one week before the first.
FIRST, LAST = 313, 329
#: Cases do not tell the infectious period from the contact rate, so it is fixed at 3.5 days.
ALPHA = 2.0


def read(folder):
    """The network, each district's population, and the season's weekly cases."""
    adjacency = pd.read_csv(folder / "neighbourhood_BYBW.txt", sep=" ")
    ids = adjacency.columns.astype(int)
    people = pd.read_csv(folder / "population_2001-12-31_BYBW.txt", sep=" ", index_col="id")
    people = people.loc[ids, "pop31.12.2001"].to_numpy(float)
    points = pd.read_csv(folder / "label_points.csv", index_col="id").loc[ids]
    # Equal flows both ways along each border, so that migration keeps the populations steady.
    flows = adjacency.to_numpy() * np.minimum.outer(people, people)
    network = jg.Network(flows / people[:, None], adjacency.columns, points)
    weeks = jg.read_observations(folder / "counts_flu_BYBW.txt", {"infection": None}, space=network)
    season = (weeks.ts >= FIRST) & (weeks.ts <= LAST)
    cases = weeks.values["infection"][season]
    return network, people, jg.Observations(weeks.ts[season] - FIRST + 1, {"infection": cases})


def fit_season(network, people, data, coupled):
    """Both fits seed each district by its cases in the first four weeks, plus one in all."""
    early = data.values["infection"][:4].sum(axis=0) + people / people.sum()
    ill = np.round(1000 * early / early.sum() + 0.5)
    space = network if coupled else jg.Network(0 * network.rates, network.names)
    return jg.calibrate(
        jg.sir(space, beta=2.8, alpha=ALPHA, mu=0.05 * coupled),
        jg.Counts({"S": people - ill, "I": ill}),
        data,
        fit=["beta", "initial.I", "reporting", "dispersion"] + ["mu"] * coupled,
        noise=jg.noise.NegativeBinomial(dispersion=1.0, reporting=1e-3),
        starts=1,
    )


def main(folder, plot=None):
    network, people, data = read(folder)
    coupled, apart = (fit_season(network, people, data, coupled) for coupled in (True, False))
    print(coupled.summary())
    print(f"\nWithout coupling the log-likelihood is {apart.log_likelihood:.2f}.")

    runs = jg.simulate(coupled.model, coupled.start, data.ts, replicas=200, seed=0)
    print(f"\n{runs}\n{runs.summary()}")
    cases, mean = data.values["infection"], coupled.predicted()["infection"]
    weekly, _, simulated = coupled.predictive()["infection"]
    low, high = np.quantile(simulated, [0.05, 0.95], axis=0)
    print(
        f"\nReported {cases.sum():.0f}, fitted {mean.sum():.0f}. Correlation of data and fit: "
        f"{np.corrcoef(cases.sum(axis=1), mean.sum(axis=1))[0, 1]:.2f} over weeks, "
        f"{np.corrcoef(cases.sum(axis=0), mean.sum(axis=0))[0, 1]:.2f} over districts. "
        f"The 90% band holds {np.sum((low <= weekly) & (weekly <= high))} of {len(weekly)} weeks."
    )
    if plot:
        figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
        coupled.plot(ax=left)
        jg.plot.field(runs, "I", time=7, ax=right)
        figure.savefig(plot)
    return coupled, apart


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=pathlib.Path)
    parser.add_argument("--plot")
    main(**vars(parser.parse_args()))
