"""Herds with recorded trade, and an outbreak among farms with ring culling.

    python benchmarks/livestock.py herds FOLDER
    python benchmarks/livestock.py farms [FARMS]

FOLDER holds `herds.csv` and `events.csv.gz`: SimInf's `u0_SIR()` and `events_SIR()`, 1,600
synthetic herds and 466,692 events over four years, from github.com/stewid/SimInf (GPL-3).
"""

import argparse
import functools
import pathlib
import resource
import time

import numpy as np
import pandas
import scipy.sparse
import scipy.spatial

import jaxgrid as jg

#: The mean and the standard error of 60 runs of SimInf 10.1, on the last day.
SIMINF = {"I": (8_290, 290), "R": (157_075, 5_467)}
LAST_DAY = 1457

#: Farms in a square km, and the reach in km of infection and of a cull.
DENSITY = 0.5
REACH = 10.0
RING = 1.5
BETA = 0.1
#: The daily rate of becoming infectious, and that of being detected.
ONSET = DETECTION = 0.2
DAYS = 100
DAILY = jg.Euler(1.0)


def timed(run, repeats=3):
    """The result of `run(seed)`, and its least seconds of processor time once it is compiled."""
    seconds = []
    for seed in range(repeats + 1):
        began = time.process_time()
        result = run(seed)
        seconds.append(time.process_time() - began)
    return result, min(seconds[1:])


def mean_and_error(values):
    return f"{np.mean(values):,.1f} ± {np.std(values) / np.sqrt(len(values)):,.1f}"


# Herds.


def read_events(folder):
    """Each event with its day, its count, and the herds that lose and gain, if any."""
    events = pandas.read_csv(folder / "events.csv.gz")
    enters = events.event == "enter"
    events["source"] = events.node.mask(enters)
    events["target"] = events.node.where(enters, events.dest.where(events.dest > 0))
    return events


def herds_model(folder):
    """The model, and the start with one more infectious animal in the first herd."""
    herds = pandas.read_csv(folder / "herds.csv")
    herds.loc[0, "I"] += 1
    space = jg.Network(scipy.sparse.csr_array((len(herds),) * 2), names=range(1, len(herds) + 1))
    columns = {"time": "time", "source": "source", "target": "target", "count": "n"}
    trade = jg.Moves(read_events(folder), **columns, into="S")
    model = jg.sir(space, beta=0.16, alpha=0.01).extend(transfers={"trade": trade})
    return model, jg.Counts({name: herds[name].to_numpy() for name in "SIR"})


def herds(folder, replicas=128):
    model, start = herds_model(folder)
    ts = np.arange(1, LAST_DAY + 1, 7)
    runs, seconds = timed(
        lambda seed: jg.simulate(model, start, ts, replicas=replicas, seed=seed, devices=1)
    )
    print(f"herds: {replicas / seconds:.1f} replicas a second")
    for key, (mean, error) in SIMINF.items():
        print(f"  {key}: {mean_and_error(runs.totals[key][:, -1])}; SimInf {mean:,} ± {error:,}")


# Farms.


class Farms:
    """Farms at random in a square, with herds of log-normal size. Five in the middle are ill."""

    def __init__(self, count):
        random = np.random.default_rng(0)
        side = np.sqrt(count / DENSITY)
        self.places = random.random((count, 2)) * side
        self.herd = random.lognormal(0, 0.5, count)
        self.tree = scipy.spatial.cKDTree(self.places)
        self.is_ill = np.zeros(count, int)
        self.is_ill[self.tree.query([side / 2] * 2, 5)[1]] = 1
        self.start = jg.Counts({"S": 1 - self.is_ill, "I": self.is_ill})

    def model(self):
        kernel = jg.Kernel("1 / (1 + r**3)", reach=REACH)
        contact = jg.KernelContact(kernel, gamma=0, normalise=False)
        days = np.arange(1, DAYS + 1)
        culls = {"cull": jg.Transfer("D", "C", at=days)}
        for name in "SEI":
            culls[f"ring_{name}"] = jg.Transfer(name, "C", at=days, share="ring @ D > 0")
        return jg.Model(
            jg.Points(self.places),
            ("S", "E", "I", "D", "C"),
            {
                "infection": jg.Infection("S", "E", {"I": "herd"}, "beta * herd", contact),
                "onset": jg.Transition("E", "I", ONSET),
                "detection": jg.Transition("I", "D", DETECTION),
            },
            {"beta": BETA, "herd": self.herd, "ring": jg.Matrix(jg.Kernel("1", reach=RING))},
            transfers=culls,
        )


