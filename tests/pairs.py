"""An SIR model with any set of features, written twice: for jaxgrid, and as plain NumPy.

The NumPy one is a list of channels. From it come the limit, by Runge and Kutta's steps, and the
variance, by van Kampen's equation. A walk or gamma noise is drawn in each of many *worlds*.
It counts days from 0, whatever the unit and the origin of the jaxgrid model.
"""

import itertools
import warnings

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from reference import share

import jaxgrid as jg
from jaxgrid.model.contact import Contact
from jaxgrid.system.features import Feature as F

DAYS, STEP, WORLDS = np.array([2.0, 4.0]), 0.025, 400
#: The days in a unit of time, with t0 in that unit.
CLOCKS = [(1.0, 0.0), (7.0, 3.0), (30.4375, -2.0), (365.25, 0.25), (1.0, 100.0)]
RULES = [F.DENSITY, F.KERNEL, F.SHARED_BY_DISTANCE, F.SHARED_OTHERWISE, F.COMMUTING, F.OWN_RULE]
RULES += [F.TIME_AWAY]
#: What `varying_infectivity` has arguments for.
BESIDE_INFECTIVITY = {F.INFECTIVITY, F.MIGRATION, F.SCHEDULE, F.DRIFT, F.DRIFTING_MIGRATION}
BESIDE_INFECTIVITY |= {F.TORUS, *RULES}

ROADS = np.array([[0, 1, 0.5], [0.7, 0, 0], [0.2, 1, 0]])
CLOSED = np.array([[0, 0.1, 2], [0, 0, 0], [0.2, 1, 0]])
SHARES = [np.array([[0.5, 0.5, 0], [0.1, 0.6, 0.3], [0.4, 0, 0.6]]), np.full((3, 3), 1 / 3)]
COMMUTERS = np.array([[0, 0.9, 0], [0, 0, 0.3], [0.8, 0.1, 0]])
AWAY, SOCIABLE, BUDGET = np.array([0.8, 0.2]), np.array([0.4, 1.5]), 2500
FIRST_DATE = np.datetime64("2024-02-27T00:00:00")
CONTACTS = np.array([[1.2, 0.4], [0.4, 0.3]])
FIRST = {"S": [3000, 2000, 4500], "I": [500, 100, 60], "R": [0, 0, 0], "V": [1500, 0, 500]}
#: A hop's links, and the pull of each site.
PATHS, LURE = np.array([[0, 0, 1.5], [1, 0, 0.5], [0.3, 0.6, 0]]), np.array([0.4, 2.0, 1.0])
#: The rows of a table of moves on one day: the source, the target and the count.
TRADE = [(0, 1, 800), (None, 2, 600), (1, None, 900)]
#: S, I, R, V, the second stage of I, and then the continuous variable W.
ROWS, PEOPLE, WATER = 6, slice(0, 5), 5


NEEDS = {
    F.AGEING: F.GROUPS,
    F.CONTACTS_BY_GROUP: F.GROUPS,
    F.SHARED_BUDGET: F.TRANSFERS,
    F.FOLLOW_UP: F.TRANSFERS,
    F.TALLIES_READ: F.SWITCH,
    F.REVERTING_WALK: F.WALK,
}


def implied(features):
    """With all that must come along."""
    features = set(features)
    for feature, needed in NEEDS.items():
        if feature in features:
            features.add(needed)
    if F.DRIFTING_MIGRATION in features:
        features |= {F.MIGRATION, F.DRIFT}
    if F.CHANGING_LINKS in features:
        features |= {F.SCHEDULE, F.COMMUTING if F.TORUS in features else F.MIGRATION}
    return frozenset(features)


def can_be_written(features):
    has_one_rule = len(set(RULES) & set(features)) <= 1
    return F.INFECTIVITY not in features or features <= BESIDE_INFECTIVITY and has_one_rule


