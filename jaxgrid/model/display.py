"""A model in words and as a diagram."""

import html

import numpy as np

from jaxgrid.core.dates import dates_at
from jaxgrid.formula.parse import parse
from jaxgrid.formula.tree import BINDING, text
from jaxgrid.model.events import Event
from jaxgrid.model.hops import Hop
from jaxgrid.model.movements import Moves
from jaxgrid.model.specification import Specification
from jaxgrid.model.transfers import Transfer
from jaxgrid.model.variables import EVEN


def _sum(names: tuple[str, ...]) -> str:
    """Some compartments as one term of a formula."""
    return names[0] if len(names) == 1 else f"({' + '.join(names)})"


def _factor(model: Specification, formula: str) -> str:
    """A formula, in brackets if a product would need them."""
    return formula if formula in model.values else text(parse(formula), BINDING["*"])


def _propensity(model: Specification, event: Event) -> str:
    """An event's rate at a site, as a formula."""
    factors = [_factor(model, event.rate)]
    if isinstance(event, Hop):
        pull = [] if event.arrive == EVEN else [f"{_factor(model, event.arrive)} at the other end"]
        return " * ".join([*factors, _sum(tuple(event.compartments)), "links", *pull])
    factors += [event.source] if event.source else []
    if event.contact:
        weighted = [f"{_factor(model, x)} * {name}" for name, x in event.weights.items()]
        ill = _sum(tuple(weighted) or event.causes)
        among = _sum(tuple(model.among_of(event)))
        is_plain = (
            event.contact.gamma == 1 and not event.contact.weights and event.contact.is_built_in
        )
        force = (
            f"{ill} / {among}" if is_plain else f"{type(event.contact).__name__}({ill}, {among})"
        )
        axes = [axis for axis in model.groups.axes if axis.contacts]
        matrices = [f"[{axis.contacts}]" for axis in axes]
        if matrices:
            force = " @ ".join([*matrices, f"({force})"])
        factors.append(force)
    elif event.causes:
        factors.append(_sum(event.causes))
    noise = f", with noise {event.noise}" if event.noise else ""
    stages = f", after a wait of {event.stages} stages" if event.stages else ""
    return " * ".join(factors) + noise + stages


def _when(transfer: Transfer) -> str:
    """A transfer's times in words."""
    if transfer.follows is not None:
        return f"{transfer.after:g} after {transfer.follows}, as many as that moved"
    dates = dates_at(0.0, np.array(transfer.dates))
    assert dates is not None
    times = [*(f"{time:g}" for time in transfer.at), *map(str, dates)]
    if len(times) > 4:
        times = [*times[:4], f"... {times[-1]}"]
    return "at t = " + ", ".join(times)


def _transfer(name: str, transfer: Transfer | Moves) -> str:
    """One line on a transfer."""
    if isinstance(transfer, Moves):
        return f"{name}: {transfer!r}"
    ends = f"{transfer.source or 'outside'} to {transfer.target or 'outside'}"
    details = [f"{role} {source}" for role, source in transfer.formulas.items()]
    if transfer.shared:
        details.append("shared by all sites and groups")
    return f"{name}: {ends} {_when(transfer)}; {', '.join(details)}".removesuffix("; ")


