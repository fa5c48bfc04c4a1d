"""The `jaxgrid` command. Nothing heavy is imported until the arguments have been read."""

import contextlib
import importlib
import io
import sys
import warnings
from collections.abc import Sequence

from jaxgrid.cli.arguments import parser
from jaxgrid.cli.messages import with_flags


def _set_up(uses_cache: bool) -> None:
    """Log progress, print any character, and keep compiled code unless that is turned off."""
    from jaxgrid.core import progress

    progress.LOGGED.set(True)
    for stream in (sys.stdout, sys.stderr):
        # Redirected on Windows, they have a code page that lacks β and most names of places.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    if uses_cache:
        from jaxgrid.core import cache

        with contextlib.suppress(OSError, RuntimeError):  # without a cache it is only slower
            cache.use_cache()


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command. A user's mistake prints one line and gives the status 2."""
    arguments = parser().parse_args(argv)

    def say(kind: str, message: object) -> None:
        line = with_flags(" ".join(str(message).split()))
        print(f"jaxgrid {arguments.command}: {kind}: {line}", file=sys.stderr)

    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say("warning", message)
            command = importlib.import_module(f"jaxgrid.cli.{arguments.command}")
            if argv is None:  # a caller's process is not ours to set up
                _set_up(uses_cache=arguments.command not in ("new", "doctor"))
            return command.run(arguments) or 0
    except BrokenPipeError:  # the reader of the output, such as `head`, has had enough
        return 141
    except (ValueError, TypeError, OSError, RuntimeError) as error:
        say("error", error)
        return 2
    except (MemoryError, OverflowError) as error:
        say("error", f"this run is too large ({error}).")
        return 2
    except KeyboardInterrupt:
        kept = " Repeat the command to resume." if getattr(arguments, "store", None) else ""
        print(f"jaxgrid {arguments.command}: interrupted.{kept}", file=sys.stderr)
        return 130