def covering(engines, size):
    """Sets of features, such that each engine meets every pair that it serves in one of them."""
    rng, features = np.random.default_rng(0), list(F)
    pairs = {implied(pair) for pair in itertools.combinations(features, 2)}
    left = {(e.name, p) for e in engines for p in pairs if can_be_written(p) and e.serves(p)}
    by_name = {engine.name: engine for engine in engines}

    def covered(chosen):
        return {(name, p) for name, p in left if p <= chosen and by_name[name].serves(chosen)}

    def grown(name, chosen):
        for feature in rng.permutation(features):
            more = implied(chosen | {feature})
            if len(more) <= size and can_be_written(more) and by_name[name].serves(more):
                chosen = more
        return chosen

    cases = []
    while left:
        first = min(left, key=lambda entry: (entry[0], sorted(f.name for f in entry[1])))
        best = max((grown(*first) for _ in range(30)), key=lambda chosen: len(covered(chosen)))
        found = covered(best)
        cases.append((best, sorted({name for name, _ in found})))
        left -= found
    return cases


class Saturating(Contact):
    """A user's rule, which is neither linear nor within a site."""

    def force(self, infectious, population, per_site, rates):
        prevalence = (infectious + jnp.roll(infectious, 1)) / population
        return prevalence / (1 + 2 * prevalence)


def bell(width):
    return lambda r: jnp.exp(-((r / width) ** 2))


