"""Compiling for a GPU that is not there, through JAX's own CUDA plugin and NVRTC.

It needs no driver. With CUDA 12 it needs `pip install jax-cuda12-plugin nvidia-cuda-nvcc-cu12
nvidia-cuda-nvrtc-cu12`, the first at JAX's own version, and `JAX_PLATFORMS=cpu`.
"""

import contextlib
import functools
import importlib.util
import types
from unittest import mock

import jax

from jaxgrid.engines.kernels import gpu
from jaxgrid.run import job, one_launch, stretches

# The fields of XLA's GpuTargetConfigProto, from NVIDIA's data sheets.
IN_COMMON = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "shared_memory_per_block": 48 * 1024,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
}
FIELDS = (
    "threads_per_core_limit",
    "shared_memory_per_core",
    "shared_memory_per_block_optin",
    "core_count",
    "fpus_per_core",
    "clock_rate_ghz",
    "memory_bandwidth",
    "l2_cache_size",
    "device_memory_size",
)
KB, MB, GB = 2**10, 2**20, 10**9
GPUS = {
    75: ("Tesla T4", (1024, 64 * KB, 64 * KB, 40, 64, 1.59, 320 * GB, 4 * MB, 16 * GB)),
    80: (
        "NVIDIA A100-SXM4-80GB",
        (2048, 164 * KB, 163 * KB, 108, 64, 1.41, 2039 * GB, 40 * MB, 85 * GB),
    ),
    90: (
        "NVIDIA H100 80GB HBM3",
        (2048, 228 * KB, 227 * KB, 132, 128, 1.98, 3352 * GB, 50 * MB, 85 * GB),
    ),
}


def cuda_major():
    """That of the plugin which is installed, or None if there is none."""
    found = (major for major in (13, 12) if importlib.util.find_spec(f"jax_cuda{major}_plugin"))
    return next(found, None)


@functools.cache
def described(architecture):
    """A device that XLA can compile for, and that runs nothing."""
    from jax.experimental import topologies

    name, values = GPUS[architecture]
    major, minor = divmod(architecture, 10)
    fields = IN_COMMON | dict(zip(FIELDS, values))
    fields["cuda_compute_capability"] = f"{{ major: {major} minor: {minor} }}"
    for version in ("driver_version", "runtime_version", "compile_time_toolkit_version"):
        fields[version] = '"13.0.0"' if cuda_major() == 13 else '"12.9.0"'
    listed = " ".join(f"{field}: {value}" for field, value in fields.items())
    target = f'gpu_device_info {{ {listed} }} platform_name: "CUDA" '
    target += f'device_description_str: "{name}" dnn_version_info {{ major: 9 }}'
    topology = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1")
    return topology.devices[0]


def placed(arguments, architecture):
    """The shapes of some arguments, as they would lie on such a device."""
    sharding = jax.sharding.SingleDeviceSharding(described(architecture))

    def shape_of(array):
        kind = jax.typeof(array)
        return jax.ShapeDtypeStruct(
            kind.shape, kind.dtype, sharding=sharding, weak_type=kind.weak_type
        )

    return jax.tree.map(shape_of, arguments)


def lowered_with_its_kernels(traced):
    """A traced function as it is lowered for a GPU, and the source of each kernel in it."""
    with mock.patch.object(gpu, "target_of", wraps=gpu.target_of) as target_of:
        lowered = traced.lower(lowering_platforms=("cuda",))
    return lowered, [call.args[0] for call in target_of.call_args_list]


class _Taken(Exception):
    """Holds the arguments of a call that was not made."""


def arguments_of(module, name, run):
    """Those with which `run` first calls a module's function. The run ends there."""

    def take(*arguments):
        raise _Taken(*arguments)

    with mock.patch.object(module, name, take):
        try:
            run()
        except _Taken as taken:
            return taken.args
    raise AssertionError(f"{name} was never called.")


@contextlib.contextmanager
def with_the_batches_of(architecture):
    """`simulate` cuts its work as it does for such a GPU, and runs it on the CPU."""
    _, values = GPUS[architecture]
    # JAX takes three quarters of a GPU's memory.
    limit = {"bytes_limit": int(0.75 * dict(zip(FIELDS, values))["device_memory_size"])}
    device = types.SimpleNamespace(memory_stats=lambda: limit)
    room = job.Job.room
    with contextlib.ExitStack() as patches:
        for module in (job, one_launch, stretches):
            patches.enter_context(mock.patch.object(module, "is_accelerator", lambda _: True))
        patches.enter_context(mock.patch.object(job.Job, "room", lambda x, _: room(x, device)))
        yield


def first_stretch(simulate, architecture):
    """The first program of a call of `simulate` as it is lowered for a GPU, and its `Strides`."""
    with with_the_batches_of(architecture):
        batch, keep, strides, *rest = arguments_of(stretches, "_stretch", simulate)
    batch, keep, rest = placed((batch, keep, rest), architecture)
    return stretches._stretch.lower(batch, keep, strides, *rest), strides
