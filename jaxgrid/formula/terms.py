"""Values that remember how they were worked out, so that the work can be written as C++.

A `Term` stands for one number, or for one in each cell. It has Python's operators, and this module
has the few functions of NumPy that rates are written with. So the code that gives JAX a force of
infection, a bound or a step's length gives a kernel the same, when it is handed terms.
"""

import dataclasses
import functools
import numbers
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from types import ModuleType
from typing import TypeAlias

import numpy as np

from jaxgrid.core.arrays import Numbers
from jaxgrid.formula.tree import COMPARISONS

#: The operations whose result is true or false.
TESTS = (*COMPARISONS, "&", "|", "~")
#: The operations that read other cells: one number from all, or for each cell a sum of some.
REDUCTIONS = ("total", "greatest")
OVER_CELLS = (*REDUCTIONS, "spread")
#: These have no finite derivative somewhere.
STEEP = {"*", "/", "**", "%", "exp", "expm1", "log", "log1p", "sqrt", "sin", "cos", "tanh"}


def _operator(operation: str, reflected: bool = False) -> Callable[["Term", "Operand"], "Term"]:
    """A method of `Term` for a binary operator. `reflected` swaps its operands."""

    def operate(self: "Term", other: "Operand") -> "Term":
        return _made(operation, other, self) if reflected else _made(operation, self, other)

    return operate


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Term:
    """One operation on other terms. A "number" and a "read" have none."""

    operation: str
    operands: tuple["Term", ...] = ()
    #: Whether it may differ between cells.
    varies: bool = False
    #: A number's value.
    value: float = 0.0
    #: Gives the C++ of a read or of a spread. It is called only if the term is used.
    code: Callable[[], str] = str

    # NumPy's numbers then leave an operator to the term.
    __array_ufunc__ = None

    @property
    def functions(self) -> ModuleType:
        """What `checks.namespace` gives for terms, in place of NumPy."""
        return sys.modules[__name__]

    @property
    def is_test(self) -> bool:
        """Whether it is true or false, and no number."""
        return self.operation in TESTS

    __add__ = _operator("+")
    __radd__ = _operator("+", reflected=True)
    __sub__ = _operator("-")
    __rsub__ = _operator("-", reflected=True)
    __mul__ = _operator("*")
    __rmul__ = _operator("*", reflected=True)
    __truediv__ = _operator("/")
    __rtruediv__ = _operator("/", reflected=True)
    __and__ = _operator("&")
    __rand__ = _operator("&", reflected=True)
    __or__ = _operator("|")
    __ror__ = _operator("|", reflected=True)
    __lt__ = _operator("<")
    __le__ = _operator("<=")
    __gt__ = _operator(">")
    __ge__ = _operator(">=")
    __eq__, __ne__ = _operator("=="), _operator("!=")  # type: ignore[assignment]

    def __pow__(self, exponent: "Operand") -> "Term":
        is_square = isinstance(exponent, int) and exponent == 2
        return self * self if is_square else _made("**", self, exponent)

    def __neg__(self) -> "Term":
        return _made("negative", self)

    def __abs__(self) -> "Term":
        return _made("abs", self)

    def __invert__(self) -> "Term":
        return _made("~", self)

    def __bool__(self) -> bool:
        raise TypeError("A term has no value until its kernel runs.")

    def _reduced(self, operation: str) -> "Term":
        """A sum or a maximum over the cells. One value for all of them is left as it is."""
        return Term(operation, (asarray(self),)) if self.varies else asarray(self)

    def sum(self) -> "Term":
        """Over the cells."""
        return self._reduced("total")

    def max(self) -> "Term":
        """Over the cells."""
        return self._reduced("greatest")

    def any(self) -> "Term":
        """Over the cells."""
        return self.max() > 0

    def spread(self, call: Callable[[], str]) -> "Term":
        """A linear map of its values in the cells. `call` gives the C++, with `{}` for buffers."""
        return Term("spread", (asarray(self),), varies=True, code=call)


Operand = Term | float | np.ndarray
#: What the code of a rate works on: arrays for JAX, and terms for a kernel.
ArrayOrTerm: TypeAlias = Term | Numbers


def read(code: Callable[[], str] | str, varies: bool = False) -> Term:
    """What a C++ expression gives. It may name the `cell`."""
    return Term("read", varies=varies, code=code if callable(code) else lambda: code)


def asarray(x: Operand, dtype: object = float) -> Term:
    """As a term that is a number: a test becomes 1 or 0."""
    if isinstance(x, Term):
        return where(x, 1.0, 0.0) if x.is_test else x
    if not isinstance(x, numbers.Real | np.ndarray | np.bool_) or np.ndim(x):
        raise TypeError(f"A term cannot be made of {x!r}.")
    return Term("number", value=float(x))


def _as_test(x: Operand) -> Term:
    """A condition. A number holds where it is not zero."""
    return x if isinstance(x, Term) and x.is_test else asarray(x) != 0


