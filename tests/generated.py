"""Seeded random models, each written twice: for jaxgrid, and as plain NumPy.

`Case(shape, values)` draws the compartments, events and space from the first seed, and the numbers
from the second. So several cases share one compilation.
"""

import dataclasses
import itertools

import numpy as np
import scipy.integrate
import scipy.interpolate
import scipy.sparse
import scipy.sparse.linalg
from reference import generator, grid_hops, share

import jaxgrid as jg

HORIZON = 120.0


@dataclasses.dataclass
class Flow:
    source: str | None
    target: str | None
    #: The formula, and the same as a function of the names' values.
    text: str
    rate: object = None
    by: tuple = ()
    among: tuple | None = None

    def event(self, contact):
        if self.source is None:
            return jg.Birth(self.target, self.text, per=self.by)
        if self.by:
            return jg.Infection(self.source, self.target, self.by, self.text, contact, self.among)
        return jg.Transition(self.source, self.target, self.text)


class Names(dict):
    __getattr__ = dict.__getitem__


class Case:
    """With `people` a site; `small` keeps the states few enough for the master equation."""

    def __init__(
        self, shape, values=0, *, formulas=False, people=2e8, small=False, commuting=False
    ):
        self.pick, self.draw = np.random.default_rng(shape), np.random.default_rng([shape, values])
        self.people, self.small, self.horizon = people, small, 2.0 if small else HORIZON
        self.flows, self.params, self.at_time, self.breaks, self.define = {}, {}, {}, set(), {}
        self.hosts = None
        self._space(shape % 3)
        self._disease()
        self._demography()
        if formulas:
            self._formulas(shape // 3)
        self._start()
        self.shares = np.eye(self.sites)
        if commuting:
            self.shares = (self.shares + self.draw.dirichlet([0.5] * self.sites, self.sites)) / 2
        self.contact = jg.Commuting(self.shares) if commuting else jg.LocalContact()

    def chance(self, p):
        return self.pick.random() < p

    def between(self, low, high):
        return float(np.exp(self.draw.uniform(np.log(low), np.log(high))))

    def _space(self, kind):
        sites = 2 if self.small else 4
        if kind == 0:
            self.space, self.hops = jg.WellMixed(), np.zeros((1, 1))
        elif kind == 1:
            links = self.pick.uniform(0.3, 1, (sites, sites)) * (
                self.pick.random((sites,) * 2) < 0.4
            )
            links += np.roll(np.eye(sites), 1, axis=1)
            np.fill_diagonal(links, 0)
            self.hops = (links + links.T) / 2 if self.chance(0.5) else links
            self.space = jg.Network(self.hops)
        else:
            shape = (2,) if self.small else (3, 2)
            self.space, self.hops = (
                jg.Grid(shape, extent=shape),
                grid_hops(shape, extent=shape).toarray(),
            )
        self.sites = len(self.hops)

    def parameter(self, name, low, high, *, uneven=0.3, changing=0.0):
        """A number, a field or a Schedule of either."""
        is_field, is_schedule = self.chance(uneven) and self.sites > 1, self.chance(changing)
        value = self.between(low, high) * (4 if self.small else 1)
        field = value * (self.draw.uniform(0.55, 1.45, self.sites) if is_field else np.ones(1))
        laid = field.reshape(self.space.shape) if is_field else field[0]
        self.params[name], self.at_time[name] = laid, lambda t: field
        if is_schedule:
            times = np.cumsum([0, *self.draw.uniform(0.1, 0.3, 2)]) * self.horizon
            factors = np.array([1, self.draw.uniform(0.1, 0.6), self.draw.uniform(0.8, 1.2)])
            self.params[name] = jg.Schedule(times, [laid * factor for factor in factors])
            self.at_time[name] = lambda t: field * factors[np.searchsorted(times, t, "right") - 1]
            self.breaks |= set(times)
        return name

    def _disease(self):
        self.infectious = ["I", "J"][: 1 + self.chance(0.4)]
        self.compartments = ["S"]
        immune = "R" if self.chance(0.8) else "S"
        if immune == "S":  # each is infected many times, and a site's count of that must fit
            self.people = min(self.people, 3e7)
        for ill in self.infectious:
            first = f"E{ill}" if self.chance(0.4) and not (self.small and self.sites > 1) else ill
            beta = self.parameter(f"beta_{ill}", 0.3, 0.9, uneven=0.5, changing=0.4)
            self.flows[f"catch_{ill}"] = Flow("S", first, beta, by=(ill,))
            if first != ill:
                self.flows[f"onset_{ill}"] = Flow(
                    first, ill, self.parameter(f"sigma_{ill}", 0.15, 1)
                )
            self.flows[f"recover_{ill}"] = Flow(
                ill, immune, self.parameter(f"alpha_{ill}", 0.1, 0.3)
            )
            self.compartments += dict.fromkeys([first, ill])
        if immune == "R":
            self.compartments.append("R")
            if self.chance(0.5):
                self.flows["wane"] = Flow("R", "S", self.parameter("omega", 0.005, 0.1))
            if self.chance(0.3):
                self.flows["jab"] = Flow(
                    "S", "R", self.parameter("cover", 0.001, 0.02, changing=0.5)
                )
        if len(self.infectious) == 2 and self.chance(0.3):
            self.flows["take_over"] = Flow("I", "J", self.parameter("super", 0.05, 0.4), by=("J",))
        if self.chance(0.5):
            dead = "D" if self.chance(0.5) and not self.small else None
            self.flows["die"] = Flow("I", dead, self.parameter("delta", 0.002, 0.1))
            self.compartments += [dead] * bool(dead)
        self.living = tuple(name for name in self.compartments if name != "D")
        moving = self.living if self.chance(0.5) else self.living[1:]
        mu = self.between(0.1, 1) if self.small else self.between(0.003, 5)
        self.mu = {name: mu * self.draw.uniform(0.5, 1) for name in moving}

    def _demography(self):
        if self.chance(0.35) and not self.small:
            self.flows["birth"] = Flow(None, "S", self.parameter("nu", 0.001, 0.01), by=self.living)
            self.parameter("death", 0.001, 0.01, uneven=0)
            self.flows |= {f"death_{name}": Flow(name, None, "death") for name in self.living}
        if self.chance(0.3) and not (self.small and self.sites > 1):
            rates = (0.02, 0.05) if self.small else (1e-6 * self.people, 1e-5 * self.people)
            self.flows["import"] = Flow(None, "I", self.parameter("eps", *rates))

    def constant(self, name, value):
        self.params[name], self.at_time[name] = value, lambda t: value

    def _formulas(self, first):
        kinds = [self._season, self._saturation, self._beds, self._weather, self._alarm]
        kinds += [self._gravity, self._by_hand, self._campaign, self._weekends]
        for k in {first % len(kinds), self.pick.integers(len(kinds))}:
            kinds[k]()

    def _multiply(self, name, text, factor):
        flow = self.flows[name]
        before = flow.rate or (lambda v, name=flow.text: v[name])
        flow.text, flow.rate = f"{flow.text} * {text}", lambda v: before(v) * factor(v)

    def _season(self):
        self.constant("a", self.draw.uniform(-0.8, 0.8))
        self.constant("year", self.between(0.1, 1) * self.horizon)
        self.define["season"] = "1 + a * cos(2 * pi * t / year)"
        self._multiply("catch_I", "season", lambda v: 1 + v.a * np.cos(2 * np.pi * v.t / v.year))

    def _saturation(self):
        self.constant("k", (0.5 if self.small else self.between(3, 100) / self.people))
        self._multiply("catch_I", "(1 / (1 + k * I))", lambda v: 1 / (1 + v.k * v.I))

    def _beds(self):
        self.constant("beds", 1.5 if self.small else self.between(0.01, 0.1) * self.people)
        self.flows["crowded"] = Flow("I", None, self.parameter("risk", 0.002, 0.02))
        self._multiply("crowded", "where(I > beds, 3, 1)", lambda v: np.where(v.beds < v.I, 3, 1))

    def _weather(self):
        times, values = (
            np.linspace(0.1, 0.8, 6) * self.horizon,
            self.draw.normal(0, 5, (6, self.sites)),
        )
        self.params["warmth"] = jg.Series(times, values.reshape(6, *self.space.shape))
        self.at_time["warmth"] = lambda t: np.array([np.interp(t, times, x) for x in values.T])
        self.breaks |= set(times)
        self.constant("slope", -self.between(0.01, 0.05))
        self._multiply("catch_I", "exp(slope * warmth)", lambda v: np.exp(v.slope * v.warmth))

    def _alarm(self):
        self.constant(
            "fear", (0.4 if self.small else self.between(2, 30) / self.people / self.sites)
        )
        self._multiply("catch_I", "exp(-fear * total(I))", lambda v: np.exp(-v.fear * v.I.sum()))

    def _gravity(self):
        links = self.draw.uniform(0, 0.1, (self.sites,) * 2) * (8 if self.small else 1)
        sparse = self.chance(0.5)
        self.params["G"] = jg.Matrix(scipy.sparse.csr_array(links) if sparse else links)
        self.constant("size", self.people)
        target = self.flows["catch_I"].target

        def within_each_group(v):
            return (links @ (v.I / v.size).reshape(len(links), -1)).ravel()

        self.flows["visit"] = Flow("S", target, "G @ (I / size)", within_each_group)

    def _by_hand(self):
        """An infection written as a plain formula, and one among the living, said in two ways."""
        flow, living = self.flows["catch_I"], self.living
        self.define["alive"] = " + ".join(living)
        self._multiply("catch_I", "I / alive", lambda v: share(v.I, sum(v[c] for c in living)))
        flow.by = ()
        if self.sites > 1:
            self.hosts = living
        elif "J" in self.infectious:
            self.flows["catch_J"].among = living

    def _campaign(self):
        day = self.draw.uniform(0.1, 0.5) * self.horizon
        length = self.between(0.003, 0.1) * self.horizon
        for name, value in (("day", day), ("length", length), ("push", 0.4 / length)):
            self.constant(name, value)
        self.breaks |= {day, day + length}
        self.flows["campaign"] = Flow(
            "S",
            None,
            "push * (day <= t < day + length)",
            lambda v: v.push * (v.day <= v.t < v.day + v.length),
        )

    def _weekends(self):
        week, low = 0.7 if self.small else 7.0, self.draw.uniform(0.3, 0.9)
        self.params["open"] = jg.Schedule([0, 5 / 7 * week], [1, low], period=week)
        self.at_time["open"] = lambda t: 1 if t % week < 5 / 7 * week else low
        self.breaks |= {week * (k + d / 7) for k in range(20) for d in (0, 5)}
        self._multiply("recover_I", "open", lambda v: v.open)

    def _start(self):
        sizes = self.draw.uniform(0.3, 1, self.sites) if self.chance(0.5) else np.ones(self.sites)
        self.first = np.zeros((len(self.compartments), self.sites))
        self.first[0] = np.round(self.people * sizes)
        for name in self.infectious:
            seeds = 1 if self.small else round(self.between(2e-5, 1e-2) * self.people)
            absent = name == "I" and "import" in self.flows and not self.small
            self.first[self.compartments.index(name), self.draw.integers(self.sites)] = seeds * (
                not absent
            )

    def model(self, reverse=False):
        step = -1 if reverse else 1
        events = {name: flow.event(self.contact) for name, flow in list(self.flows.items())[::step]}
        names, options = self.compartments[::step], {"define": self.define, "hosts": self.hosts}
        return jg.Model(self.space, names, events, self.params, self.mu, **options)

    def start(self):
        rows = self.first.reshape(-1, *self.space.shape)
        return jg.Counts(dict(zip(self.compartments, rows)))

    def propensities(self, t, counts):
        """For counts of shape (compartments, sites), each flow's rate at each site."""
        v = Names({name: at(t) for name, at in self.at_time.items()}, t=t)
        v |= dict(zip(self.compartments, counts))
        for flow in self.flows.values():
            rate = flow.rate(v) if flow.rate else v[flow.text]
            causes = sum(v[name] for name in flow.by) if flow.by else np.ones(self.sites)
            if flow.source and flow.by:
                among = sum(v[name] for name in flow.among or self.hosts or self.compartments)
                causes = self.shares @ share(causes @ self.shares, among @ self.shares)
            yield flow, rate * causes * (v[flow.source] if flow.source else 1)

    def drift(self, counts):
        return 0

    def _piecewise(self, slope, y, ts, t0, **tolerances):
        """Integrated from break to break, looking at each side of one from within."""
        edges = sorted({t0, *ts, *(t for t in self.breaks if t0 < t < ts[-1])})
        found = {t0: y}
        for a, b in itertools.pairwise(edges):
            inside = lambda t, y: slope(np.clip(t, a + 1e-11, b - 1e-11), y)  # noqa: B023, E731
            found[b] = scipy.integrate.solve_ivp(
                inside, (a, b), found[a], "DOP853", **tolerances
            ).y[:, -1]
        return np.array([found[t] for t in ts])

    def limit(self, ts, t0=0.0):
        """SciPy's counts in float64, of shape (times, compartments, sites)."""
        flow_of = generator(self.hops).toarray()
        mu = np.array([self.mu.get(name, 0) for name in self.compartments])[:, None]
        row = {name: k for k, name in enumerate(self.compartments)} | {None: -1}

        def slope(t, y):
            counts = y.reshape(self.first.shape)
            change = np.append(mu * (counts @ flow_of.T), np.zeros((1, self.sites)), axis=0)
            for flow, rate in self.propensities(t, counts):
                change[row[flow.source]] -= rate
                change[row[flow.target]] += rate
            return (change[:-1] + self.drift(counts)).ravel()

        found = self._piecewise(
            slope, self.first.ravel(), ts, t0, rtol=1e-9, atol=1e-12 * self.people / 2e8
        )
        return found.reshape(len(ts), *self.first.shape)

    def _moves(self, t, counts):
        """(rate, where one leaves, where one arrives) for all that can happen."""
        row = self.compartments.index
        for flow, rates in self.propensities(t, counts.astype(float)):
            for x, rate in enumerate(np.broadcast_to(rates, self.sites)):
                yield (
                    rate,
                    flow.source and (row(flow.source), x),
                    flow.target and (row(flow.target), x),
                )
        for (name, mu), (x, y) in itertools.product(self.mu.items(), zip(*np.nonzero(self.hops))):
            yield mu * self.hops[x, y] * counts[row(name), x], (row(name), x), (row(name), y)

    def law(self, time, first=None, t0=0.0):
        """The master equation's probability of each state. Imports stop at a far, stated crowd."""
        first = first or {tuple(self.first.astype(int).ravel()): 1.0}
        states, links = list(first), []
        index, crowd = {state: k for k, state in enumerate(states)}, self.first.sum() + 6
        for k, state in enumerate(states):
            counts = np.reshape(state, self.first.shape)
            for m, (_, leave, join) in enumerate(self._moves(0.0, counts)):
                after = counts.copy()
                for place, change in ((leave, -1), (join, 1)):
                    if place:
                        after[place] += change
                if after.min() >= 0 and after.sum() <= crowd:
                    key = tuple(after.ravel())
                    if index.setdefault(key, len(states)) == len(states):
                        states.append(key)
                    links.append((k, m, index[key]))
        begins, moves, ends = np.array(links).T

        def forward(t):
            table = np.array(
                [[m[0] for m in self._moves(t, np.reshape(s, self.first.shape))] for s in states]
            )
            return generator(
                scipy.sparse.csr_array((table[begins, moves], (begins, ends)), (len(states),) * 2)
            )

        # Between breaks the rates are smooth, so a few Chebyshev points hold them.
        p = np.array([first.get(state, 0.0) for state in states])
        smooth = {"year", "warmth"} & set(self.params)
        for a, b in itertools.pairwise(
            sorted({t0, time, *(t for t in self.breaks if t0 < t < time)})
        ):
            if not smooth:
                p = scipy.sparse.linalg.expm_multiply(forward((a + b) / 2) * (b - a), p)
                continue
            count = 5 + int(5 * (b - a) / self.params.get("year", np.inf))
            points = (a + b) / 2 + (b - a) / 2 * np.polynomial.chebyshev.chebpts1(count)
            matrices, basis = (
                list(map(forward, points)),
                scipy.interpolate.BarycentricInterpolator(points, np.eye(count)),
            )
            slope = lambda t, p: sum(w * (m @ p) for w, m in zip(basis(t), matrices))  # noqa: B023, E731
            p = scipy.integrate.solve_ivp(slope, (a, b), p, rtol=1e-7, atol=1e-11).y[:, -1]
        return dict(zip(states, p))

    def means(self, model, start, ts, **options):
        """The leap's, from enough replicas for a standard error under 0.3% of each peak."""
        totals = jg.simulate(model, start, ts, replicas=24, seed=0, **options).totals
        spread = max(totals[c].std(0).max() / totals[c].mean(0).max() for c in self.compartments)
        if (needed := int((spread / 0.003) ** 2)) > 24:
            totals = jg.simulate(model, start, ts, replicas=needed, seed=0, **options).totals
        return {name: values.mean(axis=0) for name, values in totals.items()}

    def error(self, totals, true):
        """The largest error in a compartment's total, as a share of its peak."""
        true = dict(zip(self.compartments, true.sum(axis=2).T))
        return max(np.abs(totals[c] - true[c]).max() / true[c].max() for c in self.compartments)
