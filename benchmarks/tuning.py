"""Choosing the constants of `outlook`, on all three hubs and with each left out in turn.

A search takes thousands of replays, which the particle filter would need days for. So it runs on
the same model linearised in the logarithms, whose Kalman filter has a gradient. `season.py` then
scores what was chosen with `outlook` itself. The search leaves out what `outlook` does for few
places and for an outbreak that has only begun, which none of the three hubs' own data meet.
"""

import dataclasses
import functools
import itertools
from typing import NamedTuple

import hubs
import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.stats

from jaxgrid.inference.forecast.scores import HUB_LEVELS
from jaxgrid.inference.outlook import disease, growth, revisions, tracking
from jaxgrid.inference.outlook.reports import PlaceReports
from jaxgrid.inference.outlook.series import TELLING_COUNT, WEEK, YEAR
from jaxgrid.inference.outlook.tuning import Tuning

#: Where each constant starts, and the spread of its logarithm in the penalty for moving.
PRIOR = {
    "days_to_revert": (40, 0.7),
    "days_to_converge": (7, 0.4),
    "usual_surprise": (0.12, 0.6),
    "lasting_share": (0.7, 0.4),
    "local_surprise": (0.08, 0.6),
    "local_share": (0.5, 0.7),
    "surprise_of_growth": (0.2, 0.7),
    "in_the_filter": (1, 0.4),
    "in_the_future": (1, 0.4),
    "roughness_of_reports": (0.6, 0.4),
    "lower_attack": (0.15, 0.6),
    "higher_attack": (0.4, 0.5),
    "attack_so_far": (0.16, 0.7),
    "caution": (1, 0.4),
    "season": (0.8, 0.5),
    "holidays": (2, 0.35),
}
STARTS, SPREADS = np.array(list(PRIOR.values()), np.float32).T
FILTERED_WEEKS = 8
#: A week's growth for each unit of log β, and the share of it that shows in that week's own count.
GROWTH_OF_BETA = 7 / 6
SHOWS_AT_ONCE = 0.8
IMMUNE_DAYS = 730
#: Each influenza season also counts, with this weight, as if its data began in its autumn.
SHORT_HISTORIES = {"flusight": "2024-10-26", "flusight_2025": "2025-10-01"}
WEIGHT_OF_SHORT_HISTORIES = 0.1
#: What the loss aims at, each with its weight: the share that the 90% bands cover, and the ratio of
#: the medians to what came, in the rounds after a rise and at least in the weeks that rose. With
#: the same constants the particle filter's bands and medians are a little lower.
COVERAGE, FOR_COVERAGE = 0.92, 15
MEDIANS_AFTER_A_RISE, AFTER_A_RISE = 1.07, 1
MEDIANS_IN_A_RISE, IN_A_RISE = 0.92, 1
#: The weight of the constants' moves, and a usual score of the logarithms of the counts.
FOR_MOVES = 0.002
USUAL_SCORE_OF_LOGARITHMS = 0.25


def features_of(each):
    """What `outlook` learns from a round's counts, apart from what the constants change."""
    history = PlaceReports.of(each.data, each.people).history
    history = history.without(history.unreported())
    history = history.over(revisions.completeness(revisions.USUALLY_COMPLETE, len(history.days)))
    pooled = growth.PooledGrowth.of(history)
    days = history.days
    shares = history.filled / (history.worst_years + 50)
    # The immune, if everyone was infected in the worst year.
    immune = np.tril(np.exp(-np.abs(days[:, None] - days) / IMMUNE_DAYS)) @ shares
    together = immune @ history.people / history.people.sum()
    middles = days[-1] + WEEK * (np.arange(-FILTERED_WEEKS, hubs.HORIZONS) + 0.5)
    scatter = 1 / (100 * len(history.people))

    def by_week(function):
        return np.array([function(day) for day in middles]) * history.has_a_year

    def latest(values, **padding):
        return np.pad(values, [(FILTERED_WEEKS + 1, 0), (0, 0)], **padding)[-FILTERED_WEEKS - 1 :]

    in_the_last_year = days > days[-1] - YEAR
    return {
        "counts": latest(history.counts, constant_values=np.nan)[1:],
        "filled": latest(history.filled, mode="edge"),
        "immune": latest(immune),
        "usual_immune": immune[in_the_last_year].mean(axis=0),
        "usual_share": shares[in_the_last_year].mean(axis=0),
        "worst_year": history.worst_years + 50,
        "years": min(len(days) * WEEK / YEAR, 1),
        "has_a_year": history.has_a_year,
        "season": by_week(functools.partial(pooled.season, pooled.growth)),
        "immune_season": by_week(functools.partial(pooled.season, together[:-1] - together.mean())),
        "holiday": by_week(pooled.holidays(scatter)),
        "errors": pooled.past_errors(PRIOR["days_to_revert"][0] * pooled.persistence),
        "persistence": pooled.persistence,
        "latest": pooled.latest,
        "roughness": history.roughness(history.latest_rows),
    }


