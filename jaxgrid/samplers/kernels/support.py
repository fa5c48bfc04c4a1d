"""Whether kernels work on a device. Each kind of device is tried once in a process.

A CPU is tried here, with a few draws whose answers are known. A card is tried in another process,
since a kernel that fails there can spoil the driver's context for good.
"""

import ctypes
import functools
import os
import subprocess
import sys
import traceback
from collections.abc import Sequence

import jax

from jaxgrid.core import checks
from jaxgrid.samplers.kernels import cards, toolchain
from jaxgrid.samplers.kernels.source import Team, launcher_text, prelude

MISSING = 'backend="warp" needs Warp; install jaxgrid with its extra [kernels].'
#: How long the trial on a card may take, in seconds.
PATIENCE = 180

# Threefry-2x32's answer for a key and a counter of zeros, from Random123's table of known answers.
_KNOWN_WORD = 0x6B200159
_ON_A_CPU = """
extern "C" void known_answers(unsigned* found) {
    *found = derive({found[1], found[1]}, found[1], found[1]).first;
}
"""
# Recoveries alone are binomial: of 100 people at each site, 1 - 1/e recover in a unit of time.
_ON_A_CARD = """
import sys, jax, numpy, jaxgrid as jg
from jaxgrid.samplers.kernels import support
support.trust_every_card()
card = [device for device in jax.local_devices() if device.device_kind == sys.argv[1]][0]
for space, method in (
    (jg.Grid((8, 8)), jg.TauLeap(backend="warp")),
    (jg.Grid((8, 8)), jg.Exact(backend="warp")),
    (jg.WellMixed(), jg.Exact(backend="warp")),
):
    model, start = jg.sir(space, 0.0, 1.0, 0.01), jg.Counts({"I": 100})
    options = {"replicas": 256, "seed": 0, "method": method, "devices": [card]}
    totals = jg.simulate(model, start, [1.0], **options).totals
    people, share = 100 * space.size, 1 - numpy.exp(-1)
    spread = (people * share * (1 - share)) ** 0.5
    assert (totals["I"] + totals["R"] == people).all(), "people were lost"
    assert abs(totals["R"].mean() - people * share) < 6 * spread / 16, "a mean is wrong"
    assert 0.7 < totals["R"].std() / spread < 1.3, "a spread is wrong"
"""

#: For each kind of card that has been tried, why kernels do not work on it, or None if they do.
_verdicts: dict[str, str | None] = {}
_warned: set[str] = set()


def trust_every_card() -> None:
    """For the process in which a card is tried."""
    _verdicts.update(dict.fromkeys(device.device_kind for device in jax.local_devices()))


@functools.cache
def _trouble_on_a_cpu() -> str | None:
    """Why a small kernel fails here, or None if it gives the known answer."""
    words = (ctypes.c_uint * 2)()
    try:
        text = "\n".join([launcher_text(), "namespace {", prelude(Team()), _ON_A_CPU, "}"])
        toolchain.library_of(text).call("known_answers", ctypes.addressof(words))
    except (toolchain.KernelError, OSError) as error:
        return str(error)
    return None if words[0] == _KNOWN_WORD else "a trial gave a wrong answer"


def _trouble_on_a_card(device: jax.Device) -> str | None:
    """Why a trial in another process fails on a card, or None. A pass is cached."""
    if cards.architecture_of(device) < cards.OLDEST_CARD:
        return "its compute capability is under 7.5"

    def tried() -> bytes:
        # This process holds most of the card's memory already.
        environment = os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
        command = [sys.executable, "-c", _ON_A_CARD, device.device_kind]
        done = subprocess.run(command, env=environment, capture_output=True, timeout=PATIENCE)
        if done.returncode:
            said = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
            raise toolchain.KernelError(f"a trial ended with code {done.returncode}: {said[:200]}")
        return b"passed"

    try:
        if cards.has_card():
            cards.architecture_of_all()
        setting = device.device_kind, cards.driver_version(), jax.__version__, _ON_A_CARD
        toolchain.cached(toolchain.digest_of(*setting, launcher_text(), prelude(Team())), tried)
    except (toolchain.KernelError, OSError, subprocess.TimeoutExpired) as error:
        return str(error) if isinstance(error, toolchain.KernelError) else type(error).__name__
    return None


def _is_cuda(device: jax.Device) -> bool:
    """Whether it is NVIDIA's. JAX calls other makers' cards "gpu" too."""
    return "cuda" in device.client.platform_version.lower()


def trouble_on(device: jax.Device) -> str | None:
    """Why kernels do not work on a device, or None if they do."""
    if not toolchain.is_installed():
        return "Warp is not installed"
    if device.platform != "cpu" and not _is_cuda(device):
        return "it is neither a CPU nor an NVIDIA card"
    if (trouble := _trouble_on_a_cpu()) or device.platform == "cpu":
        return trouble
    kind = getattr(device, "device_kind", device.platform)
    if kind not in _verdicts:
        _verdicts[kind] = _trouble_on_a_card(device)
    return _verdicts[kind]


def default_device() -> jax.Device:
    """The one that JAX would use for a new array now."""
    chosen = jax.default_device.value
    return jax.devices(chosen)[0] if isinstance(chosen, str | None) else chosen


def is_being_exported() -> bool:
    """Whether `jax.export` is tracing. What it writes must run in a process without the kernel."""
    frames = (frame for frame, _ in traceback.walk_stack(None))
    return any(frame.f_globals.get("__name__") == "jax._src.export._export" for frame in frames)


def kernels_work(devices: Sequence[jax.Device], insists: bool) -> bool:
    """Where they do not and should, warn once, or raise for one who `insists` on them."""
    for device in devices:
        trouble = trouble_on(device)
        if trouble is None:
            continue
        message = f"jaxgrid's kernels do not work on this {device.platform.upper()}: {trouble}."
        if insists:
            raise ValueError(f'{message} Use backend="xla".')
        is_expected = not toolchain.is_installed() or not (
            device.platform == "cpu" or _is_cuda(device)
        )
        if not is_expected and message not in _warned:
            _warned.add(message)
            checks.warn(f'{message} XLA runs instead, more slowly; backend="xla" asks for that.')
        return False
    return True