class ByHand:
    """The same daily steps in NumPy, which adds a farm's column to the force as it falls ill."""

    SUSCEPTIBLE, EXPOSED, INFECTIOUS, CULLED = range(4)

    def __init__(self, farms):
        self.farms = farms
        pairs = farms.tree.sparse_distance_matrix(farms.tree, REACH, output_type="coo_matrix")
        weights = farms.herd[pairs.row] * farms.herd[pairs.col] / (1 + pairs.data**3)
        ends = pairs.row, pairs.col
        self.kernel = scipy.sparse.csc_array((weights * (pairs.row != pairs.col), ends))
        self.rings = farms.tree.query_ball_point(farms.places, RING)

    def _add(self, force, farms, sign):
        for farm in farms:
            column = slice(*self.kernel.indptr[farm : farm + 2])
            force[self.kernel.indices[column]] += sign * self.kernel.data[column]

    def outbreak(self, random):
        """The cases and the farms that are culled."""

        def some_of(farms, rate):
            return farms[random.random(len(farms)) < -np.expm1(-rate)]

        state = self.INFECTIOUS * self.farms.is_ill
        force = np.zeros(len(state))
        self._add(force, np.flatnonzero(state), 1)
        cases = 0
        for _ in range(DAYS):
            at_risk = np.flatnonzero((force > 1e-9) & (state == self.SUSCEPTIBLE))
            infected = some_of(at_risk, BETA * force[at_risk])
            fallen_ill = some_of(np.flatnonzero(state == self.EXPOSED), ONSET)
            detected = some_of(np.flatnonzero(state == self.INFECTIOUS), DETECTION)
            cases += len(infected)
            state[infected] = self.EXPOSED
            state[fallen_ill] = self.INFECTIOUS
            self._add(force, fallen_ill, 1)
            for farm in detected:
                ring = np.array(self.rings[farm])
                self._add(force, ring[state[ring] == self.INFECTIOUS], -1)
                state[ring] = self.CULLED
        return cases, np.sum(state == self.CULLED)

    def outbreaks(self, replicas, seed):
        random = np.random.default_rng(seed)
        return np.array([self.outbreak(random) for _ in range(replicas)]).T


def farms(count, replicas=64, to_compare=2000):
    land = Farms(count)
    model = land.model()
    ts = np.arange(0, DAYS + 1, 10)

    def simulated(seed, replicas=replicas, method=DAILY):
        options = {"replicas": replicas, "seed": seed, "method": method}
        return jg.simulate(model, land.start, ts, **options, devices=1, progress=False)

    runs = simulated(0, to_compare)
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"{count:,} farms: a first run, of {to_compare:,} replicas, takes {megabytes:,.0f} MB")
    _, ours = timed(simulated)
    print(f"  {replicas} replicas take {ours:.3f} s")
    by_hand = ByHand(land)
    _, theirs = timed(lambda seed: by_hand.outbreaks(replicas, seed))
    print(f"  NumPy takes {theirs:.3f} s, which is {theirs / ours:.1f} times as long")
    for key, values in zip(("infection", "C"), by_hand.outbreaks(to_compare, 0)):
        print(f"  {key}: {mean_and_error(runs.totals[key][:, -1])}; NumPy {mean_and_error(values)}")
    for method, many in ((DAILY, 1024), (jg.TauLeap(1.0), 1024), (jg.TauLeap(), 16)):
        _, seconds = timed(functools.partial(simulated, replicas=many, method=method), repeats=1)
        print(f"  {method}: {many / seconds:,.0f} replicas a second, in a run of {many:,}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    tasks = parser.add_subparsers(dest="task", required=True)
    tasks.add_parser("herds").add_argument("folder", type=pathlib.Path)
    tasks.add_parser("farms").add_argument("farms", type=int, nargs="?", default=20_000)
    arguments = parser.parse_args()
    if arguments.task == "herds":
        herds(arguments.folder)
    else:
        farms(arguments.farms)
