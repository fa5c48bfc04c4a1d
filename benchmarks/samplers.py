"""The samplers beside their peers, and how their cost moves with the model."""

import dataclasses
import functools
import pathlib
import statistics
import tempfile

import jax
import jax.numpy as jnp
import numpy as np
from peers import PEERS, PLAIN_STEP, c_baseline, gemlib_leap
from workloads import ALPHA, BETA, WORKLOADS, Workload, peak_gigabytes, race, timed

import jaxgrid as jg

AT_PLAIN_STEP = f"jaxgrid, leap, dt = {PLAIN_STEP}"
OURS = {
    "jaxgrid, exact": (jg.Exact(), (20_000, 96, 1)),
    "jaxgrid, exact, XLA": (jg.Exact(backend="xla"), (20_000, 30, 0)),
    "jaxgrid, leap": (jg.TauLeap(), (20_000, 2048, 96)),
    "jaxgrid, leap, XLA": (jg.TauLeap(backend="xla"), (20_000, 300, 12)),
    AT_PLAIN_STEP: (jg.TauLeap(PLAIN_STEP), (20_000, 256, 32)),
}
# An accelerator needs this many times the replicas to be kept busy.
ACCELERATOR = 1 if jax.default_backend() == "cpu" else 64


def _defaults(workload):
    """Exact and the default leap. Large would take the first too long."""
    names = ["jaxgrid, exact", "jaxgrid, leap"][workload == "large" :]
    return [(name, OURS[name]) for name in names]


def _error(values, reference):
    """The mean's error and its standard error, in percent."""
    values = 100 * (np.asarray(values, float) / reference - 1)
    spread = values.std(ddof=1) / np.sqrt(len(values)) if len(values) > 1 else None
    return {"error %": values.mean(), "± s.e.": spread}


def peers():
    """Replicas a second, beside the error in the mean of R."""
    rows, folder = [], tempfile.TemporaryDirectory()
    for k, (workload, w) in enumerate(WORKLOADS.items()):
        runners = {
            name: (w.runner(method), sizes[k] * ACCELERATOR)
            for name, (method, sizes) in OURS.items()
            if sizes[k]
        }
        if ACCELERATOR > 1 and workload == "large":
            del runners["jaxgrid, exact"]  # 2·10^8 events, one after another
        for name, (adapter, sizes) in PEERS.items():
            try:
                if sizes[k]:
                    runners[name] = adapter(w, pathlib.Path(folder.name)), sizes[k]
            except (ImportError, FileNotFoundError) as error:
                print(f"Skipping {name} on {workload}: {error}. Install jaxgrid[bench].")
        laps = {name: [] for name in runners}
        for seed in range(8):
            for name, (run, replicas) in runners.items():
                # An exact run of large takes many seconds, and so gets fewer laps.
                if not (workload == "large" and "exact" in name and seed >= 5):
                    seconds, values = timed(lambda: run(replicas, seed))  # noqa: B023
                    laps[name].append((getattr(run, "rate", replicas / seconds), values))
        rates = {
            name: statistics.median(rate for rate, _ in lap[1:] or lap)
            for name, lap in laps.items()
        }
        for name, lap in laps.items():
            ratio = rates[name] / rates.get("C baseline, exact", np.nan)
            values = np.concatenate([values for _, values in lap])
            at_that_step = (
                rates[name] / rates.get("C baseline, leap", np.nan)
                if name == AT_PLAIN_STEP
                else None
            )
            rows.append(
                {"workload": workload, "simulator": name, "replicas/s": rates[name], "× C": ratio}
                | {"× C at that step": at_that_step}
                | _error(values, w.reference)
            )
    return rows


def equal_error():
    """The leap's speed at several steps on mixed, beside gemlib's, for reading off equal errors."""
    w, rows = WORKLOADS["mixed"], []

    def leap(dt):
        # Every output ends a step, so there is only the last.
        simulate = functools.partial(jg.simulate, w.model, jg.Counts(w.counts), [w.horizon])
        method = jg.TauLeap(dt)
        return lambda n, seed: simulate(replicas=n, seed=seed, method=method).totals["R"][:, 0]

    runners = {("jaxgrid", dt): (leap(dt), 100_000) for dt in (4.0, 2.0, None)}
    try:
        steps = {0.5: 4096, 0.1: 2048, 0.02: 2048}
        runners |= {("gemlib", dt): (gemlib_leap(w, None, dt), n) for dt, n in steps.items()}
    except FileNotFoundError as error:
        print(f"Skipping gemlib: {error}.")
    for (name, dt), (run, replicas) in runners.items():
        laps = [timed(functools.partial(run, replicas, seed)) for seed in range(3)]
        rate = getattr(run, "rate", replicas / laps[-1][0])
        sizes = np.concatenate([values for _, values in laps])
        row = {"simulator": name, "dt": dt or "default", "replicas/s": rate}
        rows.append(row | _error(sizes, w.reference))
    return rows


