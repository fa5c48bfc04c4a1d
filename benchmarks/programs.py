"""Counting the kernels, the bytes and the loops in the text of a program that XLA has compiled."""

import math
import re
import types
from typing import NamedTuple

NO_KERNEL = "parameter constant tuple get-tuple-element bitcast opt-barrier while conditional call"
INSTRUCTION = re.compile(r" +(ROOT )?%(\S+) = (.+?) ([a-z][a-z-]*)\((.*?)\)(,.*)?")


class Instruction(NamedTuple):
    name: str
    size: int
    kind: str
    operands: list
    details: str
    is_root: bool

    def calls(self, role):
        return re.search(rf"{role}=%([^\s,]+)", self.details)[1]


def _bytes(shape):
    arrays = re.findall(r"(?:pred|[a-z]+(\d+))\[([\d,]*)\]", shape)
    return sum(
        int(bits or 8) // 8 * math.prod(map(int, re.findall(r"\d+", dims))) for bits, dims in arrays
    )


class Program:
    def __init__(self, text):
        self.parts = {}
        for block in re.finditer(r"(?ms)^(ENTRY )?%(\S+) \(.*?\{\n(.*?)^\}", text):
            found = filter(None, map(INSTRUCTION.fullmatch, block[3].splitlines()))
            self.parts["entry" if block[1] else block[2]] = {
                m[2]: Instruction(
                    m[2],
                    _bytes(m[3]),
                    m[4],
                    re.findall(r"%([^\s,]+)", m[5]),
                    m[6] or "",
                    bool(m[1]),
                )
                for m in found
            }

    def _read(self, inner, value):
        """Of an array that is only indexed, the entries; of one that is updated in place, none."""
        total = 0
        for user in (x for x in inner.values() if value.name in x.operands):
            is_first = user.operands[0] == value.name
            if user.kind == "bitcast":
                total += self._read(inner, user)
            elif is_first and user.kind in ("slice", "dynamic-slice", "gather"):
                total += user.size
            elif not (is_first and user.kind in ("scatter", "dynamic-update-slice")):
                return value.size
        return min(total, value.size)

    def _written(self, inner, value):
        if value.kind in ("tuple", "bitcast"):
            return sum(self._written(inner, inner[name]) for name in value.operands)
        if value.kind == "scatter":
            return 2 * inner[value.operands[2]].size
        return inner[value.operands[1]].size if value.kind == "dynamic-update-slice" else value.size

    def traffic(self, part, kernel):
        if kernel.kind != "fusion":
            return kernel.size + sum(part[name].size for name in kernel.operands)
        inner = self.parts[kernel.calls("calls")]
        read = sum(self._read(inner, x) for x in inner.values() if x.kind == "parameter")
        return read + sum(self._written(inner, x) for x in inner.values() if x.is_root)

    def loop(self, names, trips=None):
        """One pass of a loop: its own kernels and bytes, its branches, and the loops inside it.

        `foreign_bytes` are those of its bytes that jaxgrid's own kernel reads and writes.
        """
        found = types.SimpleNamespace(trips=trips, kernels=0, bytes=0, branches=0, inner=[])
        found.foreign_bytes = 0
        while names:
            part = self.parts[names.pop()]
            for x in part.values():
                if x.kind not in NO_KERNEL.split():
                    found.kernels += 1
                    found.bytes += self.traffic(part, x)
                    if "jaxgrid_" in x.details:
                        found.foreign_bytes += self.traffic(part, x)
                elif x.kind == "call":
                    names.append(x.calls("to_apply"))
                elif x.kind == "while":
                    known = re.search(r'known_trip_count":{"n":"(\d+)', x.details)
                    own = [x.calls("body"), *[x.calls("condition")] * (not known)]
                    found.inner.append(self.loop(own, known and int(known[1])))
                found.branches += x.kind == "conditional"
        return found
