"""The model that `jaxgrid forecast` uses where it is given only a table."""

import argparse
import itertools
import warnings
from typing import Any

import numpy as np

import jaxgrid as jg
from jaxgrid.core.progress import progress_bar

VOLATILITIES, DISPERSIONS = (0.01, 0.025, 0.05, 0.1), (3.0, 10.0, 30.0, 200.0)


def _days_in_a_unit(arguments: argparse.Namespace, data: jg.Observations) -> int:
    if data.dates is not None:
        return 1
    column = data.notes[0].lower().partition("times from")[2] if data.notes else ""
    weekly = any(word in column for word in ("week", "woche", "semaine", "semana", "settimana"))
    return 7 if arguments.unit == "week" or arguments.unit is None and weekly else 1


def _start(
    people: int, ill: float, beta: float, latent_share: float, draws: int, seed: int
) -> jg.Draws:
    """Nobody knows how many were infected at first, nor how fast it spread."""
    rng = np.random.default_rng(seed)
    infected = np.minimum(np.ceil(ill * rng.lognormal(0, 1, draws)), people // 2)
    latent = np.floor(latent_share * infected)
    counts = {"S": people - infected, "E": latent, "I": infected - latent}
    return jg.Draws(counts, latent={"beta": beta * rng.lognormal(0.15, 0.35, draws)})


def filtered(arguments: argparse.Namespace, data: jg.Observations) -> tuple[jg.Filtered, list[str]]:
    """The best of a few such models by its likelihood, and all that was assumed."""
    ((key, counts),), people = data.values.items(), arguments.population
    if key not in ("infection", "I"):
        raise ValueError(
            f"--observed must be incidence or prevalence without a model file, not {key!r}."
        )
    if np.sum(~np.isnan(counts)) < 3:
        raise ValueError("A forecast needs at least three counts.")
    unit, spacing = _days_in_a_unit(arguments, data), float(np.median(np.diff(data.ts)))
    t0 = data.ts[0] - spacing
    days = arguments.latent_days or 2, arguments.infectious_days or 4, arguments.immune_days or 730
    sigma, alpha, omega = (unit / x for x in days)
    # The counts that one infected person accounts for, at any one time or over an infection.
    each = (spacing if key == "infection" else 1 / alpha) / (1 / alpha + 1 / sigma)
    infections = np.nansum(counts) * (1 if key == "infection" else alpha * spacing)
    least = infections / (people * (1 + omega * np.ptp(data.ts) / 2))
    reporting = arguments.reporting or float(np.clip(2 * least, 0.3, 1))
    if least > 0.95 * reporting:
        raise ValueError(
            f"The table holds {infections:,.0f} cases, too many for {people:,} people. Check "
            "--population "
            "and --reporting, and whether the counts are running totals (--cumulative)."
        )
    imports = max(0.3 / spacing, 1e-4 * np.nanmax(counts) / reporting / spacing)
    events = {
        "infection": jg.Transition("S", "E", "(beta * I + imports) / (S + E + I + R)"),
        "onset": jg.Transition("E", "I", "sigma"),
        "recovery": jg.Transition("I", "R", "alpha"),
        "waning": jg.Transition("R", "S", "omega"),
    }
    params: dict[str, Any] = {"sigma": sigma, "alpha": alpha, "omega": omega, "imports": imports}
    particles, first = arguments.particles or 2000, np.mean(counts[~np.isnan(counts)][:2])
    start = _start(
        people,
        (first + 0.5) / reporting / each,
        alpha,
        alpha / (alpha + sigma),
        particles,
        arguments.seed,
    )

    def run(volatility: float, dispersion: float) -> jg.Filtered:
        beta = jg.RandomWalk(alpha, volatility * unit**0.5, every=min(spacing, 1 / unit))
        model = jg.Model(
            jg.WellMixed(), "SEIR", events, params | {"beta": beta}, infected=("E", "I")
        )
        options = {
            "particles": particles,
            "seed": arguments.seed,
            "repeats": 2,
            "t0": t0,
            "progress": False,
        }
        noise = jg.noise.NegativeBinomial(dispersion, reporting)
        return jg.particle_filter(
            model.with_params(**dict(arguments.set)), start, data, noise=noise, **options
        )

    choices = list(itertools.product(VOLATILITIES, DISPERSIONS))
    with warnings.catch_warnings(action="ignore"):  # the poor ones collapse
        heights = [
            run(*pair).log_likelihood
            for pair in progress_bar(None, iterable=choices, desc="tuning")
        ]
    volatility, dispersion = choices[int(np.argmax(heights))]
    return run(volatility, dispersion), [
        f"SEIRS in {people:,} people who mix freely, none immune at first; time is in "
        f"{'weeks' if unit > 1 else 'days'}",
        "mean days latent {:g}, infectious {:g}, immune {:g} (--latent-days and so on)".format(
            *days
        ),
        f"{reporting:.0%} of {'infections' if key == 'infection' else 'the ill'} are reported "
        "(--reporting), without delay",
        f"{imports * spacing:.2g} imported infections in each interval",
        f"β drifts by {volatility:.1%} a day, and reports are negative binomial with "
        f"dispersion {dispersion:g}; the best of {len(choices)} pairs by likelihood",
        *(f"{name} = {value} (--set)" for name, value in arguments.set),
        "no season, and no change in behaviour or testing, beyond that drift",
    ]
