"""Text to tree. Python's own parser reads the syntax, and nothing is ever run."""

import ast
import difflib
import functools
import keyword
import re
import warnings
from collections.abc import Iterable, Mapping
from typing import NoReturn

import numpy as np

from jaxgrid.core.names import is_usable
from jaxgrid.formula.tree import FUNCTIONS, Call, Expression, Name, Number

MOST_CHARACTERS = 4096
MOST_DEPTH = 100

OPERATORS: dict[type, str] = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.Pow: "**",
    ast.Mod: "%",
    ast.MatMult: "@",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.Eq: "==",
    ast.NotEq: "!=",
    ast.And: "and",
    ast.Or: "or",
    ast.Not: "not",
    ast.USub: "negative",
}
#: What to write in place of Python that a formula does not take.
ADVICE: dict[type, str] = {
    ast.Attribute: "a formula has no attributes; write exp(x), not np.exp(x)",
    ast.BitXor: "write ** for a power",
    ast.BitAnd: "write 'and' for &",
    ast.BitOr: "write 'or' for |",
    ast.Invert: "write 'not' for ~",
    ast.FloorDiv: "write floor(a / b) for a // b",
    ast.IfExp: "write where(condition, a, b) for 'a if condition else b'",
    ast.Subscript: "a formula has no indices; a name means its value at this site",
    ast.Tuple: "a comma belongs between a function's operands; write decimals with a point",
}


#: Such as 2020-10-15, 15/10/2020 or 10-15-2020, which Python would take for arithmetic.
DATE = re.compile(
    r"""(?<![\w.])
    (?: [12]\d{3} ([-/]) [01]?\d \1 [0-3]?\d
      | [0-3]?\d ([-/]) [0-3]?\d \2 (?:19|20)\d\d
    )(?![\d.])""",
    re.VERBOSE,
)
NO_DATES = (
    "{} looks like a date, and a formula's t is the number of days since t0. Write that number, or "
    "give the date to a jg.Schedule and name that here. If it is arithmetic, put spaces in it."
)


def nearest(name: str, known: Iterable[str]) -> str:
    """A sentence that suggests the known name most like this one."""
    choices = sorted(filter(is_usable, known))
    by_case = [choice for choice in choices if choice.casefold() == name.casefold()]
    near = by_case or difflib.get_close_matches(name, choices, n=1, cutoff=0.5)
    if near:
        return f"Did you mean {near[0]!r}?"
    more = ", ..." if len(choices) > 30 else ""
    return f"The known ones are {', '.join(choices[:30])}{more}."


def refuse(what: str, source: str, place: int, problem: str) -> NoReturn:
    """Raise for a slip in a formula, and point at it."""
    first = max(place - 50, 0)
    shown = re.sub(r"\s", " ", source[first : place + 50]).encode(errors="replace").decode()
    raise ValueError(
        f"{what}, at character {place + 1}: {problem}\n    {shown}\n    {' ' * (place - first)}^"
    )


