"""The result of `posterior`."""

import os
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.special
import scipy.stats
from blackjax import diagnostics

from jaxgrid.core import checks
from jaxgrid.inference.data import as_given
from jaxgrid.inference.fit import Report, plain, tails_of
from jaxgrid.inference.subject import Subject

if TYPE_CHECKING:
    import xarray

WORST_R_HAT, FEWEST_EFFECTIVE = 1.05, 100


def _diagnostics(thetas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """R-hat and effective sizes, of the normal scores of split chains (Vehtari et al., 2021)."""
    half = thetas.shape[1] // 2
    if half < 4:
        return np.full(thetas.shape[2], np.nan), np.zeros(thetas.shape[2])
    split = np.concatenate([thetas[:, :half], thetas[:, -half:]])
    ranks = scipy.stats.rankdata(split.reshape(-1, split.shape[2]), axis=0).reshape(split.shape)
    scores = scipy.special.ndtri((ranks - 0.375) / (split[..., 0].size + 0.25))
    found = diagnostics.potential_scale_reduction(scores), diagnostics.effective_sample_size(scores)
    return np.atleast_1d(found[0]), np.atleast_1d(found[1])


class Posterior:
    """Draws from a posterior.

    Attributes
    ----------
    draws
        For each name, of shape `(chains, draws, ...)`.
    params
        The medians, which `model`, `start` and `noise` have in place.
    r_hat, ess
        For each name, the worst of its entries.
    warnings
        Why it should not be trusted, as sentences.
    """

    def __init__(self, subject: Subject, kept: dict[str, Any]) -> None:
        self._subject, self._state, unknowns = subject, kept, subject.unknowns
        self.draws, self._theta = (
            unknowns.values(kept["thetas"]),
            np.median(kept["thetas"], axis=(0, 1)),
        )
        self.params = {name: plain(x) for name, x in unknowns.values(self._theta).items()}
        middle = subject.at(self._theta)
        self.model, self.start, self.noise = middle.model, middle.start, as_given(middle.noises)
        self.ts, self.t0, self.dates = subject.ts, subject.t0, subject.dates
        self._particles, self._noises_for_a_filter = kept["particles"], subject.noises
        r_hat, ess = _diagnostics(kept["thetas"])
        self.r_hat = {name: float(r_hat[part].max()) for name, part in unknowns.slices.items()}
        self.ess = {name: float(ess[part].min()) for name, part in unknowns.slices.items()}
        self.warnings: list[str] = list(kept["warnings"])
        if apart := [f"{k} ({x:.2f})" for k, x in self.r_hat.items() if not x <= WORST_R_HAT]:
            self.warnings.append(
                f"The chains disagree: R-hat is high for {', '.join(apart)}. Use more draws."
            )
        elif few := [name for name, x in self.ess.items() if x < FEWEST_EFFECTIVE]:
            self.warnings.append(
                f"Under {FEWEST_EFFECTIVE} draws of {', '.join(few)} are effective. Use more draws."
            )

    def _thetas(self, count: int, rng: np.random.Generator) -> np.ndarray:
        pooled = self._state["thetas"].reshape(-1, len(self._theta))
        return rng.choice(pooled, count, replace=count > len(pooled))

    def interval(self, name: str, level: float = 0.95) -> tuple[Any, Any]:
        """The central credible interval `(low, high)`."""
        checks.one_of("name", name, self.draws)
        low, high = np.quantile(self.draws[name], tails_of(level), axis=(0, 1))
        return plain(low), plain(high)

    def summary(self) -> Report:
        """Medians, 95% intervals, R-hat and effective sizes, and any warnings."""
        import pandas

        rows, columns = {}, ["median", "95% from", "to", "R-hat", "effective size"]
        for name, value in self.params.items():
            ends = np.array([value, *self.interval(name)])
            for index in list(np.ndindex(np.shape(value)))[:12]:
                rows[name + "".join(f"[{k}]" for k in index)] = [
                    *ends[:, *index],
                    self.r_hat[name],
                    round(self.ess[name]),
                ]
        table = pandas.DataFrame.from_dict(rows, "index", columns=columns).to_string(
            float_format="{:.4g}".format
        )
        return Report("\n\n".join([repr(self), table, *(f"WARNING: {x}" for x in self.warnings)]))

    def to_xarray(self) -> "xarray.Dataset":
        """The draws by `chain` and `draw`, as ArviZ takes them."""
        import xarray

        chains, draws = self._state["thetas"].shape[:2]
        variables = {
            name: (("chain", "draw", *(f"{name}_axis{k}" for k in range(x.ndim - 2))), x)
            for name, x in self.draws.items()
        }
        return xarray.Dataset(variables, {"chain": np.arange(chains), "draw": np.arange(draws)})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, which `jg.load` opens."""
        from jaxgrid.io.saving import save

        save(path, "Posterior", self._subject, self._state)

    def plot(self, **options: Any) -> Any:
        """Draw each chain's trace and histogram; see `jaxgrid.plot.traces`."""
        from jaxgrid.plot import traces

        return traces(self, **options)

    def __repr__(self) -> str:
        (chains, draws, _), particles = self._state["thetas"].shape, self._state["particles"]
        of = (
            f"of the stochastic model, by {particles:,} particles"
            if particles
            else "around the limit"
        )
        return f"Posterior({', '.join(self.draws)}; {of}; {chains} chains of {draws:,} draws)"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