def leap_precision():
    """The leap's work against its error, on large with all counts times 10,000."""
    w = dataclasses.replace(WORKLOADS["large"], per_site=10**7, infected=10**5)
    true = float(jg.solve(w.model, jg.Counts(w.counts), [w.horizon], rtol=1e-6).totals["R"][0])
    simulate = functools.partial(jg.simulate, w.model, jg.Counts(w.counts), [w.horizon], seed=0)
    runs = {
        dt or "default": functools.partial(simulate, replicas=64, method=jg.TauLeap(dt))
        for dt in (4, 2, None, 0.5, 0.25)
    }
    seconds = race(runs)
    return [
        {"dt": dt, "s/replica": seconds[dt] / 64} | _error(run().totals["R"][:, 0], true)
        for dt, run in runs.items()
    ]


def cost_per_draw():
    """The leap's cost for each random draw, at dt = 1/3 on large: one round of migration a step."""
    w, method = WORKLOADS["large"], jg.TauLeap(0.34)
    grid, hole = w.model.space, np.ones((32, 32), bool)
    hole[10:20, 12:24] = False
    # A site and step takes 8 draws for each compartment, and 2 for each generation of an event.
    models = {
        "SIR": (w.model, 24 + 6),
        "SEIR": (jg.seir(grid, BETA, ALPHA, 0.5, w.mu), 32 + 6),
        "uneven beta": (w.model.with_params(beta=lambda x, y: 0.3 + 0.4 * x), 24 + 6),
        "mask": (jg.sir(jg.Grid((32, 32), mask=hole), BETA, ALPHA, w.mu), 24 + 6),
    }

    def runner(model):
        start = jg.Counts({name: counts * model.space.inside for name, counts in w.counts.items()})
        return lambda: jg.simulate(model, start, w.ts, replicas=32, seed=0, method=method)

    seconds = race({name: runner(model) for name, (model, _) in models.items()})
    each = {
        name: 1e9 * seconds[name] / (32 * 180 * 1024 * draws) for name, (_, draws) in models.items()
    }
    return [{"model": name, "ns/draw": ns, "× SIR": ns / each["SIR"]} for name, ns in each.items()]


def cost_per_event():
    """Exact, at 100 individuals a site and equal rates of hopping; and one individual a site."""
    rows, contenders, events = [], {}, {}
    with tempfile.TemporaryDirectory() as folder:
        for side, replicas in ((8, 32), (32, 2), (128, 1)):
            w = Workload(side, 100, 0.128 / side**2, 60 if side < 128 else 10)
            counter = c_baseline(w, pathlib.Path(folder))
            counter(replicas, 0)
            events[f"{side}² grid"] = counter.events * replicas
            contenders[f"{side}² grid"] = lambda w=w, n=replicas: w.simulate(n, method=jg.Exact())
    for side, replicas in ((64, 64), (256, 4)):
        model = jg.sir(
            jg.Grid((side, side), "periodic"),
            2.0,
            1.0,
            contact=jg.KernelContact(lambda r: r < 0.1, 0.0),
        )
        start = jg.Densities({"S": 0.99, "I": 0.01}, draw="one_per_site")

        def run(model=model, start=start, n=replicas):
            return jg.simulate(model, start, [40.0], replicas=n, seed=0, method=jg.Exact())

        name, totals = f"model C, {side}² lattice", run().totals
        contenders[name], events[name] = run, totals["infection"].sum() + totals["recovery"].sum()
    for name, seconds in race(contenders).items():
        rows.append({"space": name, "ns/event": 1e9 * seconds / events[name]})
    return rows