class Normal(NamedTuple):
    """The law of the logarithm of a week's cases and of the drift in their growth."""

    level: jax.Array
    drift: jax.Array
    of_level: jax.Array
    of_both: jax.Array
    of_drift: jax.Array


def a_week_on(law, kept, variance, steady):
    """The drift fades to `kept` and takes a step, and the week has the mean of its two ends.

    `steady` is the rest of the growth. Gives the law at the week's end, and of the logarithm of
    the week's count its mean, its variance and its covariances with that level and that drift.
    """
    felt = (1 + kept) / 2
    rate = felt * law.drift + steady
    of_rate = felt**2 * law.of_drift + variance / 4
    with_level = felt * law.of_both
    with_drift = felt * kept * law.of_drift + variance / 2
    later = Normal(
        law.level + rate,
        kept * law.drift,
        law.of_level + 2 * with_level + of_rate,
        kept * law.of_both + with_drift,
        kept**2 * law.of_drift + variance,
    )
    count = (
        law.level + SHOWS_AT_ONCE * rate,
        law.of_level + 2 * SHOWS_AT_ONCE * with_level + SHOWS_AT_ONCE**2 * of_rate,
        law.of_level + (1 + SHOWS_AT_ONCE) * with_level + SHOWS_AT_ONCE * of_rate,
        kept * law.of_both + SHOWS_AT_ONCE * with_drift,
    )
    return later, count


