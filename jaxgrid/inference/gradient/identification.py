"""Which unknowns the data pin down, judged alike in any unit, from any origin and first guess.

Three things can be wrong with an estimate. The likelihood may be flat along some direction that
moves it. A quantity that is positive by nature, such as a rate, may be uncertain by a large factor.
And a coefficient or a day, whose size says nothing, may have a curvature that the likelihood does
not bear out a little further away.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxgrid.formula.tree import COMPARISONS, Call, Kind, names, nodes
from jaxgrid.inference.gradient.objective import Local
from jaxgrid.inference.unknowns import Unknowns
from jaxgrid.model.model import Model

#: A rate is not identified once observation noise alone leaves its logarithm this uncertain,
VAGUE = 1.5
#: nor a weekday's factor once it leaves its square root this uncertain.
VAGUE_ROOT = 0.5
#: Two standard errors from an estimate the loss should be 2 higher. It must be this much higher.
LEAST_RISE = 0.2


def _times_in_formulas(model: Model) -> set[str]:
    """The parameters that a formula compares with the time, or adds to it, as in `t - day`."""
    found = set()
    for tree in model.formulas.trees.values():
        for node in nodes(tree):
            is_offset = isinstance(node, Call) and node.operation in ("+", "-", *COMPARISONS)
            if is_offset and names(node, Kind.TIME):
                assert isinstance(node, Call)
                for side in node.operands:
                    found |= set() if names(side, Kind.TIME) else names(side, Kind.PARAMETER)
    return found


def _borne_out(
    loss_at: Callable[[np.ndarray], float],
    theta: np.ndarray,
    inverse: np.ndarray,
    entries: np.ndarray,
) -> np.ndarray:
    """Those of one unknown's `entries` of θ along whose profiles the loss does rise.

    They share a unit, so those that pass are the ones with the smaller errors.
    """
    errors = np.sqrt(np.diag(inverse))
    least = loss_at(theta)

    def rises(entry: int) -> bool:
        step = 2 * inverse[entry] / errors[entry]
        return all(loss_at(theta + side * step) > least + LEAST_RISE for side in (1, -1))

    ranked = entries[np.argsort(errors[entries])]
    if not len(ranked) or rises(ranked[-1]):
        return ranked
    passed, failed = 0, len(ranked) - 1
    while passed < failed:
        middle = (passed + failed) // 2
        passed, failed = (middle + 1, failed) if rises(ranked[middle]) else (passed, middle)
    return ranked[:passed]


class Curvature(NamedTuple):
    """What Fisher's information says of an estimate."""

    #: The covariance of θ if the only noise were that of observation.
    inverse: Float[np.ndarray, "entries entries"]
    #: False for entries of θ that the data cannot pin down.
    identified: Bool[np.ndarray, " entries"]
    #: The directions in θ along which the likelihood does not change, where those are known.
    flat: Float[np.ndarray, "directions entries"] | None = None

    def open_directions(self, unknowns: Unknowns) -> Float[np.ndarray, "directions entries"]:
        """Those in which `inverse` does not tell how uncertain θ is."""
        each_alone = np.eye(len(self.identified))
        if self.flat is None:
            return each_alone[~self.identified]
        is_tangled = (np.abs(self.flat) > 0.01 * np.abs(self.flat).max(axis=1)[:, None]).any(axis=0)
        is_not_borne_out = ~self.identified & ~is_tangled & (unknowns.low < 0)
        return np.vstack([self.flat, each_alone[is_not_borne_out]])

    @classmethod
    def of(
        cls,
        local: Local,
        theta: np.ndarray,
        unknowns: Unknowns,
        model: Model,
        loss_at: Callable[[np.ndarray], float],
    ) -> "Curvature":
        """Invert the information at an estimate, along all directions that are not flat.

        Parameters
        ----------
        local, theta
            The loss near the estimate, and the estimate.
        unknowns, model
            What θ stands for, and in which model.
        loss_at
            The loss at any other θ.
        """
        times = _times_in_formulas(model)
        has_no_size = unknowns.low < 0
        for entry, part in zip(unknowns.entries, unknowns.slices.values()):
            has_no_size[part] |= entry.is_time or entry.target in times

        scale = np.sqrt(np.diag(local.curvature) + np.where(has_no_size, 1e-30, 1e-4))
        sizes, axes = np.linalg.eigh(local.curvature / np.outer(scale, scale))
        # Derivatives are good to about 1e-4, so a direction this flat is flat.
        flat = sizes < 1e-7
        inverse = (axes[:, ~flat] / sizes[~flat]) @ axes[:, ~flat].T / np.outer(scale, scale)
        is_tangled = (axes[:, flat] ** 2).sum(axis=1) > 1e-3

        identified = ~is_tangled & ~has_no_size & (np.diag(inverse) < VAGUE**2)
        for entry, part in zip(unknowns.entries, unknowns.slices.values()):
            if entry.averages_one:
                # A factor of zero takes θ far away, and is none the less known.
                _, slopes = unknowns.roots_of_factors(entry.name, theta)
                flat_steps = axes[:, flat] / scale[:, None]
                drifts = slopes @ (flat_steps / abs(flat_steps).max(axis=0, initial=0))
                errors = np.sqrt(np.diag(slopes @ inverse @ slopes.T))
                identified[part] = (abs(drifts) < 0.01).all() and (errors < VAGUE_ROOT).all()
            elif has_no_size[part].any():
                own = part.start + np.flatnonzero(~is_tangled[part])
                identified[_borne_out(loss_at, theta, inverse, own)] = True
        return cls(inverse, identified, (axes[:, flat] / scale[:, None]).T)