def _made(operation: str, *given: Operand) -> Term:
    """The term of an operation, with each operand as the test or the number that it must be."""
    tests = {"&": 2, "|": 2, "~": 1, "where": 1}.get(operation, 0)
    operands = (*map(_as_test, given[:tests]), *map(asarray, given[tests:]))
    return Term(operation, operands, varies=any(operand.varies for operand in operands))


def _function(operation: str) -> Callable[..., Term]:
    """A function that makes the term of an operation."""
    return functools.partial(_made, operation)


# By their names in NumPy.
add, subtract, multiply, divide, power, mod = map(_function, ("+", "-", "*", "/", "**", "%"))
less, less_equal, greater, greater_equal, equal, not_equal = map(_function, COMPARISONS)
exp, expm1, log, log1p, sqrt = map(_function, ("exp", "expm1", "log", "log1p", "sqrt"))
sin, cos, tanh, floor, absolute = map(_function, ("sin", "cos", "tanh", "floor", "abs"))
minimum, maximum, negative = map(_function, ("min", "max", "negative"))
where = _function("where")
logical_not = _function("~")


def ceil(x: Operand) -> Term:
    """As in NumPy."""
    return -floor(-asarray(x))


def isnan(x: Operand) -> Term:
    """As in NumPy."""
    return not_equal(x, x)


def isfinite(x: Operand) -> Term:
    """As in NumPy."""
    return absolute(x) < np.inf


def full_like(x: Term, value: float) -> Term:
    """As in NumPy."""
    return Term("number", varies=x.varies, value=float(value))


def broadcast_to(x: Operand, cells: int) -> Term:
    """The same in each of so many cells, so that a sum counts it that often."""
    x = asarray(x)
    return x if x.varies or cells == 1 else Term("same", (x,), varies=True)


def in_order(roots: Sequence[Term], is_leaf: Callable[[Term], bool]) -> Iterator[Term]:
    """Every term that some roots need, once, and after its operands."""
    seen: set[int] = set()
    waiting = [(root, False) for root in reversed(roots)]
    while waiting:
        term, is_ready = waiting.pop()
        if is_ready:
            yield term
        elif id(term) not in seen:
            seen.add(id(term))
            waiting.append((term, True))
            operands = () if is_leaf(term) else term.operands
            waiting.extend((operand, False) for operand in reversed(operands))


#: For each operation, its derivative in each operand, from its result and its operands.
SLOPES: dict[str, Callable[..., tuple[Operand, ...]]] = {
    "same": lambda y, a: (1.0,),
    "+": lambda y, a, b: (1.0, 1.0),
    "-": lambda y, a, b: (1.0, -1.0),
    "negative": lambda y, a: (-1.0,),
    "*": lambda y, a, b: (b, a),
    "/": lambda y, a, b: (1 / b, -y / b),
    "**": lambda y, a, b: (b * a ** (b - 1), y * log(a)),
    "%": lambda y, a, b: (1.0, -floor(a / b)),
    "exp": lambda y, a: (y,),
    "expm1": lambda y, a: (y + 1,),
    "log": lambda y, a: (1 / a,),
    "log1p": lambda y, a: (1 / (1 + a),),
    "sqrt": lambda y, a: (0.5 / y,),
    "sin": lambda y, a: (cos(a),),
    "cos": lambda y, a: (-sin(a),),
    "tanh": lambda y, a: (1 - y * y,),
    "abs": lambda y, a: (where(a < 0, -1.0, 1.0),),
    "min": lambda y, a, b: (where(a == b, 0.5, a < b), where(a == b, 0.5, b < a)),
    "max": lambda y, a, b: (where(a == b, 0.5, a > b), where(a == b, 0.5, b > a)),
}


def _change_in(term: Term, changes: Sequence[Term | None]) -> Term | None:
    """By the chain rule, from the change in each operand. None stands for no change."""
    if all(change is None for change in changes) or term.operation in (*TESTS, "floor"):
        return None
    if term.operation == "where":
        return where(term.operands[0], *(0.0 if x is None else x for x in changes[1:]))
    if term.operation in ("total", "spread"):
        return dataclasses.replace(term, operands=tuple(x for x in changes if x is not None))
    parts = []
    for slope, change in zip(SLOPES[term.operation](term, *term.operands), changes):
        if term.operation in STEEP:  # as in `evaluate.py`
            slope = where(isfinite(slope), slope, 0.0)
        if change is not None:
            parts.append(slope * change)
    return functools.reduce(add, parts)


def jvp(
    function: Callable[[Mapping[str, Term]], Term],
    points: tuple[Mapping[str, Term]],
    nudges: tuple[Mapping[str, Term]],
) -> tuple[Term, Term]:
    """A function's value and its derivative along a nudge of some named terms, as in JAX."""
    (point,) = points
    (nudge,) = nudges
    value = function(point)
    changes: dict[int, Term | None] = {id(point[name]): nudge[name] for name in point}
    for term in in_order([value], is_leaf=lambda term: False):
        if id(term) not in changes:
            changes[id(term)] = _change_in(term, [changes[id(x)] for x in term.operands])
    change = changes[id(value)]
    return value, asarray(0.0) if change is None else change
