"""What is generated for `headers/reach.h`, which thins the attempts of infectives on other sites.

The force of infection that one infective at y puts on a site x is K(x, y) times what depends on x
alone. That second factor, times the susceptible at x, is the site's *success*.
"""

import numpy as np

from jaxgrid.core import checks
from jaxgrid.core.arrays import EitherArray
from jaxgrid.engines.kernels.blueprint import Draft
from jaxgrid.engines.kernels.sums import stencil_numbers
from jaxgrid.formula import build
from jaxgrid.formula.tree import Expression
from jaxgrid.random.choice import Choice
from jaxgrid.space.coupling import Coupling, Pairs, Stencil
from jaxgrid.system.channels import Channel
from jaxgrid.system.inputs import ABSURD
from jaxgrid.system.system import System
from jaxgrid.system.transmission import Mixing, dilution

#: A ceiling lies so many times above the highest value: at first, and once it has been passed.
LEAST_HEADROOM = 1.0001
MOST_HEADROOM = 1.125
#: The ceilings are found anew after so many vain attempts for each site.
VAIN_ATTEMPTS_A_SITE = 16
#: After this many rejections a shared contact goes through the whole kernel instead.
MOST_TRIES = 64


def reaching_channels(system: System) -> list[Channel]:
    """The infections that reach other sites."""
    return [event for event in system.events if event.links_sites and not event.travel]


def can_be_thinned(channel: Channel, system: System) -> bool:
    """Whether an infection that reaches other sites can be drawn as its infectives' attempts."""
    transmission = channel.transmission
    if transmission is None or system.cells.strata:
        return False
    if transmission.is_shared:
        # A site is picked by its population, which must then hold all who can be infected.
        return channel.source in (channel.among or system.compartments)
    return transmission.mixing is Mixing.KERNEL


def _pairs_in_a_row(draft: Draft, pairs: Coupling) -> list[int]:
    """The members of a `Reach` that say where its pairs lead."""
    if isinstance(pairs, Stencil):
        return [True, 0, 0, *stencil_numbers(pairs)]
    assert isinstance(pairs, Pairs)
    return [False, draft.inputs.table(pairs.first), draft.inputs.table(pairs.targets)]


def _threshold_of_a_pair(draft: Draft, thresholds: EitherArray) -> list[str]:
    """The statement that reads a pair's threshold, a whole number of up to 32 bits."""
    inputs = draft.inputs
    if not checks.is_traced(thresholds):
        return [f"result = table({inputs.table(thresholds.view(np.int32))} + pair);"]
    # What may differ between replicas goes in as floats, each of which holds half of the bits.
    high = inputs.entries(thresholds >> 16).code("pair")
    low = inputs.entries(thresholds & 0xFFFF).code("pair")
    return [f"result = (unsigned){high} << 16 | (unsigned){low};"]


def write_reaches(draft: Draft, channels: list[Channel]) -> dict[str, Expression]:
    """Declare the infections at a distance among a sampler's `channels`, and write their functions.

    Returns
    -------
    dict
        For each by name, the attempts from a site for each unit of its ceiling.
    """
    leaves = draft.leaves
    present = leaves.present._replace(invalid=ABSURD)
    rows = []
    successes = []
    populations = []
    pair_weights: list[Expression] = []
    thresholds = []
    attempts = {}
    for channel in reaching_channels(draft.system):
        transmission = channel.transmission
        assert transmission is not None and transmission.pairs is not None
        pairs = transmission.pairs
        weights = leaves.in_jax(transmission.weights)
        weights = checks.namespace(weights).broadcast_to(weights, pairs.first[-1])
        choice = Choice(pairs.first, weights)

        diluted = dilution(transmission.gamma, transmission.population, build.MEAN_POPULATION)
        success = (channel.valid_rate * channel.at_risk * diluted)(present)
        infectives = channel.infectious(present)
        if not transmission.is_shared:
            success = success * draft.inputs.read(leaves.in_jax(transmission.scale))
            infectives = infectives * draft.inputs.read(choice.mass)

        place = [each.name for each in channels].index(channel.name)
        rows.append([place, transmission.is_shared, *_pairs_in_a_row(draft, pairs)])
        successes.append(success)
        attempts[channel.name] = infectives
        thresholds.append(_threshold_of_a_pair(draft, choice.thresholds))
        if transmission.is_shared:
            populations.append(transmission.population(present))
            pair_weights.append(draft.inputs.entries(weights).at("pair"))
        else:
            populations.append(build.ZERO)
            pair_weights.append(build.ZERO)

    draft.declare("Reach", "REACH", rows)
    draft.choice("Real success(int which, int cell)", successes)
    draft.choice("Real population(int which, int cell)", populations)
    draft.choice("Real pair_weight(int which, int pair)", pair_weights)
    draft.one_of("unsigned pair_threshold(int which, int pair)", thresholds)
    draft.constants |= {
        "REACHES": len(rows),
        "REACHES_OR_ONE": max(len(rows), 1),
        "LEAST_HEADROOM": LEAST_HEADROOM,
        "MOST_HEADROOM": MOST_HEADROOM,
        "MOST_VAIN_ATTEMPTS": min(VAIN_ATTEMPTS_A_SITE * draft.system.space.size + 256, 2**30),
        "MOST_TRIES": MOST_TRIES,
    }
    return attempts
