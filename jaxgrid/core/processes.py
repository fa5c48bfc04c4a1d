"""Starting one of jaxgrid's own modules as a process, and refusing a process that was forked."""

import os
import pathlib
import sys

#: The processes that have run a model: none yet, this one, or the one that this was forked from.
_has_run: set[int] = set()


def refuse_if_forked() -> None:
    """A fork copies none of JAX's threads, so a child that waited for them would wait for ever."""
    if _has_run - {os.getpid()}:
        raise RuntimeError(
            "This process was forked from one that had already run a model, and JAX cannot go on "
            'in it. Start the workers with multiprocessing.get_context("spawn"). For ensembles, '
            "simulate already uses every core."
        )
    _has_run.add(os.getpid())


def command_for(module: str, *arguments: str) -> list[str]:
    """The words that run a module. The folder that the user is in is not searched for imports."""
    return [sys.executable, "-P", "-m", module, *arguments]


def environment_of_a_child() -> dict[str, str]:
    """For a process that must find this very jaxgrid, be it installed or a bare checkout."""
    beside_the_package = pathlib.Path(__file__).parents[2]
    folders = [os.environ.get("PYTHONPATH", "")]
    if beside_the_package.name not in ("site-packages", "dist-packages"):
        folders.insert(0, str(beside_the_package))
    # The child may share a GPU with this process, which holds most of its memory.
    return os.environ | {
        "PYTHONPATH": os.pathsep.join(filter(None, folders)),
        "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
    }
