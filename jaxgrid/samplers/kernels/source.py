"""The kernel's C++ for one model.

Only checked numbers and generated names enter it. A user's names become indices, and every value of
a parameter is read from an array, so new values compile nothing.
"""

import importlib.resources
import math
from collections.abc import Mapping

import numpy as np

from jaxgrid.core.failures import Failure
from jaxgrid.model.events import Birth, Event
from jaxgrid.model.formula.tree import COMPARISONS, Formula, Kind, Name, Number, is_local, names
from jaxgrid.model.model import Model
from jaxgrid.random.choice import Choice

#: A replica's first words. The seed takes four, and the time of the next candidate two.
HEADER = {"SEED": 0, "NEXT": 4, "USED": 6, "QUANTUM": 7, "RENEWS": 8, "RUNNING": 9}
HEADER |= {"FAILURE": 10, "BROKEN": 11, "WHEN": 12, "CELLS": 13}
#: Among its numbers, beside the parameters. No parameter's name begins so.
PER_SITE, BEGIN, END, OPENED, MIXING, INSIDE = "=N", "=begin", "=end", "=open", "=mix", "=inside"
#: The most candidates in one launch: a second or so of a CPU's time, and some more of a GPU's.
BUDGET = 2**24
#: A survey shares out this many slots a site, and the table has room for four times as many.
SLOTS = 8
MOST_RATES, MOST_WORDS = 2048, 2**31 - 1

FORMS = {"exp": "expf({})", "log": "logf({})", "sqrt": "sqrtf({})", "sin": "sinf({})"}
FORMS |= {"cos": "cosf({})", "tanh": "tanhf({})", "abs": "fabsf({})", "floor": "floorf({})"}
FORMS |= {"expm1": "expm1_of({})", "log1p": "log1p_of({})", "**": "powf({}, {})"}
FORMS |= {"min": "least({}, {})", "max": "most({}, {})", "%": "modulo({}, {})"}
FORMS |= {"negative": "-{}", "where": "choose({}, {}, {})", "not": "choose({}, 0.f, 1.f)"}
FORMS |= {
    "and": "choose({}, choose({}, 1.f, 0.f), 0.f)",
    "or": "choose({}, 1.f, choose({}, 1.f, 0.f))",
}
FORMS |= {sign: f"{{}} {sign} {{}}" for sign in "+-*/"}
FORMS |= {sign: f"test({{0}}, {{1}}, {{0}} {sign} {{1}})" for sign in COMPARISONS}


def unserved(model: Model) -> str:
    """What the kernel cannot run in a model, or "" if nothing."""
    rules = [event.contact for event in model.events if event.contact]
    reasons = {
        "a Torus": model.space.continuous,
        "varying infectivity": model.infectivity,
        "contact between sites": any(rule.weights or not rule.is_built_in for rule in rules),
        "rates that drift between the jumps of a Schedule": model.drifts,
        "a formula of the counts at other sites": not all(
            map(is_local, model.formulas.of_counts.values())
        ),
        "so many groups and events": model.cells.groups * (len(Source.channels_of(model)) + 1)
        > MOST_RATES,
        "so many sites": model.cells.size * (len(model.keys) + 4 * SLOTS + 2) > MOST_WORDS,
    }
    return next((reason for reason, holds in reasons.items() if holds), "")


def _literal(value: float) -> str:
    with np.errstate(over="ignore"):
        number = float(np.float32(value))
    return (
        f"({number.hex()}f)"
        if math.isfinite(number)
        else f"({math.copysign(1, number):.0f}.f / 0.f)"
    )


