"""How fast a small disturbance of the limit can grow and fade, whatever the units of its counts."""

from jaxgrid.core.arithmetic import total
from jaxgrid.core.checks import Values
from jaxgrid.formula.evaluate import functions_for
from jaxgrid.system.loops import Populations, Probe, finite
from jaxgrid.system.pace import fastest_ageing
from jaxgrid.system.system import System


def paces(system: System, probe: Probe) -> tuple[Values, Values]:
    """The fastest growth, and the fastest fading by anything but migration."""
    populations = Populations(system)
    growth: list[Values] = [0.0]
    fading: dict[str | None, list[Values]] = {}
    for event in system.table.changes:
        rising = probe.value(event.growth) if populations.at_home(event, event.causes) else 0.0
        falling = 0.0 if event.source is None else probe.value(event.hazard)
        feedback = populations.feedback_at_home(event, probe)
        if feedback is not None:
            breeding = functions_for(feedback.own).maximum(feedback.own, 0)
            rising = rising + breeding
            falling = falling + feedback.most - breeding
        growth.append(finite(rising))
        fading.setdefault(event.source, []).append(finite(falling))

    at_home = probe.greatest([total(growth)])
    fastest_growth = total([at_home, *populations.growth_round_the_loops(probe)])
    fastest_fading = probe.greatest(map(total, fading.values()))
    return fastest_growth, fastest_fading + probe.value(fastest_ageing(system))
