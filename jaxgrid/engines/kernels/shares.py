"""Dividing a launch's replicas among the devices of a user's program.

XLA cannot divide a call of foreign code, and would have every device make all of it.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.interpreters import mlir
from jax.sharding import AbstractMesh, PartitionSpec
from jaxtyping import Array

#: Writes a kernel and calls it. Each operand has a row for every replica, or one for all.
Lowered = Callable[..., Sequence[Array]]


def _axes_of_replicas(context: mlir.LoweringRuleContext) -> tuple[AbstractMesh, tuple[str, ...]]:
    """A mesh of the program's devices, and the axes of it along which to divide the replicas."""
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.empty:
        mesh = context.avals_in[0].sharding.mesh  # type: ignore[attr-defined]
    if not mesh.empty:
        # Within the user's own `shard_map` they are divided already.
        return mesh, () if mesh.manual_axes else mesh.axis_names
    devices = getattr(context.module_context.axis_context, "num_devices", 1)
    return AbstractMesh((devices,), ("replicas",)), ("replicas",)


def _in_shares(
    lowered: Lowered, mesh: AbstractMesh, axes: tuple[str, ...], *operands: Array, **params: object
) -> Sequence[Array]:
    """Each device's share of the rows goes to a launch of its own, if the shares come out even."""
    replicas = len(operands[0])
    shares = math.prod(mesh.shape[axis] for axis in axes)
    if shares == 1 or replicas % shares:
        return lowered(*operands, **params)
    divided = PartitionSpec(axes)
    on_every_device = PartitionSpec()
    has_a_row_each = [len(operand) == replicas for operand in operands]
    specs = tuple(divided if has_rows else on_every_device for has_rows in has_a_row_each)
    with jax.sharding.use_abstract_mesh(mesh):
        if mesh.explicit_axes:
            operands = jax.sharding.reshard(operands, specs)
        return jax.shard_map(
            lambda *own: list(lowered(*own, **params)),
            in_specs=specs,
            out_specs=divided,
            check_vma=False,
        )(*operands)


def by_shares_of_replicas(lowered: Lowered) -> Callable[..., Any]:
    """JAX's rule for lowering a launch, on however many devices the program has."""

    def rule(context: mlir.LoweringRuleContext, *operands: Any, **params: object) -> Any:
        in_shares = functools.partial(_in_shares, lowered, *_axes_of_replicas(context))
        return mlir.lower_fun(in_shares)(context, *operands, **params)

    return rule