class Linearised:
    """One round's model. Its arrays have a row for each setting and a column for each place."""

    def __init__(self, tuning, seen):
        self.tuning, self.seen = tuning, seen
        rows = itertools.product(disease.VOLATILITY_FACTORS, disease.SEASON_FACTORS, (0, 1))
        self.volatility, strength, is_higher = np.array(list(rows)).T[..., None]
        of_a_year = jnp.where(is_higher, tuning.higher_attack, tuning.lower_attack)
        self.attack = jnp.where(seen["has_a_year"], of_a_year, is_higher * tuning.attack_so_far)
        season = seen["season"] + GROWTH_OF_BETA * self.attack * seen["immune_season"]
        self.season = tuning.season * strength * season + tuning.holidays * seen["holiday"]
        self.kept = jnp.exp(-WEEK / (tuning.days_to_revert * seen["persistence"]))
        self.kept_apart = jnp.exp(-WEEK / tuning.days_to_converge)

        squares, weeks = seen["errors"]
        usual = growth.WEEKS_OF_USUAL_SURPRISE
        past = (jnp.maximum(squares, 0) + usual * tuning.usual_surprise**2) / (weeks + usual)
        steepness = (tuning.surprise_of_growth * seen["latest"]) ** 2
        self.common = self.volatility**2 * (tuning.lasting_share**2 * past + steepness)
        self.local = self.volatility**2 * (
            tuning.local_surprise**2 + tuning.local_share**2 * past + steepness
        )
        rough, chance, weights = seen["roughness"]
        noise = (tuning.roughness_of_reports * rough - chance + 0.1) / (weights + 2)
        self.noise = jnp.clip(noise, 1 / 400, 1)

    def steady_growth(self, week, immune, cases):
        """What the season, the susceptible and people's caution give."""
        seen = self.seen
        now, usual = (jnp.maximum(1 - self.attack * x, 0.1) for x in (immune, seen["usual_immune"]))
        excess = (cases / seen["worst_year"] - seen["usual_share"]) * seen["years"]
        by_immunity = GROWTH_OF_BETA * jnp.log(now / usual)
        return self.season[:, week, None] + by_immunity - self.tuning.caution * excess

    def drawn_together(self, law, cases):
        weights = (cases + 1) / (cases + TELLING_COUNT)
        mean = (law.drift * weights).sum(axis=-1, keepdims=True) / weights.sum()
        return law._replace(
            drift=mean + self.kept_apart * (law.drift - mean),
            of_both=self.kept_apart * law.of_both,
            of_drift=self.kept_apart**2 * law.of_drift,
        )

    def filtered(self):
        """The law after the last count, and each setting's weight."""
        seen = self.seen
        variance = self.tuning.in_the_filter**2 * (self.common + self.local)

        def observe(law, week):
            immune = (seen["immune"][week] + seen["immune"][week + 1]) / 2
            steady = self.steady_growth(week, immune, seen["filled"][week + 1])
            law = self.drawn_together(law, seen["filled"][week])
            law, (mean, spread, with_level, with_drift) = a_week_on(
                law, self.kept, variance, steady
            )
            is_seen = ~jnp.isnan(seen["counts"][week])
            count = jnp.nan_to_num(seen["counts"][week])
            spread += self.noise + 2 / (count + jnp.exp(mean) + 1)
            error = jnp.log((count + 0.5) / (jnp.exp(mean) + 0.5)) + self.noise / 2
            error = jnp.clip(error, -3.5 * spread**0.5, 3.5 * spread**0.5)  # as particles do
            gain = is_seen / spread
            law = Normal(
                law.level + gain * with_level * error,
                law.drift + gain * with_drift * error,
                law.of_level - gain * with_level**2,
                law.of_both - gain * with_level * with_drift,
                law.of_drift - gain * with_drift**2,
            )
            return law, -0.5 * is_seen * (error**2 / spread + jnp.log(spread))

        zero = jnp.zeros((len(self.attack), len(seen["worst_year"])))
        first = Normal(zero + jnp.log(seen["filled"][0] + 0.7), zero, zero + 0.3, zero, zero + 0.05)
        law, terms = jax.lax.scan(observe, first, jnp.arange(FILTERED_WEEKS))
        heights = terms.sum(axis=0)
        heights = tracking.TEMPERING * (heights + heights.mean(axis=1, keepdims=True)) / 2
        return law, jax.nn.softmax(heights, axis=0)

    def quantiles(self):
        """Of shape (levels, horizons, places), from a log-normal law for the settings' mixture."""
        seen = self.seen
        law, weights = self.filtered()
        shared = Normal(*jnp.zeros(5))
        immune = seen["immune"][-1]
        doubt = revisions.DOUBT_OF_COMPLETENESS * (1 - revisions.USUALLY_COMPLETE)
        local = self.tuning.in_the_future**2 * self.local
        normal = scipy.stats.norm.ppf(HUB_LEVELS)[:, None]
        horizons = []
        for week in FILTERED_WEEKS + np.arange(hubs.HORIZONS):
            cases = jnp.exp(law.level)
            steady = self.steady_growth(week, immune + cases / seen["worst_year"] / 2, cases)
            law = self.drawn_together(law, seen["filled"][-1])
            law, (means, own, *_) = a_week_on(law, self.kept, local, steady)
            shared, (_, common, *_) = a_week_on(shared, self.kept, self.common, 0)
            immune = immune * np.exp(-WEEK / IMMUNE_DAYS) + jnp.exp(means) / seen["worst_year"]

            mean = (weights * means).sum(axis=0)
            variance = (weights * (own + common + (means - mean) ** 2)).sum(axis=0)
            variance += doubt**2 + self.noise
            median = jnp.exp(mean - self.noise / 2)
            spread = jnp.sqrt(variance * median**2 + median) / (median + 1)  # of log(1 + count)
            horizons.append(jnp.maximum((median + 1) * jnp.exp(normal * spread) - 1, 0))
        return jnp.stack(horizons, axis=1)


