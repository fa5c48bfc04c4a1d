"""Stopping early, rare events, outbreak maps and best plans."""

import numpy as np
import scipy.sparse
import scipy.spatial
from workloads import clock

import jaxgrid as jg

ONE_CORE = {"devices": 1, "progress": False}


def _timed(function):
    began = clock()
    return function(), clock() - began


def _towns():
    """Thirty towns of 200,000 / rank, linked by a gravity law, each with a first case in turn."""
    rng = np.random.default_rng(1)
    people, places = np.round(2e5 / np.arange(1, 31)).astype(int), 100 * rng.random((30, 2))
    links = people / (np.hypot(*(places[:, None] - places).T) + 5) ** 2 * (1 - np.eye(30))
    network = jg.Network(links / links.sum(axis=1).max())
    model = jg.sir(network, beta=rng.uniform(0.15, 0.6, 30), alpha=0.25, mu={"I": 0.1})
    first = np.eye(30, dtype=int)
    return model, jg.Draws({"S": people - first, "I": first})


def stopping():
    """The chance of an outbreak from one case in 30 linked towns, with and without `until`."""
    model, start = _towns()
    rows = []
    for method in (jg.TauLeap(), jg.Exact()):
        row = {"method": type(method).__name__}
        for label, until, replicas in (
            ("whole", None, 600),
            ("until", "I == 0 or infection >= 200", 6000),
        ):

            def run(count, until=until, method=method):
                options = {"replicas": count, "seed": 0, "method": method, "until": until}
                return jg.simulate(model, start, [150.0], **options, **ONE_CORE)

            run(8)
            runs, seconds = _timed(lambda run=run, replicas=replicas: run(replicas))
            row[f"{label}, replicas/s"] = replicas / seconds
        row["outbreaks"] = np.mean(runs.totals["infection"] >= 200)
        rows.append(row | {"branching": jg.theory.outbreak_probability(model, start).mean()})
    return rows


def _strip():
    """An outbreak on a line of 12 sites, of which the middle four are three quarters immune."""
    x = np.arange(12)
    strip = (x >= 4) & (x < 8)
    model = jg.sir(jg.Grid(12, extent=12.0), 0.5, 0.25, mu={"I": 0.02})
    model = model.extend(params={"far": 1.0 * (x >= 8)}, outputs={"beyond": "far * infection"})
    return model, jg.Counts({"S": np.where(strip, 10, 40), "R": 30 * strip, "I": 5 * (x == 2)})


def rare_events():
    """`probability` to 10%, compiling included, and what plain replicas would take for the same."""
    one_case = jg.Counts({"S": 999, "I": 1})
    cases = {
        "R ≥ 900": (jg.sir(jg.WellMixed(), 0.5, 0.25), one_case, "R >= 900", 9.9002e-7),
        "R ≥ 930": (jg.sir(jg.WellMixed(), 0.5, 0.25), one_case, "R >= 930", 1.2201e-11),
        "R ≥ 300, β = 0.2": (jg.sir(jg.WellMixed(), 0.2, 0.25), one_case, "R >= 300", 5.0935e-8),
        "crossing a strip": (*_strip(), "beyond >= 5", None),
    }
    rows = []
    for label, (model, start, event, right) in cases.items():
        found, seconds = _timed(lambda: jg.probability(model, start, event, before=500, **ONE_CORE))  # noqa: B023

        def plain(replicas, model=model, start=start):
            options = {"replicas": replicas, "seed": 0, "method": jg.Exact()}
            return jg.simulate(model, start, [500.0], **options, **ONE_CORE)

        plain(1000)
        runs, each = _timed(lambda right=right: plain(50_000 if right else 1_000_000))
        right = right or np.mean(runs.outcome(event))
        needed = (found.value / found.standard_error) ** 2 / right * each / runs.replicas
        estimate = {"estimate": found.value, "error": found.standard_error, "right": right}
        rows.append({"event": label, **estimate, "s": seconds, "gain": needed / seconds})
    return rows


def outbreak_maps():
    """The branching process of 3,000 sites and 16 ages, with commuting and stages."""
    rng, sites, ages = np.random.default_rng(0), 3000, np.arange(16)
    places = rng.random((sites, 2))
    nearest = scipy.spatial.KDTree(places).query(places, 11)[1][:, 1:]
    homes = np.arange(sites).repeat(10)
    links = scipy.sparse.csr_array((np.full(10 * sites, 0.02), (homes, nearest.ravel())))
    rule = jg.Commuting(links + 0.8 * scipy.sparse.eye_array(sites))
    beta = rng.uniform(0.02, 0.08, sites)
    model = jg.seir(jg.Network(links), beta, alpha=0.25, sigma=0.5, mu=0.1, contact=rule)
    model = model.extend(transitions={"recovery": jg.Transition("I", "R", "alpha", stages=2)})
    model = model.stratify("age", ages, 0.2 + 2 * np.exp(-abs(ages[:, None] - ages)))
    start = jg.Counts({"S": 1000})
    return [
        {"question": question.__name__, "s": _timed(lambda q=question: q(model, start))[1]}
        for question in (jg.theory.outbreak_probability, jg.theory.growth_rate)
    ]


def doses_by_district():
    """A tenth of the people's doses, over 140 linked districts and 3 ages, to save most lives."""
    rng, sites = np.random.default_rng(0), 140
    places = rng.random((sites, 2))
    links = np.zeros((sites, sites))
    nearest = scipy.spatial.KDTree(places).query(places, 5)[1][:, 1:]
    np.put_along_axis(links, nearest, 0.25, axis=1)
    people = np.outer(rng.lognormal(11.7, 0.6, sites), [0.2, 0.6, 0.2]).round()
    model = jg.sir(jg.Network(links), rng.uniform(0.025, 0.05, sites), 0.25, mu={"I": 0.02})
    model = model.stratify("age", ["young", "adult", "old"], [[9, 5, 1], [1.7, 8, 1], [1, 3, 3]])
    model = model.extend(
        ["D"],
        {"death": jg.Transition("I", "D", "fatal")},
        {"jab": jg.Transfer("S", "R", at=0, count="doses")},
        {"fatal": jg.By("age", [1e-5, 3e-4, 5e-3]), "doses": np.floor(people / 10)},
    )
    start, stock = jg.Counts({"S": people, "I": 5}), people.sum() // 10
    options = {"controls": {"doses": (0, people)}, "subject_to": [f"jab <= {stock}"]}
    plan, seconds = _timed(lambda: jg.optimize(model, start, [200.0], minimize="D", **options))
    pro_rata = plan.check(replicas=32).loc["as given"]
    return [
        {"s": seconds, "converged": str(plan.converged), "deaths, pro rata": pro_rata["mean"]}
        | {name: pro_rata[name] for name in ("averted", "from", "to")}
    ]