class Pairs:
    """`fine` is the cells into which the reference cuts each one of a torus."""

    def __init__(self, features, number=0, fine=1):
        self.has, self.fine = frozenset(features).__contains__, fine
        self.unit, self.t0 = CLOCKS[number % len(CLOCKS)]
        self.is_dated = number % (2 * len(CLOCKS)) == len(CLOCKS)
        self.names_hosts = number % 2 == 1
        self.ts = self.time(DAYS)
        self.groups, self.sites = 2 if self.has(F.GROUPS) else 1, 3 * fine
        self.rules = [(rule, 0) for rule in RULES if self.has(rule)] or [(None, 0)]
        if not self.has(F.INFECTIVITY):  # a second event with a rule of the same kind
            self.rules += [(rule, 1) for rule in (F.KERNEL, F.COMMUTING) if self.has(rule)]
        self.beta = 0.6 / len(self.rules)
        self.mu = self.has(F.MIGRATION) * (0.05 if self.has(F.TORUS) else 0.15)
        self.kernels = {width: self._kernel(width) for width in (0.8, 1.2, 2.0)}
        self.links = self._hops(0) + self._hops(4)

    def time(self, days):
        if self.is_dated:
            return FIRST_DATE + (np.asarray(days) * 86_400).astype("timedelta64[s]")
        return self.t0 + np.asarray(days) / self.unit

    # For jaxgrid

    def _space(self):
        if self.has(F.TORUS):
            return jg.Torus(3, extent=3.0)
        changing = jg.Schedule(self.time([0, 1.5]), [ROADS, CLOSED])
        return jg.Network(changing if self.has(F.CHANGING_LINKS) else ROADS, positions=[0, 1, 2.5])

    def _rule(self, rule, second):
        if rule is F.COMMUTING and self.has(F.CHANGING_LINKS):
            return jg.Commuting(jg.Schedule(self.time([0, 1.5]), SHARES[:: 1 - 2 * second]))
        return {
            None: jg.LocalContact,
            F.TIME_AWAY: self._commuters,
            F.DENSITY: lambda: jg.LocalContact(0.25),
            F.KERNEL: lambda: jg.KernelContact(bell(2.0 if second else 0.8)),
            F.SHARED_BY_DISTANCE: lambda: jg.SharedContact(bell(1.2)),
            F.SHARED_OTHERWISE: lambda: jg.SharedContact(ROADS),
            F.COMMUTING: lambda: jg.Commuting(SHARES[second]),
            F.OWN_RULE: Saturating,
        }[rule]()

    def _commuters(self):
        away = jg.By("age", AWAY) if self.has(F.GROUPS) else "away"
        return jg.Commuting.from_flows(COMMUTERS, np.ones(3), away)

    def _walk(self):
        unit = self.unit
        if self.has(F.REVERTING_WALK):
            return jg.RandomWalk(1.0, 0.1 * unit**0.5, 1.5 * unit, 0.3, every=0.125 / unit)
        return jg.RandomWalk(1.0, 0.1 * unit**0.5, every=0.25 / unit)

    def _transfers(self):
        transfers = {
            F.TRANSFERS: ("jab", jg.Transfer("S", "V", self.time([0.5, 3]), share=0.1)),
            F.SHARED_BUDGET: (
                "stock",
                jg.Transfer("S", "V", self.time(1), None, BUDGET, shared=True),
            ),
            F.FOLLOW_UP: ("boost", jg.Transfer("V", "R", follows="jab", after=0.75 / self.unit)),
        }
        rows = dict(zip(("from", "to", "head"), zip(*TRADE)), day=self.time([1.5] * len(TRADE)))
        columns = {"time": "day", "source": "from", "target": "to", "count": "head"}
        transfers[F.MOVES] = "trade", jg.Moves(rows, **columns, into="S")
        return dict(named for feature, named in transfers.items() if self.has(feature))

    def _mu(self):
        mu = self.mu * self.unit
        return jg.Series(self.time([0, 4]), [0, 3 * mu]) if self.has(F.DRIFTING_MIGRATION) else mu

    def _with_infectivity(self):
        """β and μ. With both a jump and a drift, β drifts and the susceptible stop moving."""
        beta = self.beta * self.unit
        if self.has(F.SCHEDULE) and self.has(F.DRIFT):
            jump = self.time(2.5)
            rising = lambda t: 1 + (t - self.t0) * self.unit / 8  # noqa: E731
            beta = jg.Varying(lambda t: 0.6 * self.unit * rising(t), 1.5 * beta)
            mu = jg.Schedule([self.t0, jump], [self.mu * self.unit, 0])
            if not self.has(F.DRIFTING_MIGRATION):
                return beta, mu
            return beta, {"S": mu, "I": self._mu()}
        if self.has(F.SCHEDULE):
            beta = jg.Schedule(self.time([0, 2.5]), [beta, beta / 2])
        elif self.has(F.DRIFT):
            beta = jg.Series(self.time([0, 4]), [beta, 1.5 * beta])
        return beta, self._mu()

    def model(self):
        has, unit = self.has, self.unit
        if has(F.INFECTIVITY):
            beta, mu = self._with_infectivity()
            law, rule = jg.Infectivity.constant(4 / unit), self._rule(*self.rules[0])
            model = jg.varying_infectivity(self._space(), beta, law, mu=mu, contact=rule)
            return model.with_params(away=AWAY[0]) if has(F.TIME_AWAY) else model
        factors = {
            F.SCHEDULE: ("open", jg.Schedule(self.time([0, 2.5]), [1, 0.5])),
            F.DRIFT: (f"(1 + (t - {self.t0}) * {unit} / 8)", None),
            F.LOCAL_FORMULA: ("(1 / (1 + I / 2000))", None),
            F.REMOTE_FORMULA: ("exp(-total(I) / 5000)", None),
            F.SWITCH: ("(1 - shut / 3)", jg.Switch("total(R) > 1", "0", every=1 / unit)),
            F.TALLIES_READ: ("(1 + alarm)", jg.Switch("total(recovery) > 1", "0", every=2 / unit)),
            F.WALK: ("mood", self._walk()),
        }
        rate = " * ".join(["beta", *(text for f, (text, _) in factors.items() if has(f))])
        names = {F.SCHEDULE: "open", F.SWITCH: "shut", F.WALK: "mood", F.TALLIES_READ: "alarm"}
        params = {name: factors[f][1] for f, name in names.items() if has(f)}
        counted = ("S", "I", "R") if has(F.AMONG) else None
        among, hosts = (None, counted) if self.names_hosts else (counted, None)
        noises = [0.25 / unit**0.5 if has(F.NOISE) else None] + [None] * len(self.rules)
        by = {"I": "1 + 1 / 2", "R": 0.5} if has(F.WEIGHTS) else "I"
        events = {
            f"infection{k}": jg.Infection("S", "I", by, rate, self._rule(*rule), among, noises[k])
            for k, rule in enumerate(self.rules)
        }
        after_illness = {"R": "cured", "S": "1 - cured"} if has(F.BRANCHES) else "R"
        events["recovery"] = jg.Transition("I", after_illness, "alpha", stages=1 + has(F.STAGES))
        if has(F.BRANCHES):
            params["cured"] = 0.6
        if has(F.HOP):
            events["roam"] = jg.Hop(("S", "I"), 0.1 * unit, PATHS, arrive="lure")
            params["lure"] = LURE
        if has(F.CONTINUOUS):
            events["drink"] = jg.Infection("S", "I", "W", 0.04 * unit, among=among)
        if has(F.BIRTHS):
            events["birth"] = jg.Birth("S", 0.1 * unit, per="V")
            events["death"] = jg.Transition("S", None, 0.04 * unit)
        params |= {"beta": self.beta * unit, "alpha": 0.25 * unit}
        if has(F.TIME_AWAY) and not has(F.GROUPS):
            params["away"] = AWAY[0]
        model = jg.Model(
            self._space(),
            "SIRV",
            events,
            params,
            self._mu(),
            continuous={"W": f"{unit} * (5 * I - 0.4 * W)"} if has(F.CONTINUOUS) else {},
            hosts=hosts,
            transfers=self._transfers(),
            outputs={"half": "S / 2", "ill": "total(I)"} if has(F.OUTPUTS) else {},
        )
        ageing = [0.1 * unit] if has(F.AGEING) else None
        if has(F.CONTACTS_BY_GROUP):
            own = {"usual": CONTACTS, "sociable": jg.By("age", SOCIABLE)}
            return model.stratify("age", ["a", "b"], "sociable * usual", ageing, params=own)
        return model.stratify("age", ["a", "b"], CONTACTS, ageing) if has(F.GROUPS) else model

    def start(self):
        if self.has(F.INFECTIVITY):
            return jg.Counts({name: FIRST[name] for name in "SI"})
        return jg.Counts(FIRST)

    def run(self, engine, *arguments, **options):
        """A call of jaxgrid, less the warning that a model without migration may get."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Nothing uses the network's links")
            return engine(self.model(), self.start(), *arguments, t0=self.time(0), **options)

    # In NumPy. Counts have the shape (worlds, ROWS, sites, groups).

    def _hops(self, day):
        if not self.has(F.TORUS):
            return CLOSED if self.has(F.CHANGING_LINKS) and day > 1.5 else ROADS
        ring = np.roll(np.eye(self.sites), 1, axis=1)
        return (ring + ring.T) * self.fine**2

    def _kernel(self, width):
        if not self.has(F.TORUS):
            places = np.array([0, 1, 2.5])
            return np.exp(-(((places[:, None] - places) / width) ** 2))
        points = (np.arange(self.sites * 20) + 0.5) / (20 * self.fine)  # averaged over the cells
        gaps = np.abs(points[:, None] - points)
        weights = np.exp(-((np.minimum(gaps, 3 - gaps) / width) ** 2))
        return weights.reshape(self.sites, 20, self.sites, 20).mean(axis=(1, 3))

    def _mixed(self, force):
        if not self.has(F.GROUPS):
            return force
        return force @ CONTACTS.T * (SOCIABLE if self.has(F.CONTACTS_BY_GROUP) else 1)

    def _force(self, rule, second, day, ill, people):
        if rule is not F.TIME_AWAY:
            return self._mixed(self._within_groups(rule, second, day, ill, people))
        moves = COMMUTERS - np.diag(COMMUTERS.sum(axis=1))
        shares = np.eye(3) + AWAY[: self.groups, None, None] * moves
        ill, people = (np.einsum("gij,wig->wjg", shares, x) for x in (ill, people))
        return np.einsum("gij,wjg->wig", shares, self._mixed(share(ill, people)))

    def _within_groups(self, rule, second, day, ill, people):
        if rule is None:
            cell = np.kron(np.eye(3), np.ones((self.fine, self.fine)))
            return share(cell @ ill, cell @ people)
        if rule is F.DENSITY:
            first = self.first()
            everyone = first.sum() - self.has(F.AMONG) * first[3].sum()
            crowding = people.sum(axis=-1, keepdims=True) / (everyone / 3)
            return share(ill, people) * crowding**0.75
        if rule is F.KERNEL:
            weights = self.kernels[2.0 if second else 0.8]
            return share(weights / weights.sum(axis=1, keepdims=True) @ ill, people)
        if rule is F.COMMUTING:
            shares = SHARES[second ^ (self.has(F.CHANGING_LINKS) and day > 1.5)]
            return shares @ share(shares.T @ ill, shares.T @ people)
        if rule is F.OWN_RULE:
            prevalence = (ill + np.roll(ill, 1, axis=1)) / people
            return prevalence / (1 + 2 * prevalence)
        weights = ROADS if rule is F.SHARED_OTHERWISE else self.kernels[1.2]
        return weights @ share(ill, weights.T @ people)

    def _mu_of(self, compartment, day):
        is_scheduled = all(map(self.has, (F.INFECTIVITY, F.SCHEDULE, F.DRIFT)))
        drifts = self.has(F.DRIFTING_MIGRATION) and not (is_scheduled and compartment == 0)
        if drifts:
            return self.mu * 3 * day / 4
        return 0 if is_scheduled and day > 2.5 else self.mu

    def _channels(self, day, x, mood, shock):
        """Each one's rates, and the cells that it takes from and gives to."""
        has, cells = self.has, np.arange(x[0].size).reshape(x[0].shape)
        s, early, r, v, late, w = x.swapaxes(0, 1)
        i = early + late
        beta = self.beta * mood * (1 + day / 8 * has(F.DRIFT))
        if has(F.SCHEDULE) and day > 2.5 and not (has(F.INFECTIVITY) and has(F.DRIFT)):
            beta = beta / 2
        if has(F.SWITCH) and day > 1:
            beta = beta * 2 / 3
        if has(F.TALLIES_READ) and day > 2:
            beta = beta * 2
        if has(F.LOCAL_FORMULA):
            beta = beta / (1 + i / 2000)
        if has(F.REMOTE_FORMULA):
            beta = beta * np.exp(-i.sum(axis=(1, 2), keepdims=True) / 5000)
        people = x[:, PEOPLE].sum(axis=1) - has(F.AMONG) * v
        ill = 1.5 * i + 0.5 * r if has(F.WEIGHTS) else i
        first, *others = (self._force(*rule, day, ill, people) for rule in self.rules)
        yield beta * s * (shock * first + sum(others)), cells[0], cells[1]
        recoveries, last_stage = (0.5 * late, 4) if has(F.STAGES) else (0.25 * i, 1)
        if has(F.STAGES):
            yield 0.5 * early, cells[1], cells[4]
        cured = 0.6 if has(F.BRANCHES) else 1
        yield cured * recoveries, cells[last_stage], cells[2]
        yield (1 - cured) * recoveries, cells[last_stage], cells[0]
        if has(F.CONTINUOUS):
            yield 5 * i - 0.4 * w, None, cells[WATER]
            yield 0.04 * s * self._force(None, 0, day, w, people), cells[0], cells[1]
        here, there = np.nonzero(PATHS)
        for k in (0, 1, 4) if has(F.HOP) else ():
            rates = 0.1 * (PATHS * LURE)[here, there][:, None]
            yield rates * x[:, k, here], cells[k, here], cells[k, there]
        if has(F.BIRTHS):
            yield 0.1 * v, None, cells[0][:, [0, 0]] if has(F.AGEING) else cells[0]
            yield 0.04 * s, cells[0], None
        if has(F.AGEING):
            yield 0.1 * x[:, PEOPLE, :, 0], cells[PEOPLE, :, 0], cells[PEOPLE, :, 1]
        here, there = np.nonzero(self.links) if self.mu else ([], [])
        for k in range(5):
            rates = self._mu_of(k, day) * self._hops(day)[here, there][:, None]
            yield rates * x[:, k, here], cells[k, here], cells[k, there]

    def first(self):
        counts = (
            np.array([*FIRST.values(), [0, 0, 0], [0, 0, 0]], float).repeat(self.fine, axis=1)
            / self.fine
        )
        counts[3] *= not self.has(F.INFECTIVITY)
        return counts[..., None].repeat(self.groups, axis=-1)

    def _stoichiometry(self):
        first, columns = self.first(), []
        for rates, leave, join in self._channels(0.0, first[None], 1.0, 1.0):
            block = np.zeros((rates.size, first.size))
            for cells, sign in ((leave, -1), (join, 1)):
                if cells is not None:
                    block[np.arange(rates.size), cells.ravel()] += sign
            columns.append(block)
        return np.concatenate(columns)

    def drift_and_diffusion(self, day, counts):
        """The sums over the channels of rate × jump and of rate × jump², for one day."""
        jumps = self._stoichiometry()
        rates = np.concatenate([r.ravel() for r, *_ in self._channels(day, counts[None], 1.0, 1.0)])
        return rates @ jumps, self._noise(jumps, rates)

    def _noise(self, jumps, rates):
        """The sum of rate × jump², to which the continuous variable adds nothing."""
        of_people = jumps * (np.arange(jumps.shape[1]) < WATER * jumps.shape[1] // ROWS)
        return (of_people.T * rates) @ of_people

    def _traded(self, x, covariance, source, target, count):
        """The worlds and the covariance after one row of `TRADE`."""
        cells = np.arange(x.shape[1]).reshape(self.first().shape)
        one_at = np.eye(x.shape[1])
        if source is None:
            return x + count * one_at[cells[0, target, 0]], covariance
        here = cells[PEOPLE, source].ravel()
        moves = -one_at[here] + (0 if target is None else one_at[cells[PEOPLE, target].ravel()])
        present = x[:, here].mean(axis=0)
        size, shares = present.sum(), present / present.sum()
        slopes = count / size * (np.eye(len(here)) - shares[:, None])
        after = one_at + moves.T @ slopes @ one_at[here]
        hypergeometric = count * (1 - count / size) * (np.diag(shares) - np.outer(shares, shares))
        x = x + count * x[:, here] / x[:, here].sum(axis=1, keepdims=True) @ moves
        return x, after @ covariance @ after.T + moves.T @ hypergeometric @ moves

    def answer(self, by_chance):
        """The mean fields at `DAYS`, the variance of the total of S, and the mean's own error."""
        has, first, rng = self.has, self.first(), np.random.default_rng(0)
        worlds = WORLDS if by_chance and (has(F.WALK) or has(F.NOISE)) else 1
        jumps, size = self._stoichiometry(), first.size

        def rates(day, x, mood=1.0, shock=1.0):
            channels = self._channels(day, x.reshape(-1, *first.shape), mood, shock)
            return np.concatenate([r.reshape(len(x), -1) for r, *_ in channels], axis=1)

        x, covariance, walk, found = np.tile(first.ravel(), (worlds, 1)), 0 * np.eye(size), 0, []
        jabbed = np.zeros((worlds, size // ROWS))
        for step in range(round(DAYS[-1] / STEP)):
            middle, mood, shock = (step + 0.5) * STEP, 1.0, 1.0
            if worlds > 1 and has(F.WALK):
                normal = rng.normal(size=(worlds, 1, 1))
                if has(F.REVERTING_WALK):
                    normal = 0.3**0.5 * normal + 0.7**0.5 * rng.normal(size=(worlds, 3, 1))
                    walk = walk * (1 - 1.5 * STEP)
                walk = walk + 0.1 * STEP**0.5 * normal
                mood = np.exp(walk)
            if worlds > 1 and has(F.NOISE):
                shock = rng.gamma(STEP / 0.25**2, 0.25**2 / STEP, (worlds, *first.shape[1:]))
            centre = x.mean(axis=0, keepdims=True)
            slopes = (rates(middle, centre + 1e-3 * np.eye(size)) - rates(middle, centre)) @ jumps
            half = scipy.linalg.expm(slopes.T / 1e-3 * STEP / 2)
            noise = self._noise(jumps, rates(middle, centre)[0]) * STEP
            covariance = half @ (half @ covariance @ half.T + noise) @ half.T
            k1 = rates(middle, x, mood, shock) @ jumps
            k2 = rates(middle, x + STEP / 2 * k1, mood, shock) @ jumps
            k3 = rates(middle, x + STEP / 2 * k2, mood, shock) @ jumps
            k4 = rates(middle, x + STEP * k3, mood, shock) @ jumps
            x, day = x + STEP / 6 * (k1 + 2 * k2 + 2 * k3 + k4), round((step + 1) * STEP, 9)
            cells, s = size // ROWS, x[:, : size // ROWS]
            # Those who wait for a second dose move and age as all in V do.
            in_v = slice(3 * cells, 4 * cells)
            jabbed = jabbed @ scipy.linalg.expm(slopes[in_v, in_v] / 1e-3 * STEP)
            moves = np.kron([[-1, 0, 0, 1, 0, 0]], np.eye(cells))
            if has(F.TRANSFERS) and day in (0.5, 3):
                after = np.eye(size) + 0.1 * moves.T @ np.eye(cells, size)
                binomial = 0.09 * (moves.T * s.mean(axis=0)) @ moves
                x, covariance = x @ after.T, after @ covariance @ after.T + binomial
                jabbed = 0.1 * s
            if has(F.SHARED_BUDGET) and day == 1:
                mean = s.mean(axis=0)
                slopes = BUDGET / mean.sum() * (np.eye(cells) - mean[:, None] / mean.sum())
                after = np.eye(size) + moves.T @ slopes @ np.eye(cells, size)
                x = x + BUDGET * s / s.sum(axis=1, keepdims=True) @ moves
                covariance = after @ covariance @ after.T
            if has(F.FOLLOW_UP) and day in (1.25, 3.75):
                x = x + jabbed @ np.kron([[0, 0, 1, -1, 0, 0]], np.eye(cells))
            for row in TRADE if has(F.MOVES) and day == 1.5 else ():
                x, covariance = self._traded(x, covariance, *row)
            if day in DAYS:
                fields = x.reshape(worlds, ROWS, 3, self.fine, self.groups).sum(axis=3)
                fields[:, 1] += fields[:, 4]
                if has(F.INFECTIVITY):  # its I is everyone ever infected
                    fields[:, 1] += fields[:, 2]
                spread = fields[:, 0].sum(axis=(1, 2)).var() + covariance[:cells, :cells].sum()
                fields = fields[:, [0, 1, 2, 3, WATER]]
                found.append((fields.mean(axis=0), spread, fields.std(axis=0) / worlds**0.5))
        return tuple(map(np.array, zip(*found)))
