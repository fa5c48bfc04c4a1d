"""The seeded random models again, with staged waits, outputs and a campaign of two doses.

The NumPy one writes each stage out, and shares the budget by bisection.
"""

import dataclasses

import numpy as np
import scipy.optimize
from generated import Case
from reference import generator, share

import jaxgrid as jg


def allotted(budget, source, most, rank):
    given = np.zeros(len(source))
    for level in np.unique(rank):
        room, left = np.where(rank == level, most * source, 0), budget - given.sum()
        if room.sum() <= left:
            given += room
        elif left > 1e-6 * budget:
            unused = lambda x: left - np.minimum(room, x * source).sum()  # noqa: B023, E731
            given += np.minimum(room, scipy.optimize.brentq(unused, 0, 1, xtol=1e-15) * source)
    return given


class PlannedCase(Case):
    def __init__(self, shape, values=0, **options):
        super().__init__(shape, values, **options)
        self.stages = int(self.pick.integers(2, 5))
        self.timed = ["recover_I"] + ["die"] * ("die" in self.flows and self.chance(0.5))
        self.compartments += ["V", "W"]
        self.first = np.vstack([self.first, np.zeros((2, self.sites))])
        self.rank = self.draw.integers(0, 2, self.sites).astype(float)
        self.most = self.draw.uniform(0.05, 0.3, self.sites)
        self.days, self.gap = np.arange(5.0, 60, 6), float(self.draw.integers(7, 12))
        self.budget = round(0.015 * self.first.sum())
        self.supply = round(self.draw.uniform(5, 9) * self.budget)

    def model(self):
        plain, shape = super().model(), self.space.shape
        staged = {
            name: dataclasses.replace(plain.transitions[name], stages=self.stages)
            for name in self.timed
        }
        first = jg.Transfer(
            "S",
            "V",
            self.days,
            share="most",
            count="budget + 0.01 * total(catch_I)",
            supply="supply",
            shared=True,
            priority="rank",
        )
        doses = {"first": first, "second": jg.Transfer("V", "W", follows="first", after=self.gap)}
        params = {"most": self.most.reshape(shape), "rank": self.rank.reshape(shape)}
        params |= {"budget": self.budget, "supply": self.supply}
        outputs = {"protected": "W + V / 2", "caught": "total(catch_I)"}
        return plain.extend([], staged, doses, params, outputs=outputs)

    def _slope(self, t, y):
        """The rows are the compartments, then I's stages, and then the tally of catch_I."""
        rows, people = y.reshape(-1, self.sites), len(self.compartments)
        counts, stages = rows[:people], rows[people:-1]
        row = {name: k for k, name in enumerate(self.compartments)}
        mu = [self.mu.get(name, 0) for name in [*self.compartments, *"I" * self.stages, None]]
        change = np.array(mu)[:, None] * (rows @ generator(self.hops).toarray().T)
        for name, (flow, rate) in zip(self.flows, self.propensities(t, counts)):
            if flow.source == "I":
                leaving = share(rate, counts[row["I"]]) * stages
                if name in self.timed:
                    leaving = self.stages * leaving
                    change[people + 1 : -1] += leaving[:-1]
                    rate = leaving[-1]
                change[people:-1] -= leaving
            if flow.source:
                change[row[flow.source]] -= rate
            if flow.target:
                change[row[flow.target]] += rate
            change[people] += rate * (flow.target == "I")
            change[-1] += rate * (name == "catch_I")
        return change.ravel()

    def limit(self, ts):
        people = len(self.compartments)
        rows = np.vstack([self.first, np.zeros((self.stages + 1, self.sites))])
        rows[people] = self.first[self.compartments.index("I")]
        now, doses, found, self.caught = 0.0, {}, [], []
        for time in sorted({*ts, *self.days, *(self.days + self.gap)}):
            after = self._piecewise(self._slope, rows.ravel(), [time], now, rtol=1e-9, atol=1e-12)
            rows, now = after.reshape(rows.shape), time
            second = np.minimum(doses.get(time - self.gap, 0), rows[people - 2])
            if time in self.days:
                stock = self.supply - np.sum(list(doses.values()))
                budget = min(self.budget + 0.01 * rows[-1].sum(), stock)
                doses[time] = allotted(budget, rows[0], self.most, self.rank)
                rows[0] -= doses[time]
                rows[people - 2] += doses[time]
            rows[people - 2] -= second
            rows[people - 1] += second
            if time in ts:
                found.append(rows[:people].copy())
                self.caught.append(rows[-1].sum())
        return np.array(found)
