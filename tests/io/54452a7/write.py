"""Writes the files in this folder. Run it with commit 54452a7 installed, from this folder."""

import json

import numpy as np
import pandas as pd

import jaxgrid as jg

SATURDAYS = np.datetime64("2024-11-02") + 7 * np.arange(12)
PEOPLE = {"North": 6_000_000, "South": 2_000_000}


def weekly(rows):
    """Cases that grow by a fifth each week."""
    counts = pd.DataFrame(np.round(np.outer(1.2 ** np.arange(rows), [600, 200])), columns=PEOPLE)
    return jg.Observations(7.0 * np.arange(rows), {"cases": counts}, dates=SATURDAYS[:rows])


def vaccinating():
    doses = {
        "dose1": jg.Transfer("S", "V", at=range(60), count=20),
        "dose2": jg.Transfer("V", "R", follows="dose1", after=21),
    }
    town = jg.sir(jg.WellMixed(), jg.RandomWalk(0.4, 0.02), 0.25)
    town = town.extend(["V"], transfers=doses, outputs={"spared": "S - I"})
    return town, jg.Counts({"S": 9950, "I": 50})


def write():
    town, start = vaccinating()
    runs = jg.simulate(town, start, [30.0], replicas=4, seed=0, keep_fields=True, store="runs")

    weeks = np.arange(7, 29, 7)
    data = jg.Observations(weeks, {"infection": [120, 310, 590, 750]}, dates=SATURDAYS[:4])
    noise = jg.noise.NegativeBinomial(20, 0.5)
    filtered = jg.particle_filter(town, start, data, noise=noise, particles=128)
    filtered.save("filtered.fit")

    options = {"particles": 64, "replicas": 128}
    jg.outlook(weekly(8), PEOPLE, state="outlook.state", **options)

    values = {"log_likelihood": filtered.log_likelihood, "mean": filtered.mean["I"].tolist()}
    values["spared"] = runs.totals["spared"].tolist()
    with open("values.json", "w") as file:
        json.dump(values, file)


if __name__ == "__main__":
    write()