def equations(model: Specification) -> str:
    """The rates, the mean-field equations, and the transfers, switches and outputs."""
    lines = [f"{name} = {_propensity(model, event)}" for name, event in model.transitions.items()]
    lines += [f"{name} = {source}" for name, source in model.define.items()] + [""]
    system = model.system
    for name in model.compartments:
        terms = [f"+ {model.continuous[name]}"] if name in model.continuous else []
        for label, event in model.transitions.items():
            if isinstance(event, Hop) and name in event.compartments:
                terms.append(f"+ {label}({name})")
            elif name in event.chances:
                terms.append(f"+ {_factor(model, event.chances[name])} * {label}")
            elif event.target == name:
                terms.append(f"+ {label}")
            elif event.source == name:
                terms.append(f"- {label}")
        if name in model.variables.mu_formulas:
            terms.append(
                f"+ migration({_factor(model, model.variables.mu_formulas[name])} * {name})"
            )
        mu = system.mu_name(name)
        if mu and model.parameters[mu].extent.high > 0:
            terms.append(f"+ {mu} * migration({name})")
        if system.ageings and name not in model.continuous:
            terms.append(f"+ ageing({name})")
        lines.append(f"d{name}/dt = {' '.join(terms).removeprefix('+ ') or 0}")
    lines += [_transfer(name, transfer) for name, transfer in model.transfers.items()]
    for name, switch in system.latents.items():
        lines += [
            f"{name} turns {role} where {source}" for role, source in switch.conditions.items()
        ]
    lines += [f"output {name} = {source}" for name, source in model.outputs.items()]
    return "\n".join(lines)


def diagram(model: Specification) -> str:
    """As SVG: the compartments in a row, with an arrow for each flow. A transfer's is dashed."""
    flows = []
    for name, event in model.transitions.items():
        if not isinstance(event, Hop):
            flows += [(name, event.source, target, "0") for target in event.targets]
    for name, transfer in model.plain_transfers.items():
        if transfer.source != transfer.target:
            flows.append((name, transfer.source, transfer.target, "5"))
    half = 16 + 4 * max(map(len, model.compartments))
    pitch = 2 * half + 24 + 7 * max((len(name) for name, *_ in flows), default=4)
    x = {name: pitch * (k + 0.5) for k, name in enumerate(model.compartments)}
    parts = []
    used = dict[tuple[object, ...], int]()
    top = -24.0
    bottom = 24.0
    for name, source, target, dashes in flows:
        begin = x.get(source or "", 0)
        end = x.get(target or "", 0)
        rank = used[source, target] = used.get((source, target), -1) + 1
        y: float
        label: tuple[float, float]
        if source is None or target is None:
            at = (begin or end) + 10 * rank
            side = 1 if source else -1
            y = side * (44 + 14 * rank)
            tail, head = (side * 16, y) if source else (y, side * 16)
            path = f"M{at},{tail} V{head}"
            label = at, y + (14 if source else -5)
        elif 0 < end - begin < 1.5 * pitch and not rank:
            path = f"M{begin + half},0 H{end - half}"
            label = ((begin + end) / 2, -6)
        else:
            side = -1 if end > begin else 1
            y = side * (44 + 22 * (abs(end - begin) / pitch + rank))
            path = f"M{begin - side * 8},{side * 16} "
            path += f"C{begin},{y * 1.3} {end},{y * 1.3} {end + side * 8},{side * 16}"
            label = (begin + end) / 2, y + side * 12 + 4
        top = min(top, label[1] - 14)
        bottom = max(bottom, label[1] + 6)
        parts.append(
            f'<path d="{path}" fill="none" stroke="currentColor" stroke-dasharray="{dashes}" '
            'marker-end="url(#jaxgrid-tip)"/>'
        )
        parts.append(
            f'<text x="{label[0]}" y="{label[1]}" font-size="12">{html.escape(name)}</text>'
        )
    for name, centre in x.items():
        shade = "#D55E00" if name in model.infected else "#0072B2"
        parts.append(
            f'<rect x="{centre - half}" y="-16" width="{2 * half}" height="32" rx="5" '
            f'fill="{shade}"/>'
        )
        parts.append(
            f'<text x="{centre}" y="5" fill="white" font-size="14">{html.escape(name)}</text>'
        )
    width = pitch * len(x)
    height = bottom - top
    tip = '<marker id="jaxgrid-tip" viewBox="0 0 8 8" refX="8" refY="4" orient="auto" '
    tip += 'markerWidth="8" markerHeight="8">'
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 {top} {width} {height}" '
        f'width="{width}" '
        'style="max-width:100%" font-family="sans-serif" text-anchor="middle" fill="currentColor">'
        f'{tip}<path d="M0,0 L8,4 L0,8 z"/></marker>{"".join(parts)}</svg>'
    )