def formulas():
    """The time of SIR written with formulas, over that of the preset."""
    rows, recovery = [], jg.Transition("I", "R", "1 / period")
    infections = {
        "× with R0 / period": jg.Infection("S", "I", "I", "R0 / period"),
        "× with R0 / period * I / (S + I + R)": jg.Transition(
            "S", "I", "R0 / period * I / (S + I + R)"
        ),
    }
    for k, (workload, w) in enumerate(WORKLOADS.items()):
        models = {"preset": w.model} | {
            name: w.model.extend(
                transitions={"infection": infection, "recovery": recovery},
                params={"R0": BETA / ALPHA, "period": 1 / ALPHA},
            )
            for name, infection in infections.items()
        }
        for name, (method, sizes) in _defaults(workload):
            seconds = race(
                {
                    label: functools.partial(w.runner(method, model), sizes[k] // 3, 0)
                    for label, model in models.items()
                },
                15,
            )
            ratios = {label: seconds[label] / seconds["preset"] for label in infections}
            rows.append({"workload": workload, "method": name[9:]} | ratios)
    return rows


def varying_field():
    """The time with β a `Varying` field on 16 × 16 sites, over that with its mean."""
    w = Workload(16, 100, 0.0005, 60)
    x, rows = w.model.space.coordinates[0], []
    field = 0.45 + 0.1 * x
    models = {
        "constant": w.model.with_params(beta=field),
        "wave": w.model.with_params(
            beta=jg.Varying(lambda t: field + 0.1 * jnp.cos(t / 5 - 6 * x), 0.65)
        ),
    }
    for label, method, replicas in (("exact", jg.Exact(), 12), ("leap", jg.TauLeap(), 256)):
        runs = {k: functools.partial(w.runner(method, m), replicas, 0) for k, m in models.items()}
        seconds = race(runs)
        rows.append({"method": label, "× a constant field": seconds["wave"] / seconds["constant"]})
    return rows


def single_replica():
    """One replica through `jit(sample)`, against a replica's share of a large `simulate`."""
    rows = []
    for k, (workload, w) in enumerate(WORKLOADS.items()):
        for name, (method, sizes) in _defaults(workload):
            start, keys = (
                jg.Counts(w.counts),
                list(jax.random.split(jax.random.key(0), max(sizes[k] // 100, 4))),
            )
            one = jax.jit(
                lambda key, w=w, s=start, m=method: (
                    jg.sample(w.model, s, w.ts, key, method=m).totals
                )
            )
            seconds = race(
                {
                    "alone": lambda one=one, keys=keys: [
                        jax.block_until_ready(one(key)) for key in keys
                    ],
                    "batched": lambda w=w, m=method, n=sizes[k]: w.simulate(n, method=m),
                }
            )
            alone, batched = seconds["alone"] / len(keys), seconds["batched"] / sizes[k]
            rows.append(
                {
                    "workload": workload,
                    "method": name[9:],
                    "ms alone": 1e3 * alone,
                    "× batched": alone / batched,
                }
            )
    return rows


def scaling():
    """Seconds for one `simulate` as the replicas, the sites and the population grow from small."""
    small, rows = WORKLOADS["small"], []
    cases = [("replicas", n, small, n) for n in (1, 10, 100)]
    cases += [
        ("sites", s**2, dataclasses.replace(small, side=s, mu=0.128 / s**2), 4)
        for s in (8, 16, 32, 64)
    ]
    cases += [
        ("per site", n, dataclasses.replace(small, per_site=n), 4) for n in (10, 100, 1000, 10_000)
    ]
    for axis, size, w, replicas in cases:
        methods = {"leap": jg.TauLeap(), "exact": jg.Exact()}
        seconds = race(
            {k: lambda w=w, m=m, n=replicas: w.simulate(n, method=m) for k, m in methods.items()}, 1
        )
        rows.append(
            {"growing": axis, "size": size, "leap s": seconds["leap"], "exact s": seconds["exact"]}
        )
    return rows


def compile_and_memory():
    """The first call on large less a later one, and the peak memory of 10,000 replicas."""
    w = WORKLOADS["large"]
    first, later = (timed(lambda: w.simulate(1))[0] for _ in range(2))
    runs = w.simulate(10_000)
    return [
        {"compile s": first - later, "peak GB": peak_gigabytes()}
        | _error(runs.totals["R"][:, -1], w.reference)
    ]
