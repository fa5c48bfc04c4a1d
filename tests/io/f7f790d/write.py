"""Writes the files in this folder. Run it with commit f7f790d installed, from this folder."""

import json

import numpy as np
import scipy.stats

import jaxgrid as jg


def write():
    towns = jg.Network([[0, 1], [0.5, 0]], names=["Aton", "Bee"])
    sir = jg.sir(towns, beta=jg.Schedule([0, 10], [0.5, 0.4]), alpha=0.25, mu=0.05)
    jabbed = sir.extend(["V"], transfers={"jab": jg.Transfer("S", "V", [3, 6], 0.2, supply=250)})
    start = jg.Counts({"S": [990, 500], "I": [10, 0]})
    aged = jabbed.stratify(
        "age", ["young", "old"], contacts=[[0.7, 0.3], [0.3, 0.7]], ageing=[0.01]
    )
    jg.write_model("model.toml", aged, start)

    sis = jg.sis(jg.WellMixed(), 0.5, 0.25)
    few = jg.Counts({"S": 8, "I": 2})
    scenarios = {"none": sis, "masks": sis.with_params(beta=0.4)}
    study = jg.compare(scenarios, few, [50.0, 100.0], replicas=16, seed=0, store="study")

    town, first = jg.sir(jg.WellMixed(), 0.4, 0.25), jg.Counts({"S": 9950, "I": 50})
    weeks = np.arange(7, 43, 7)
    cases = {"infection": [150, 640, 1500, 1100, 400, 130]}
    data = jg.Observations(weeks, cases, dates=np.datetime64("2025-01-04") + weeks)
    noise = jg.noise.NegativeBinomial(20, 0.5, delay=[0.8, 0.2])
    fit = jg.calibrate(town, first, data, fit=["beta", "initial.I"], noise=noise)
    fit.save("limit.fit")
    options = {"noise": noise, "particles": 100, "iterations": 6}
    search = jg.iterated_filter(town, first, data, fit="beta", **options)
    search.save("filter.fit")
    priors = {"beta": scipy.stats.lognorm(0.5, scale=0.5)}
    draws = jg.posterior(town, first, data, priors=priors, noise=noise, draws=40, chains=2)
    draws.save("posterior.fit")

    values = {
        "model": jg.solve(aged, start, [20.0]).fields["R"].tolist(),
        "study": {name: runs.totals["I"].tolist() for name, runs in study.items()},
        "limit": fit.params,
        "predicted": fit.predicted()["infection"].tolist(),
        "filter": search.params,
        "posterior": draws.draws["beta"].tolist(),
    }
    with open("values.json", "w") as file:
        json.dump(values, file)


if __name__ == "__main__":
    write()
