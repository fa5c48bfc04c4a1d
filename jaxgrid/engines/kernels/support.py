"""Whether kernels work where a call will run, and the way back to XLA where they do not.

Each kind of device is tried once in a process. A CPU is tried here, with a draw whose answer is
known. `cli/trial.py` tries a GPU in another process, since a kernel that fails there can spoil
the driver's context for good.
"""

import contextlib
import contextvars
import functools
import os
import subprocess
import traceback
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax

from jaxgrid.core import checks
from jaxgrid.core.processes import command_for, environment_of_a_child
from jaxgrid.engines.kernels import clang, cuda_driver, gpu, nvrtc, source
from jaxgrid.engines.kernels.toolchain import KernelError, cached, digest_of, first_complaint

#: The environment variable that skips a GPU's trial, with the value "off".
TRIAL = "JAXGRID_GPU_TRIAL"
#: How long that trial may take, in seconds.
PATIENCE = 180
#: Threefry-2x32's first word for a key and a counter of zeros, from Random123's known answers.
KNOWN_WORD = 0x6B200159

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
#: Puts a question to each device on which a call will run, and gives their answers.
AskDevices = Callable[[Callable[[jax.Device], Any]], list[Any]]


class Obstacle(NamedTuple):
    """Why kernels do not work on a device."""

    #: Such as "this GPU".
    place: str
    reason: str
    #: Whether nobody could hope for kernels there, so that XLA runs without a warning.
    is_expected: bool = False

    def __str__(self) -> str:
        return f"jaxgrid's kernels do not work on {self.place}: {self.reason}."


def default_device() -> jax.Device:
    """The one that JAX would use for a new array now."""
    chosen = jax.default_device.value
    if isinstance(chosen, str | None):
        return jax.local_devices(backend=chosen)[0]
    return chosen


def _ask_the_default_device(question: Callable[[jax.Device], Result]) -> list[Result]:
    """An `AskDevices` for a call that names no devices."""
    return [question(default_device())]


_ask_devices = contextvars.ContextVar[AskDevices]("ask_devices", default=_ask_the_default_device)
#: What a kernel met in the present call, which is now being made again.
_met = contextvars.ContextVar[Obstacle | None]("met", default=None)
#: Whether an enclosing call will be made again if a kernel fails.
_is_guarded = contextvars.ContextVar("is_guarded", default=False)
#: What stands in the way on each kind of GPU that has been tried.
_verdicts: dict[str, Obstacle | None] = {}
#: The places that have been warned of.
_warned: set[str] = set()


@contextlib.contextmanager
def _setting(variable: contextvars.ContextVar[Result], value: Result) -> Iterator[None]:
    """Within it, a variable has a value."""
    earlier = variable.set(value)
    try:
        yield
    finally:
        variable.reset(earlier)


def running_on(ask_devices: AskDevices) -> contextlib.AbstractContextManager[None]:
    """Within it, backends are chosen for these devices, and not for JAX's default one."""
    return _setting(_ask_devices, ask_devices)


def _is_cpu(device: jax.Device) -> bool:
    """A question for `AskDevices`."""
    return device.platform == "cpu"


def runs_on_an_accelerator() -> bool:
    """Whether any device of the present call is no CPU."""
    return not all(_ask_devices.get()(_is_cpu))


@functools.cache
def _obstacle_on_a_cpu(compiler: tuple[str, ...]) -> Obstacle | None:
    """What keeps a small kernel from giving the known answer, when this compiler makes it."""
    try:
        word = source.probe().call("known_word")
    except KernelError as error:
        return Obstacle("this CPU", str(error), is_expected=not compiler)
    if word != KNOWN_WORD:
        return Obstacle("this CPU", "a trial gave a wrong answer")
    return None


def obstacle_on_a_cpu() -> Obstacle | None:
    """Why kernels do not work on this machine's CPU, or None if they do."""
    return _obstacle_on_a_cpu(clang.command())


