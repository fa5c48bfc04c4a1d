"""The `jaxgrid` command. Nothing heavy is imported until the arguments have been read."""

import importlib
import re
import sys
from collections.abc import Sequence

from jaxgrid.cli.arguments import parser

# The library's messages name its keywords; on the command line they are flags.
FLAGS = {
    r"dayfirst=True or False": "--date-order dmy or mdy",
    r'decimal="," or decimal="\."': "--decimal , or --decimal .",
    r"with time=": "with --time",
    r"[Pp]ass store=": "Pass --store",
    r"pass space=": "use jg.read_observations in Python",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command. A user's mistake prints one line and gives the status 2."""
    arguments = parser().parse_args(argv)
    try:
        importlib.import_module(f"jaxgrid.cli.{arguments.command}").run(arguments)
    except BrokenPipeError:  # the reader of the output, such as `head`, has had enough
        return 141
    except (ValueError, TypeError, OSError, RuntimeError) as error:
        message = " ".join(str(error).split())
        for keyword, flag in FLAGS.items():
            message = re.sub(keyword, flag, message)
        print(f"jaxgrid {arguments.command}: error: {message}", file=sys.stderr)
        return 2
    except (MemoryError, OverflowError) as error:
        print(
            f"jaxgrid {arguments.command}: error: this run is too large ({error}).", file=sys.stderr
        )
        return 2
    except KeyboardInterrupt:
        kept = " Repeat the command to resume." if getattr(arguments, "store", None) else ""
        print(f"jaxgrid {arguments.command}: interrupted.{kept}", file=sys.stderr)
        return 130
    return 0
