"""Forecast influenza in the 140 districts of southern Germany, and score that on later seasons.

    python examples/flu_districts.py FOLDER

FOLDER holds the `fluBYBW` tables of the R package `surveillance` (Robert Koch Institute,
SurvStat; GPL-2): counts_flu_BYBW.txt, neighbourhood_BYBW.txt, population_2001-12-31_BYBW.txt,
and label_points.csv with columns id, x and y. Time is in weeks, from the start of 2001.
"""

import pathlib
import sys

import pandas as pd
import scipy.sparse

import jaxgrid as jg

#: The parameters are chosen on the weeks up to this one, which leaves the last two seasons.
TRAINING = 300
#: Reports cannot tell how many infections go unreported. This share gives the larger seasons an
#: attack rate of about 10%, which is an assumption and not a finding.
REPORTED = 0.002
RUN = {"method": jg.Euler(0.5), "blocks": "sites"}
BOUNDS = {"near": (0, 0.5), "far": (0, 0.5), "peak": (-26, 26)}


def read(folder):
    """The network of borders, each district's population, and the weekly cases."""
    adjacency = pd.read_csv(folder / "neighbourhood_BYBW.txt", sep=" ")
    ids = adjacency.columns.astype(int)
    people = pd.read_csv(folder / "population_2001-12-31_BYBW.txt", sep=" ", index_col="id")
    points = pd.read_csv(folder / "label_points.csv", index_col="id").loc[ids]
    network = jg.Network(adjacency.to_numpy(), adjacency.columns, points)
    data = jg.read_observations(folder / "counts_flu_BYBW.txt", {"infection": None}, space=network)
    return network, people.loc[ids, "pop31.12.2001"].to_numpy(float), data


def guess(network, people, past, coupled=True):
    """SIRS with a winter peak. A district meets its neighbours, and the whole region."""
    pressure = "(1 - near - far) * ill + near * (borders @ ill) + far * total(I) / total(people)"
    params = {
        "beta": 1.2,
        "swing": 0.5,
        "peak": 1.0,
        "imports": 2e-6,
        "sigma": 0.3,
        "people": people,
    }
    if coupled:
        shares = scipy.sparse.diags_array(1 / network.rates.sum(axis=1)) @ network.rates
        params |= {"near": 0.1, "far": 0.1, "borders": jg.Matrix(shares)}
    model = jg.Model(
        network if coupled else jg.Network(0 * network.rates, network.names),
        "SIR",
        {
            "infection": jg.Transition(
                "S", "I", "beta * season * (pressure + imports)", noise="sigma"
            ),
            "recovery": jg.Transition("I", "R", 2.0),
            "waning": jg.Transition("R", "S", 1 / 52),
        },
        params,
        define={
            "season": "exp(swing * cos(2 * pi * (t - peak) / 52))",
            "ill": "I / people",
            "pressure": pressure if coupled else "ill",
        },
        infected="I",
        labels={"infection": "cases"},
    )
    # Districts report unlike shares. Each gets its own from the past, drawn towards the mean.
    cases = past.values["infection"].sum(axis=0)
    relative = (cases + 10) / (cases.sum() * people / people.sum() + 10)
    return model, jg.Counts({"S": people}), jg.noise.NegativeBinomial(3.0, REPORTED * relative)


def fitted(network, people, data, coupled=True, particles=200, iterations=20):
    past = data.until(TRAINING)
    model, start, noise = guess(network, people, past, coupled)
    names = ["beta", "swing", "peak", "imports", "sigma", "dispersion"] + ["near", "far"] * coupled
    bounds = {name: ends for name, ends in BOUNDS.items() if name in names}
    options = {"particles": particles, "iterations": iterations, "starts": 1, "bounds": bounds}
    return jg.iterated_filter(model, start, past, fit=names, noise=noise, **options, **RUN)


def tested(fit, data, every=1):
    """One to four weeks ahead, from each week of the last two years."""
    options = {"origins": data.ts[-104:-4:every], "particles": 500, "replicas": 500} | RUN
    return jg.backtest(fit.model, fit.start, data, noise=fit.noise, **options)


def main(folder):
    network, people, data = read(pathlib.Path(folder))
    for coupled in (True, False):
        fit = fitted(network, people, data, coupled)
        print(f"{'With' if coupled else 'Without'} coupling: {fit}\n{tested(fit, data)}\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