def _run_the_trial(device: jax.Device) -> bytes:
    """Run the trial in another process, on the same GPU. Raises `KernelError` if it fails."""
    command = command_for("jaxgrid.cli.trial", str(device.local_hardware_id))
    environment = environment_of_a_child()
    way_out = f"If a second process cannot have this GPU, set {TRIAL}=off"
    try:
        done = subprocess.run(
            command, env=environment, capture_output=True, errors="replace", timeout=PATIENCE
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise KernelError(f"a trial did not end ({type(error).__name__}). {way_out}") from error
    if done.returncode:
        last_line = done.stderr.strip().rpartition("\n")[2]
        said = first_complaint(last_line).rstrip(".")
        raise KernelError(f"a trial ended with code {done.returncode}: {said}. {way_out}")
    return b"passed"


def _obstacle_on_a_gpu(device: jax.Device) -> Obstacle | None:
    """What keeps kernels from one of NVIDIA's GPUs. A trial that passes is noted on disk."""
    try:
        major = gpu.cuda_major_of(device)
        nvrtc.nearest_architecture(gpu.architecture_of(device), major)
        versions = cuda_driver.version(), nvrtc.version(major), jax.__version__
        if os.environ.get(TRIAL) == "off" or cuda_driver.is_exclusive(device.local_hardware_id):
            return None
        digest = digest_of(device.device_kind, versions, source.all_headers())
        cached(digest, functools.partial(_run_the_trial, device))
    except KernelError as error:
        return Obstacle("this GPU", str(error))
    return None


def obstacle_on(device: jax.Device) -> Obstacle | None:
    """Why kernels do not work on a device, or None if they do."""
    if _is_cpu(device):
        return obstacle_on_a_cpu()
    if not gpu.is_nvidia(device):
        reason = "it is neither a CPU nor one of NVIDIA's GPUs"
        return Obstacle(f"this {device.platform.upper()}", reason, is_expected=True)
    if device.device_kind not in _verdicts:
        _verdicts[device.device_kind] = _obstacle_on_a_gpu(device)
    return _verdicts[device.device_kind]


def tools_for(device: jax.Device) -> str:
    """What makes a device's kernels, in words, or why nothing does."""
    obstacle = obstacle_on(device)
    if obstacle is not None:
        return f"no kernels, as {obstacle.reason}"
    if _is_cpu(device):
        vectors = "with" if source.has_wide_vectors() else "without"
        return f"{clang.version_of(clang.command())}, {vectors} 512-bit vectors"
    major, minor = nvrtc.version(gpu.cuda_major_of(device))
    driver = cuda_driver.version()
    return (
        f"compute capability {device.compute_capability}, NVRTC {major}.{minor}, "
        f"a driver for CUDA {driver // 1000}.{driver % 1000 // 10}"
    )


def is_being_exported() -> bool:
    """Whether `jax.export` is tracing. What it writes must run in a process without the kernel."""
    frames = (frame for frame, _ in traceback.walk_stack(None))
    return any(frame.f_globals.get("__name__") == "jax._src.export._export" for frame in frames)


def kernels_work(insists: bool) -> bool:
    """Whether they do on every device of the present call.

    Where they do not and should, warn once, or raise for one who `insists` on them.
    """
    obstacle = _met.get()
    if obstacle is None:
        found = _ask_devices.get()(obstacle_on)
        obstacle = next(filter(None, found), None)
    if obstacle is None:
        return True
    if insists:
        raise ValueError(f'{obstacle} Use backend="xla".')
    if not obstacle.is_expected and obstacle.place not in _warned:
        _warned.add(obstacle.place)
        checks.warn(f'{obstacle} XLA runs instead, more slowly; backend="xla" asks for that.')
    return False


def falls_back_on_xla(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Decorates a public function: if a kernel cannot be compiled or loaded, it begins again.

    A kernel is compiled only when its program is, long after the backend was chosen. The disk may
    have filled since the device's trial. The second time, `kernels_work` says no.
    """

    @functools.wraps(function)
    def guarded(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        if _is_guarded.get():
            return function(*arguments, **keywords)
        with _setting(_is_guarded, True):
            try:
                return function(*arguments, **keywords)
            except KernelError as error:
                place = "this GPU" if runs_on_an_accelerator() else "this CPU"
                obstacle = Obstacle(place, str(error))
            with _setting(_met, obstacle):
                return function(*arguments, **keywords)

    return guarded