class Source:
    """The layout of a replica's words, the constant tables, and the text."""

    def __init__(self, model: Model) -> None:
        self.model, self.groups, self.sites = model, model.cells.groups, model.space.size
        self.channels = self.channels_of(model)
        self.width = len(model.compartments) + len(model.events)
        #: A site's words: its groups' counts and tallies, and a spare one.
        self.block = self.groups * self.width + 1
        self.target = max(SLOTS * self.sites, 64)
        self.owned = HEADER["CELLS"] + self.sites * self.block
        self.words = self.owned + self.sites + 4 * self.target

    @staticmethod
    def channels_of(model: Model) -> list[Event | str]:
        """The events, the ageing, and the compartments that hop."""
        hoppers = [name for name in model.compartments if model.mu_name(name)]
        return [*model.events, *model.ageings.values(), *hoppers]

    @property
    def parameters(self) -> list[str]:
        """The names among the rates that the kernel reads."""
        formulas, found = self.model.formulas, set()
        for event in self.model.events:
            tree = formulas.of_counts.get(event.rate)
            found |= {event.rate} if tree is None else names(tree, Kind.PARAMETER)
        return sorted(found)

    def _group_indices(self, merged: list[bool]) -> np.ndarray:
        """Each group's index along each axis, with zero along those that are merged."""
        shape = self.model.groups.shape
        return np.indices(shape).reshape(len(shape), self.groups) * ~np.array(merged, bool)[:, None]

    def tables(self) -> tuple[np.ndarray, dict[str, int]]:
        """The constants in one array, and where each begins."""
        model, axes, shape = self.model, self.model.groups.axes, self.model.groups.shape
        own, row = np.arange(self.groups), model.compartments.index
        strides = np.array([model.groups.stride(axis.name) for axis in axes], int)
        born = strides @ self._group_indices([bool(axis.ageing) for axis in axes])
        ends = np.full((self.groups, max(len(self.channels), 1), 3), self.block - 1)
        for k, channel in enumerate(self.channels):
            if isinstance(channel, str):
                ends[:, k, :2] = (own * self.width + row(channel))[:, None]
                continue
            to = own if channel.source else born
            if channel.along:
                to = np.minimum(own + model.groups.stride(channel.along), self.groups - 1)
            else:
                ends[:, k, 2] = to * self.width + len(model.compartments) + k
            if channel.source:
                ends[:, k, 0] = own * self.width + row(channel.source)
            if channel.target:
                ends[:, k, 1] = to * self.width + row(channel.target)
        # Groups that no contact matrix tells apart are pooled into one class.
        classes = np.zeros(self.groups, int)
        for size, index, axis in zip(shape, self._group_indices([False] * len(axes)), axes):
            classes = classes * size + index if axis.contacts else classes
        hops = model.space.hops
        choice = Choice(hops.indptr, hops.data)
        parts = {
            "ENDS": ends.swapaxes(0, 1),
            "CLASSES": classes,
            "FIRST": hops.indptr,
            "TARGETS": hops.indices,
        }
        parts["THRESHOLDS"] = choice.thresholds.view(np.int32)
        starts = np.cumsum([0, *(part.size for part in parts.values())]).tolist()
        places = dict(zip(parts, starts)) | {"EVEN": int(choice.even), "POOLS": classes.max() + 1}
        return np.concatenate([np.ravel(part) for part in parts.values()]).astype(np.int32), places

    def text(self, sizes: Mapping[str, int], interleaved: bool) -> str:
        """`sizes` gives how many numbers each of a replica's values has, in their order."""
        starts = dict(zip(sizes, np.cumsum([0, *sizes.values()]).tolist()))
        constants = HEADER | self.tables()[1] | {"SITES": self.sites, "GROUPS": self.groups}
        constants |= {
            "CHANNELS": max(len(self.channels), 1),
            "BLOCK": self.block,
            "SPARE": self.block - 1,
        }
        constants |= {
            "FIRST_HOP": len(self.model.events) + len(self.model.ageings) + (not self.channels)
        }
        constants |= {"OWNED": self.owned, "SLOTS": self.owned + self.sites, "BUDGET": BUDGET}
        constants |= {"TARGET": self.target, "CAPACITY": 4 * self.target}
        constants |= {"BEGIN": starts[BEGIN], "END": starts[END], "OPENED": starts.get(OPENED, -1)}
        constants |= {"BAD_INPUT": Failure.INPUT.value, "OVERFLOWED": Failure.OVERFLOW.value}

        def first(count: int) -> str:
            """On a GPU, neighbouring threads read neighbouring words."""
            return "replica" if interleaved else f"(size_t)replica * {count}"

        head = [f"constexpr int {name} = {int(value)};" for name, value in constants.items()]
        head += [
            "#ifdef __CUDA_ARCH__\n#define INLINE\n#else",
            "#define INLINE __attribute__((always_inline))\n#endif",
            f"int* __restrict__ own_words = words.data + {first(self.words)};",
            f"const float* __restrict__ own_values = values.data + {first(sum(sizes.values()))};",
            "const int* __restrict__ constants = tables.data;",
            f"const size_t stride = {'replicas' if interleaved else 1};",
            "#define WORD(k) own_words[(k) * stride]",
            "#define VALUE(k) own_values[(k) * stride]",
            "#define TABLE(k) constants[k]",
        ]
        loop = importlib.resources.files(__package__).joinpath("loop.h").read_text("utf-8")
        rates = _Rates(self, sizes, starts).text()
        return "\n".join([*head, loop.replace("/* RATES */", rates)])


