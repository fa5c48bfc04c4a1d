"""How right pooled and smooth fits and `abc` are, on simulated and on published data.

    python benchmarks/regions.py coverage [DATA_SETS]
    python benchmarks/regions.py farms
    python benchmarks/regions.py haiti FOLDER

`examples/haiti.py` says what Haiti's folder holds.
"""

import argparse
import pathlib
import time

import jax.numpy as jnp
import numpy as np
import scipy.stats
from haiti import Haiti
from livestock import DAILY, REACH, Farms

import jaxgrid as jg

#: At the estimates of Wheeler and others (2024), from their own code.
HAITI_PUBLISHED = -21_957.256


def _covered(model, start, name, prior, truths, rng):
    """Of fits to reports of the limit at each truth: the share of 95% intervals that hold it."""
    days = np.arange(1.0, 57.0)
    noise = jg.noise.NegativeBinomial(reporting=0.2, dispersion=10)
    hits = []
    for truth, values in truths:
        so_far = jg.solve(model.with_params(**{name: truth}), start, days).fields["infection"]
        means = 0.2 * np.diff(np.asarray(so_far, float), axis=0, prepend=0)
        data = jg.Observations(days, {"infection": rng.negative_binomial(10, 10 / (10 + means))})
        options = {"fit": "dispersion", "priors": {name: prior}, "noise": noise, "starts": 1}
        fit = jg.calibrate(model, start, data, **options)
        low, high = fit.interval(name)
        hits.append(np.mean((low <= values) & (values <= high)))
    return f"{100 * np.mean(hits):.1f}% ± {100 * np.std(hits) / np.sqrt(len(hits)):.1f}"


def coverage(data_sets):
    """Twelve linked regions whose β differ by 10% or by 1%, and one town whose β walks."""
    rng = np.random.default_rng(0)
    ring = np.roll(np.eye(12), 1, axis=0)
    regions = jg.sir(jg.Network(ring + ring.T), beta=0.3, alpha=0.2, mu=0.01)
    start = jg.Counts({"S": np.geomspace(2e3, 2e5, 12).round(), "I": 5})
    for spread in (0.1, 0.01):
        betas = rng.lognormal(np.log(0.3), spread, (data_sets, 12))
        share = _covered(regions, start, "beta", jg.Pooled(), zip(betas, betas), rng)
        print(f"regions, with a spread of {spread}: {share}")

    town = jg.sir(jg.WellMixed(), beta=0.25, alpha=0.2)
    knots = np.arange(0, 57, 7)
    betas = 0.25 * np.exp(rng.normal(0, 0.04 * np.sqrt(7), (data_sets, len(knots))).cumsum(axis=1))
    truths = [(jg.Series(knots, values), values) for values in betas]
    start = jg.Counts({"S": 1e6, "I": 500})
    print(f"a smooth β: {_covered(town, start, 'beta', jg.Smooth(7), truths, rng)}")


def haiti_refitted(folder, factor):
    """From the published estimates, each multiplied or divided by a factor in turn."""
    haiti = Haiti(folder)
    published = haiti.estimates
    model = haiti.model().with_params(
        Mu=published["Mu"] * factor,
        BetaW=published["BetaW"] * (2 - factor),
        phase=published["phase"] * factor,
    )
    noise = jg.noise.LogNormal(published["v"] * (2 - factor), published["Rho"], offset=1)
    data = jg.Observations(haiti.ts, {"case": haiti.cases})
    names = ["Mu", "BetaW", "phase", "case.sigma"]  # the model has a sigma of its own
    return jg.calibrate(model, haiti.start(), data, fit=names, noise={"case": noise}, t0=haiti.t0)


def haiti(folder):
    for factor in (1.3, 0.7):
        began = time.perf_counter()
        fit = haiti_refitted(folder, factor)
        seconds = time.perf_counter() - began
        print(f"{fit}: {fit.log_likelihood:,.2f} in {seconds:.1f} s; published {HAITI_PUBLISHED:,}")


def farms(count=5000, width=1.0, beta=0.15):
    """An outbreak's kernel and β, from how many farms it infects and how far they lie."""
    land = Farms(count)
    kernel = jg.Kernel("1 / (1 + (r / width)**3)", reach=REACH, width=width)
    contact = jg.KernelContact(kernel, gamma=0, normalise=False)
    model = jg.sir(jg.Points(land.places), beta=beta, alpha=0.2, contact=contact)
    ts = [15, 30]
    outbreak = jg.simulate(
        model, land.start, ts, replicas=1, seed=1, method=DAILY, keep_fields=True
    )

    distances = np.hypot(*(land.places - land.places[land.is_ill > 0].mean(axis=0)).T)
    _, neighbours = land.tree.query(land.places, 4)

    def cases_by(row):
        return lambda run: run.totals["infection"][row]

    def mean_distance_by(row):
        return lambda run: run.fields["infection"][row] @ distances / (1 + cases_by(row)(run))

    def share_of_neighbours_infected(run):
        infected = run.fields["infection"][-1]
        return infected @ jnp.mean(infected[neighbours[:, 1:]], axis=1) / (1 + infected.sum())

    outcomes = [summary(row) for summary in (cases_by, mean_distance_by) for row in (0, 1)]
    observed = {x: outbreak.outcome(x)[0] for x in (*outcomes, share_of_neighbours_infected)}
    priors = {"beta": scipy.stats.loguniform(0.03, 0.5), "width": scipy.stats.loguniform(0.4, 2.0)}
    began = time.perf_counter()
    options = {"priors": priors, "draws": 200, "budget": 50_000, "method": DAILY}
    drawn = jg.abc(model, land.start, ts, observed, **options)
    print(f"{outbreak.final_size()[0]:.0f} cases at β = {beta} and a width of {width} km")
    print(f"{drawn}, {time.perf_counter() - began:.0f} s\n{drawn.table()}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    tasks = parser.add_subparsers(dest="task", required=True)
    tasks.add_parser("coverage").add_argument("data_sets", type=int, nargs="?", default=200)
    tasks.add_parser("farms")
    tasks.add_parser("haiti").add_argument("folder", type=pathlib.Path)
    arguments = vars(parser.parse_args())
    studies = {"coverage": coverage, "farms": farms, "haiti": haiti}
    studies[arguments.pop("task")](**arguments)