def tuning_at(moves):
    return Tuning(**dict(zip(PRIOR, STARTS * jnp.exp(SPREADS * moves))))


def loss_on(moves, seen, came, ensemble, was_rising, went_on_to_rise):
    """For one data set. `ensemble` is zero where a forecast is not scored."""
    tuning = tuning_at(moves)
    quantiles = jax.vmap(lambda own: Linearised(tuning, own).quantiles())(seen)
    is_scored = ensemble > 0

    def mean(values):
        return (values * is_scored).sum() / is_scored.sum()

    logarithms, truth = jnp.log1p(quantiles), jnp.log1p(came)
    score = mean(hubs.interval_score(quantiles, came, jnp)) / mean(ensemble)
    of_logarithms = mean(hubs.interval_score(logarithms, truth, jnp)) / USUAL_SCORE_OF_LOGARITHMS
    margins = truth - hubs.at_level(logarithms, 0.05), hubs.at_level(logarithms, 0.95) - truth
    coverage = mean(jax.nn.sigmoid(margins[0] / 0.03) * jax.nn.sigmoid(margins[1] / 0.03))

    def bias(among, aim):
        return jnp.log(mean(among * hubs.at_level(quantiles, 0.5)) / mean(among * came) / aim)

    misses = (
        FOR_COVERAGE * (coverage - COVERAGE) ** 2
        + AFTER_A_RISE * bias(was_rising, MEDIANS_AFTER_A_RISE) ** 2
        + IN_A_RISE * jnp.minimum(bias(went_on_to_rise, MEDIANS_IN_A_RISE), 0) ** 2
    )
    # The cube makes the data set on which the ensemble is hardest to beat count most.
    return (score**3 + of_logarithms) / 2 + misses


def arguments_for(rounds):
    """Those of `loss_on` after the first."""
    seen = {}
    for features in map(features_of, rounds):
        for name, values in features.items():
            seen.setdefault(name, []).append(values)
    return (
        {name: jnp.array(np.array(values, np.float32)) for name, values in seen.items()},
        np.nan_to_num([each.came for each in rounds]),
        np.array([np.where(each.is_scored, each.ensemble, 0) for each in rounds]),
        np.array([each.was_rising for each in rounds])[:, None, None],
        np.array([each.went_on_to_rise for each in rounds])[..., None],
    )


def chosen_on(parts, slope_of, steps=50):
    """The constants that do best on some pairs of a weight and the arguments of `loss_on`."""
    optimiser = optax.adam(optax.linear_schedule(0.3, 0, steps), b1=0.6, b2=0.9, eps=0.002)
    moves = jnp.zeros(len(PRIOR))
    memory = optimiser.init(moves)
    whole = sum(weight for weight, _ in parts)
    for _ in range(steps):
        slope = sum(weight * slope_of(moves, *arguments) for weight, arguments in parts) / whole
        change, memory = optimiser.update(slope + 2 * FOR_MOVES * moves, memory)
        moves += change
    return {name: float(f"{x:.2g}") for name, x in dataclasses.asdict(tuning_at(moves)).items()}


def forecast_constants():
    """The constants of `outlook` as all three hubs choose them, and as each two of them do."""
    if not hubs.are_at_hand():
        return hubs.NO_DATA
    parts = {}
    for hub in hubs.HUBS:
        rounds = hubs.rounds_of(hub)
        parts[hub] = [(1.0, arguments_for(rounds))]
        if hub in SHORT_HISTORIES:
            since = SHORT_HISTORIES[hub]
            short = [dataclasses.replace(each, counts=each.counts.loc[since:]) for each in rounds]
            parts[hub].append((WEIGHT_OF_SHORT_HISTORIES, arguments_for(short)))
    slope_of = jax.jit(jax.grad(loss_on))
    rows = []
    for left_out in ("none", *parts):
        others = [part for hub, own in parts.items() if hub != left_out for part in own]
        rows.append({"left out": left_out} | chosen_on(others, slope_of))
    return rows