class _Reader:
    """Turns Python's tree into ours, and refuses all that a formula may not hold."""

    def __init__(self, what: str, source: str, functions: Mapping[str, int]) -> None:
        self.what = what
        self.source = source
        self.functions = functions
        spaced = re.sub(r"\s", " ", source)
        self.indent = len(spaced) - len(spaced.lstrip())
        self.line = spaced.strip()

    def place(self, offset: int) -> int:
        """Python counts bytes, and people count characters."""
        return self.indent + len(self.line.encode()[:offset].decode())

    def fail(self, place: int, problem: str) -> NoReturn:
        """Raise, pointing at a place in the text."""
        refuse(self.what, self.source, place, problem)

    def syntax(self) -> ast.expr:
        """Python's tree of the text, of which nothing is run."""
        if date := DATE.search(self.source):
            self.fail(date.start(), NO_DATES.format(date[0]))
        if stray := re.search(r"[#\\'\"\x00\ud800-\udfff]", self.source):
            self.fail(stray.start(), f"{stray[0]!r} cannot be part of a formula.")
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return ast.parse(self.line, mode="eval").body
        except SyntaxError as error:
            if "nested" in error.msg:
                self.too_deep(0)
            offset = error.offset - 1 if error.offset else len(self.line)
            problem = f"{error.msg.partition('. Perhaps')[0].rstrip('.')}."
            for word in re.findall(r"\w+", self.line):
                if keyword.iskeyword(word) and word not in ("and", "or", "not", "if", "else"):
                    problem += f" Python keeps the word {word!r}; give that name a trailing _."
                    break
            self.fail(self.indent + max(offset, 0), problem)
        except (RecursionError, MemoryError):
            self.too_deep(0)

    def too_deep(self, place: int) -> NoReturn:
        """Raise for a formula that is nested too deeply."""
        self.fail(place, f"the formula is nested past the limit of {MOST_DEPTH} levels deep.")

    def spelling(self, node: ast.expr) -> str:
        """As the user wrote it. Python would turn some letters into look-alikes."""
        return self.line.encode()[node.col_offset : node.end_col_offset].decode()

    def operator(self, operator: ast.AST, place: int) -> str:
        """Our name for one of Python's operators, or an error with advice."""
        if type(operator) not in OPERATORS:
            self.fail(place, ADVICE.get(type(operator), "a formula has no such operator") + ".")
        return OPERATORS[type(operator)]

    def read(self, node: ast.expr, depth: int) -> Expression:
        """One node of Python's tree as a formula. Anything that a formula lacks is refused."""
        place = self.place(node.col_offset)
        if depth > MOST_DEPTH:
            self.too_deep(place)

        def operands(parts: list[ast.expr]) -> list[Expression]:
            # A chain of n operands becomes n - 1 levels.
            return [self.read(part, depth + max(len(parts) - 1, 1)) for part in parts]

        def chained(operation: str, parts: Iterable[Expression]) -> Expression:
            return functools.reduce(lambda a, b: Call(operation, (a, b), place), parts)

        match node:
            case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
                if value > float(np.finfo(np.float32).max):
                    self.fail(place, "this number is too large.")
                return Number(float(value))
            case ast.Name():
                return Name(self.spelling(node), place=place)
            case ast.UnaryOp(op=ast.UAdd()):
                return self.read(node.operand, depth + 1)
            case ast.UnaryOp():
                return Call(self.operator(node.op, place), (*operands([node.operand]),), place)
            case ast.BinOp():
                sign = self.operator(node.op, self.place(node.left.end_col_offset or 0))
                return chained(sign, operands([node.left, node.right]))
            case ast.BoolOp():
                return chained(self.operator(node.op, place), operands(node.values))
            case ast.Compare():
                sides = operands([node.left, *node.comparators])
                signs = [self.operator(sign, place) for sign in node.ops]
                pairs = zip(signs, sides, sides[1:])
                return chained("and", (Call(sign, (a, b), place) for sign, a, b in pairs))
            case ast.Call(func=ast.Name()):
                name = self.function(node, place)
                count = len(node.args)
                if name in ("min", "max") and count >= 2:
                    return chained(name, operands(node.args))
                if count != self.functions[name]:
                    self.fail(place, f"{name} takes {self.functions[name]} operands, not {count}.")
                return Call(name, tuple(self.read(x, depth + 1) for x in node.args), place)
            case ast.Call():
                self.read(node.func, depth + 1)
                self.fail(place, "only a function's name can be called. Is a * missing?")
        advice = ADVICE.get(type(node), "a formula holds numbers, names, operators and functions")
        self.fail(place, f"{self.spelling(node)[:40]!r} is not allowed: {advice}.")

    def function(self, node: ast.Call, place: int) -> str:
        """The name of a call's function, checked."""
        name = self.spelling(node.func)
        if name not in self.functions:
            self.fail(place, f"{name!r} is not a function. {nearest(name, self.functions)}")
        if node.keywords:
            self.fail(place, f"{name} takes its operands by position, without names.")
        return name


def parse(
    source: str, what: str = "The formula", functions: Mapping[str, int] = FUNCTIONS
) -> Expression:
    """The tree of a formula, with its names unresolved. Any slip is a `ValueError`.

    `what` names it in messages, and `functions` gives the operands of each function it may call.

    Examples
    --------
    >>> from jaxgrid.formula.tree import text
    >>> text(parse("beta*(1+(a*cos(t)))"))
    'beta * (1 + a * cos(t))'
    """
    if len(source) > MOST_CHARACTERS:
        raise ValueError(
            f"{what} is too long: {len(source):,} characters, past the limit of "
            f"{MOST_CHARACTERS:,}. Name its parts in define=, or put numbers in a Series."
        )
    if not source.strip():
        raise ValueError(f"{what} is empty; write a parameter's name or a formula.")
    reader = _Reader(what, source, functions)
    return reader.read(reader.syntax(), 1)
