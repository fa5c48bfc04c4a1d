"""Random models with two or three groups and transfers, in plain NumPy too.

The NumPy side treats each group of each site as a site of its own, as a model by hand would.
"""

import itertools

import numpy as np
import scipy.integrate
import scipy.sparse.linalg
import scipy.stats
from generated import Case, Names
from reference import generator, share

import jaxgrid as jg


class GroupedCase(Case):
    def __init__(self, shape, values=0, *, small=False, **options):
        super().__init__(shape, values, small=small, **options)
        self.plain, self.towns, self.groups = super().model(), self.sites, 2 if small else 3
        n, draw = self.groups, self.draw
        self.sites *= n
        self.hops = np.kron(self.hops, np.eye(n))
        sizes = np.ones(n) / n if small else draw.dirichlet([4] * n)
        meetings = draw.uniform(0.2, 1, (n, n))
        meetings = (meetings + meetings.T) / sizes[:, None]
        self.contacts = meetings / meetings.sum(axis=1).mean() if self.chance(0.8) else None
        self.ageing = draw.uniform(0.005, 0.05, n - 1) * (10 if small else 1) * self.chance(0.6)
        self.recovery = np.tile(draw.uniform(0.7, 1.3, n), self.towns)
        first = np.round(self.first[..., None] * sizes)
        first[1:] = self.first[1:, :, None] * np.eye(n)[0]
        self.first = first.reshape(len(first), -1)
        self.day = float(draw.uniform(0.1, 0.4) * self.horizon)
        self.cover, self.doses = draw.uniform(0, 0.4, n), 1 if small else round(0.02 * self.people)

    def model(self, reverse=False):
        ageing = self.ageing if self.ageing.any() else None
        model = self.plain.stratify("age", range(self.groups), self.contacts, ageing)
        recover = model.transitions["recover_I"]
        return model.extend(
            transitions={
                "recover_I": jg.Transition("I", recover.target, f"vigour * ({recover.rate})")
            },
            transfers={
                "drive": jg.Transfer("S", None, at=self.day, share="uptake"),
                "trial": jg.Transfer("S", "I", at=self.day, count="doses"),
            },
            params={
                "vigour": jg.By("age", self.recovery[: self.groups]),
                "uptake": jg.By("age", self.cover),
                "doses": jg.By("age", self.doses * np.eye(self.groups)[-1]),
            },
        )

    def start(self):
        rows = self.first.reshape(-1, *self.space.shape, self.groups)
        return jg.Counts(dict(zip(self.compartments, rows)))

    def propensities(self, t, counts):
        n = self.groups
        v = Names({name: np.asarray(at(t)) for name, at in self.at_time.items()}, t=t)
        v |= {name: x.repeat(n) for name, x in v.items() if np.size(x) > 1}
        v |= dict(zip(self.compartments, counts))
        for name, flow in self.flows.items():
            rate = (flow.rate(v) if flow.rate else v[flow.text]) * np.ones(self.sites)
            rate = rate * (self.recovery if name == "recover_I" else 1)
            causes = sum(v[c] for c in flow.by) if flow.by else np.ones(self.sites)
            if flow.source and flow.by:
                counted = flow.among or self.hosts or self.compartments
                among = sum(v[c] for c in counted).reshape(-1, n)
                ill = causes.reshape(-1, n)
                if self.contacts is None:
                    causes = share(ill.sum(1), among.sum(1)).repeat(n)
                else:
                    causes = (share(ill, among) @ self.contacts.T).ravel()
            rate = rate * causes * (v[flow.source] if flow.source else 1)
            if flow.source is None and self.ageing.any():
                born = rate.reshape(-1, n).sum(axis=1) / (1 if flow.by else n)
                rate = np.outer(born, np.eye(n)[0]).ravel()
            yield flow, rate

    @property
    def _older(self):
        return np.kron(np.eye(self.towns), np.diag(self.ageing, 1))

    def _moves(self, t, counts):
        yield from super()._moves(t, counts)
        for k, (x, y) in itertools.product(range(len(counts)), zip(*np.nonzero(self._older))):
            yield self._older[x, y] * counts[k, x], (k, x), (k, y)

    def drift(self, counts):
        return counts @ generator(self._older).toarray().T

    def _outcomes(self, counts):
        """Each way in which the transfers can go, with its chance."""
        cover, ill = np.tile(self.cover, self.towns), self.compartments.index("I")
        for gone in itertools.product(*(range(n + 1) for n in counts[0])):
            after = counts.copy()
            after[0] -= gone
            dosed = np.minimum(after[0], self._wanted)
            after[0], after[ill] = after[0] - dosed, after[ill] + dosed
            yield after, scipy.stats.binom.pmf(gone, counts[0], cover).prod()

    @property
    def _wanted(self):
        return np.tile(self.doses * np.eye(self.groups, dtype=int)[-1], self.towns)

    def limit(self, ts):
        first, early = self.first, [t for t in ts if t < self.day]
        before = super().limit([*early, self.day])
        self.first = before[-1].copy()
        self.first[0] *= 1 - np.tile(self.cover, self.towns)
        dosed = np.minimum(self.first[0], self._wanted)
        self.first[0] -= dosed
        self.first[self.compartments.index("I")] += dosed
        after, self.first = super().limit(ts[len(early) :], self.day), first
        return np.concatenate([before[:-1], after])

    def law(self, time):
        mixture = {}
        for state, chance in super().law(self.day).items():
            for after, p in self._outcomes(np.reshape(state, self.first.shape)):
                mixture[tuple(after.ravel())] = mixture.get(tuple(after.ravel()), 0) + chance * p
        return super().law(time, mixture, self.day)
