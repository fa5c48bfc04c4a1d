"""The seeded random models again, with branches, weights and a hop that answers to the epidemic.

Those at huge counts also have bacteria in a river, and a day of recorded trade.
"""

import itertools

import numpy as np
from generated import Case, Flow

import jaxgrid as jg


class WateredCase(Case):
    def __init__(self, shape, values=0, **options):
        super().__init__(shape, values, **options)
        self.hosts = self.hosts or tuple(self.compartments)
        self.paths, self.river = self.draw.uniform(0, 1, (2, self.sites, self.sites))
        self.paths *= 1 - np.eye(self.sites)
        self.river = np.triu(self.river, 1)
        self.parameter("roam", 0.01, 0.1)
        self.constant("dread", 0.7 if self.small else self.between(5, 50) / self.people)
        self.constant("cured", self.draw.uniform(0.5, 0.9))
        self.constant("heavy", self.draw.uniform(0.7, 1.3))
        if not self.small:
            self._water()
        self.written = {name: flow.event(self.contact) for name, flow in self.flows.items()}
        self._branch_and_weigh()

    def _water(self):
        self.compartments.append("W")
        self.first = np.vstack([self.first, np.zeros(self.sites)])
        unit = 10.0 ** self.draw.integers(-9, 9)
        self.constant("shed", unit * self.between(0.5, 2))
        self.constant("K", unit * self.people * self.between(0.5, 2))
        self.parameter("decay", 0.1, 1)
        self.constant("thirst", self.between(0.03, 0.2))
        first = self.flows["catch_I"].target
        self.flows["drink"] = Flow(
            "S", first, "thirst * W / (K + W)", lambda v: v.thirst * v.W / (v.K + v.W)
        )
        self.day, self.heads = float(self.draw.integers(11, 19)), round(0.1 * self.people)

    def _branch_and_weigh(self):
        recovery = self.flows["recover_I"]
        chances = {recovery.target: "cured", None: "1 - cured"}
        self.written["recover_I"] = jg.Transition("I", chances, recovery.text)
        rate = recovery.rate or (lambda v: v[recovery.text])
        self.flows["recover_I"] = Flow("I", recovery.target, "", lambda v: rate(v) * v.cured)
        self.flows["succumb"] = Flow("I", None, "", lambda v: rate(v) * (1 - v.cured))

        catch = self.flows["catch_I"]
        weighed = jg.Infection("S", catch.target, {"I": "heavy"}, catch.text, self.contact)
        self._multiply("catch_I", "heavy", lambda v: v.heavy)
        self.written["catch_I"] = weighed if catch.by else catch.event(self.contact)

    def model(self):
        events = self.written | {"flee": jg.Hop(("S", "I"), "roam", self.paths, "exp(-dread * I)")}
        options = {"define": self.define, "hosts": self.hosts}
        if not self.small:
            events["river"] = jg.Hop("W", 0.2, self.river)
            rows = {"t": [self.day], "a": [0], "b": [self.sites - 1], "n": [self.heads]}
            trade = jg.Moves(rows, time="t", source="a", target="b", count="n")
            options |= {"continuous": {"W": "shed * I - decay * W"}, "transfers": {"trade": trade}}
        return jg.Model(self.space, self.compartments, events, self.params, self.mu, **options)

    def _fleeing(self, counts):
        """The rate at which one individual goes from each site to each."""
        ill = counts[self.compartments.index("I")]
        return self.at_time["roam"](0)[:, None] * self.paths * np.exp(-self.params["dread"] * ill)

    def drift(self, counts):
        row = self.compartments.index
        change = np.zeros_like(counts)
        fleeing = self._fleeing(counts)
        for name, rates in (("S", fleeing), ("I", fleeing), ("W", 0.2 * self.river)):
            change[row(name)] = counts[row(name)] @ rates - counts[row(name)] * rates.sum(axis=1)
        decay = self.at_time["decay"](0) * counts[row("W")]
        change[row("W")] += self.params["shed"] * counts[row("I")] - decay
        return change

    def limit(self, ts):
        start = self.first
        *before, traded = super().limit([*ts[ts < self.day], self.day])
        movers = self.heads * traded[:-1, 0] / traded[:-1, 0].sum()
        traded[:-1, 0] -= movers
        traded[:-1, -1] += movers
        self.first = traded
        after = super().limit(ts[ts > self.day], self.day)
        self.first = start
        return np.concatenate([before, after])

    def _moves(self, t, counts):
        yield from super()._moves(t, counts)
        fleeing = self._fleeing(counts)
        for name, (x, y) in itertools.product("SI", zip(*np.nonzero(self.paths))):
            row = self.compartments.index(name)
            yield fleeing[x, y] * counts[row, x], (row, x), (row, y)
