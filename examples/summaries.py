"""100,000 pairs of parameters and summaries in one call, for simulation-based inference.

Here they serve the simplest kind, rejection (approximate Bayesian computation), on the influenza
outbreak in a boarding school of 763 boys (British Medical Journal, 4 March 1978). The same table
trains a neural posterior in packages such as sbi.
"""

import pathlib

import numpy as np
import pandas as pd
import scipy.stats

import jaxgrid as jg

PRIORS = {"beta": scipy.stats.uniform(0.5, 3), "alpha": scipy.stats.uniform(0.1, 0.9)}
SUMMARIES = ["peak(I)", "peak_time(I)", "integral(I)"]


def pairs(days, replicas=100_000):
    model, start = jg.sir(jg.WellMixed(), 1.0, 0.5), jg.Counts({"S": 762, "I": 1})
    runs = jg.simulate(
        model, start, days, replicas=replicas, seed=0, method=jg.Exact(), vary=PRIORS
    )
    return pd.DataFrame(runs.varied | {name: runs.outcome(name) for name in SUMMARIES})


def nearest(count=200):
    """The pairs whose summaries are nearest to the school's."""
    days, in_bed = pd.read_csv(pathlib.Path(__file__).with_name("boarding_school.csv")).values.T
    table = pairs(days)
    seen = np.array([in_bed.max(), days[in_bed.argmax()], np.trapezoid(in_bed, days)])
    distance = (((table[SUMMARIES] - seen) / table[SUMMARIES].std()) ** 2).sum(axis=1)
    return table.loc[distance.nsmallest(count).index]


if __name__ == "__main__":
    print(nearest()[list(PRIORS)].quantile([0.05, 0.5, 0.95]).round(2))