def channel_value(k: int) -> str:
    """The name of the value that holds each individual's rate of ageing or hopping."""
    return f"=channel {k}"


class _Rates:
    """The statements that work out one site's rates."""

    def __init__(self, source: Source, sizes: Mapping[str, int], starts: Mapping[str, int]) -> None:
        self.source, self.model, self.sizes, self.starts = source, source.model, sizes, starts
        self.lines: list[str] = []

    def _value(self, name: str) -> str:
        return f"VALUE({self.starts[name]}{' + site * GROUPS + g' * (self.sizes[name] > 1)})"

    def _count(self, *compartments: str) -> str:
        cell = f"CELLS + site * BLOCK + g * {self.source.width}"
        rows = sorted(map(self.model.compartments.index, compartments))
        return f"({' + '.join(f'(float)WORD({cell} + {row})' for row in rows)})"

    def _formula(self, formula: Formula) -> str:
        """Adds the statements that compute it, and gives the name of the result."""
        if isinstance(formula, Number):
            return _literal(formula.value)
        if isinstance(formula, Name):
            return (self._count if formula.kind is Kind.COUNT else self._value)(formula.name)
        operands = [self._formula(operand) for operand in formula.operands]
        self.lines.append(
            f"float x{len(self.lines)} = {FORMS[formula.operation].format(*operands)};"
        )
        return f"x{len(self.lines) - 1}"

    def _prevalence(self, k: int, event: Event) -> None:
        """The infectious share of each class of groups, as `Groups.force` has it."""
        assert event.contact is not None
        among = self._count(*(event.among or self.model.compartments))
        self.lines += [
            f"float ill{k}[POOLS] = {{}}, among{k}[POOLS] = {{}}, all{k} = 0.f;",
            "for (int g = 0; g < GROUPS; g++) {",
            "    int pool = POOLS > 1 ? TABLE(CLASSES + g) : 0;",
            f"    ill{k}[pool] += {self._count(*event.causes)}, among{k}[pool] += {among}, "
            f"all{k} += {among};",
            "}",
            f"for (int p = 0; p < POOLS; p++) ill{k}[p] = among{k}[p] > 0.f ? ill{k}[p] / "
            f"among{k}[p] : 0.f;",
        ]
        if (gamma := event.contact.gamma) != 1:
            crowding = f"all{k} / VALUE({self.starts[PER_SITE]})"
            factor = f"powf({crowding}, {_literal(1 - gamma)})" if gamma else crowding
            self.lines.append(f"for (int p = 0; p < POOLS; p++) ill{k}[p] *= {factor};")

    def _exposure(self, k: int, event: Event) -> str:
        if isinstance(event, Birth):
            axes = self.model.groups.axes
            shared = math.prod(
                len(a.groups) for a in axes if a.ageing and a.name not in event.by_group
            )
            parents = self._count(*event.causes) if event.causes else self._value(INSIDE)
            return f"({parents} / {_literal(shared)})"
        if not event.contact:
            return "1.f"
        if MIXING not in self.starts:
            return f"ill{k}[0]"
        weight = f"VALUE({self.starts[MIXING]} + TABLE(CLASSES + g) * POOLS + p)"
        self.lines.append(f"float force{k} = 0.f;")
        self.lines.append(f"for (int p = 0; p < POOLS; p++) force{k} += {weight} * ill{k}[p];")
        return f"force{k}"

    def _propensity(self, k: int, channel: Event | str) -> str:
        if isinstance(channel, str) or channel.along:
            people = self._count(channel if isinstance(channel, str) else str(channel.source))
            return f"{self._value(channel_value(k))} * {people}"
        formulas, exposure = self.model.formulas, self._exposure(k, channel)
        at_risk = self._count(channel.source) if channel.source else "1.f"
        tree = formulas.of_counts.get(channel.rate)
        rate = self._value(channel.rate) if tree is None else self._formula(tree)
        if not formulas.is_parameter(channel.rate):
            rate = f"checked({rate}, {at_risk if channel.source else exposure}, {k})"
        return f"{rate} * {exposure} * {at_risk}"

    def text(self) -> str:
        for k, event in enumerate(self.model.events):
            if event.contact:
                self._prevalence(k, event)
        self.lines.append("for (int g = 0; g < GROUPS; g++) { rates[g] = 0.f;")
        for k, channel in enumerate(self.source.channels):
            propensity = self._propensity(k, channel)
            self.lines.append(f"rates[{k} * GROUPS + g] = {propensity};")
        return "\n    ".join([*self.lines, "}"])
