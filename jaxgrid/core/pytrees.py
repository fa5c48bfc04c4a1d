"""The two base classes of jaxgrid's pytrees.

Equinox builds a module each time that one of its methods is looked up, and checks every field that
is set. A small solve would spend nine tenths of its time on that.
"""

import dataclasses
import functools
import threading
from collections.abc import Callable, Iterable
from typing import Any, TypeVar, dataclass_transform

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

Answer = TypeVar("Answer")
Tree = TypeVar("Tree")

#: `once_for_each_kind` remembers so many answers.
KINDS_REMEMBERED = 32


class Module(eqx.Module):
    """An Equinox module whose methods are Python's own, and so no pytrees."""

    __getattribute__ = object.__getattribute__


def _register(kind: Any) -> None:
    """Make a dataclass a pytree.

    `jax.tree_util.register_dataclass` would let two classes with like fields share a program.
    """
    fields = dataclasses.fields(kind)
    static = [field.name for field in fields if field.metadata.get("static")]
    leafy = [field.name for field in fields if field.name not in static]

    def flatten(structure: object) -> tuple[list[Any], tuple[Any, ...]]:
        own = vars(structure)
        children = [own[name] for name in leafy]
        held = [own[name] for name in static]
        return children, tuple(held)

    def unflatten(held: tuple[Any, ...], children: Iterable[Any]) -> object:
        structure = object.__new__(kind)
        vars(structure).update(zip(static, held))
        vars(structure).update(zip(leafy, children))
        return structure

    jax.tree_util.register_pytree_node(kind, flatten, unflatten)


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field, eqx.field))
class Structure:
    """A frozen dataclass that is a pytree, and has no constructor of its own.

    As in a module, a field that is `eqx.field(static=True)` is no leaf.
    """

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        dataclasses.dataclass(cls, frozen=True, eq=False, repr=False)  # type: ignore[call-overload]
        _register(cls)

    def __eq__(self, other: object) -> bool:
        return eqx.tree_equal(self, other)  # type: ignore[return-value]

    def __hash__(self) -> int:
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        return hash(tuple(getattr(self, field.name) for field in fields))

    def __repr__(self) -> str:
        return eqx.tree_pformat(self)


def kind_of(tree: PyTree) -> tuple[object, ...]:
    """A pytree's structure, with all that is static in it, and the shapes of its leaves."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, *map(np.shape, leaves)


def once_for_each_kind(question: Callable[[Tree], Answer]) -> Callable[[Tree], Answer]:
    """Decorates a function of a pytree that depends on its kind alone, and not on its values."""
    answers: dict[tuple[object, ...], Answer] = {}
    lock = threading.Lock()

    @functools.wraps(question)
    def remembering(tree: Tree) -> Answer:
        kind = kind_of(tree)
        with lock:
            answer = answers.pop(kind) if kind in answers else question(tree)
            answers[kind] = answer
            if len(answers) > KINDS_REMEMBERED:
                del answers[next(iter(answers))]
        return answer

    return remembering
