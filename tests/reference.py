"""Answers worked out without jaxgrid: the master equation, SciPy's ODE solver, closed forms."""

import collections

import numpy as np
import scipy.integrate
import scipy.sparse
import scipy.sparse.linalg
import scipy.stats
from programs import record


def grid_hops(shape, periodic=False, extent=1.0, mask=None):
    """The rate of hopping between each pair of sites when mu is 1."""
    mask = np.ones(shape, bool) if mask is None else mask
    hops = scipy.sparse.lil_array((mask.size, mask.size))
    for here in np.ndindex(shape):
        for axis, (n, length) in enumerate(zip(shape, np.broadcast_to(extent, len(shape)))):
            for step in (-1, 1):
                there = list(here)
                there[axis] = (here[axis] + step) % n if periodic else here[axis] + step
                if 0 <= there[axis] < n and mask[here] and mask[tuple(there)]:
                    i, j = (np.ravel_multi_index(site, shape) for site in (here, there))
                    hops[i, j] += (n / length) ** 2 * (i != j)
    return hops.tocsr()


def generator(hops):
    hops = scipy.sparse.csr_array(hops)
    return (hops.T - scipy.sparse.diags_array(hops.sum(axis=1))).tocsr()


def share(top, bottom):
    return np.divide(top, bottom, out=np.zeros(np.shape(bottom)), where=bottom > 0)


def sir_events(beta, alpha, force=None):
    """(source, target, rate at each site) for counts of shape (3, sites)."""
    force = force or (lambda i, b: share(i, b))
    return lambda n: [(0, 1, beta * n[0] * force(n[1], n.sum(axis=0))), (1, 2, alpha * n[1])]


def master_equation(first, events, hops, mu, time):
    """The probability of each state at `time`, from the counts `first`."""
    first, hops = np.array(first), scipy.sparse.coo_array(hops)
    index, queue, entries = {tuple(first.ravel()): 0}, collections.deque([first]), []
    while queue:
        n = queue.popleft()
        moves = [((a, x), (b, x), r[x]) for a, b, r in events(n) for x in range(n.shape[1])]
        moves += [
            ((c, x), (c, y), mu[c] * rate * n[c, x])
            for c in range(len(n))
            for x, y, rate in zip(hops.row, hops.col, hops.data)
        ]
        for leave, join, rate in moves:
            if rate > 0:
                after = n.copy()
                after[leave] -= 1
                after[join] += 1
                if tuple(after.ravel()) not in index:
                    index[tuple(after.ravel())] = len(index)
                    queue.append(after)
                entries.append((rate, index[tuple(n.ravel())], index[tuple(after.ravel())]))
    rates, rows, columns = zip(*entries)
    jumps = scipy.sparse.csr_array((rates, (rows, columns)), shape=(len(index),) * 2)
    law = scipy.sparse.linalg.expm_multiply(generator(jumps) * time, np.eye(1, len(index))[0])
    return dict(zip(index, law))


def chi_square(runs, law, compartments="SIR"):
    """The p-value of the last fields of an ensemble under `law`."""
    record.has_checked_a_law = True
    fields = [runs.fields[c][:, -1].reshape(runs.replicas, -1) for c in compartments]
    seen = collections.Counter(map(tuple, np.concatenate(fields, axis=1).tolist()))
    assert set(seen) <= set(law), "a state that cannot be reached"
    expected = runs.replicas * np.array(list(law.values()))
    observed = np.array([seen[state] for state in law])
    common = expected >= 8
    pooled = [np.append(x[common], x[~common].sum() + 1e-9) for x in (observed, expected)]
    return scipy.stats.chisquare(*pooled).pvalue


def patch_ode(first, events, hops, mu, ts, method="DOP853"):
    """Counts of shape (times, compartments, sites). `events(n)` is as in `sir_events`."""
    first, flow = np.array(first, float), generator(hops)

    def slope(_, y):
        n = y.reshape(first.shape)
        change = np.array(mu)[:, None] * (flow @ n.T).T
        for source, target, rate in events(n):
            change[source] -= rate
            change[target] += rate
        return change.ravel()

    solved = scipy.integrate.solve_ivp(
        slope, (0, ts[-1]), first.ravel(), method, ts, rtol=1e-9, atol=1e-14 * first.max()
    )
    return solved.y.T.reshape(len(ts), *first.shape)


def stacked(fields, compartments="SIR"):
    """Fields as (times, compartments, sites)."""
    return np.stack([np.reshape(fields[c], (len(fields[c]), -1)) for c in compartments], axis=1)


def assert_mean(values, expected, sigmas=4.0, bias=0.0):
    """The mean over the first axis is within sampling error, and a relative bias, of `expected`."""
    record.has_checked_a_law = True
    values = np.asarray(values, float)
    allowed = sigmas * values.std(axis=0, ddof=1) / np.sqrt(len(values)) + bias * np.abs(expected)
    np.testing.assert_array_less(np.abs(values.mean(axis=0) - expected), allowed + 1e-9)


def corner_start(shape, per_site, infected=10):
    first = np.zeros(shape)
    first.flat[0] = infected
    return {"S": per_site - first, "I": first}
