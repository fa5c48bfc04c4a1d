"""Starting one of jaxgrid's own modules as a process."""

import os
import pathlib
import sys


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
