"""`jaxgrid new`."""

import argparse
import importlib.resources
import pathlib
import shlex


def run(arguments: argparse.Namespace) -> None:
    """Write the example model file and its tables, but over no other file."""
    path = pathlib.Path(arguments.path).expanduser()
    path = path if path.suffix.lower() == ".toml" else path / "model.toml"
    example = importlib.resources.files("jaxgrid.cli") / "example"
    files = {
        path if x.name == "model.toml" else path.parent / x.name: x.read_bytes()
        for x in example.iterdir()
    }
    for file, contents in files.items():
        if file.exists() and (file == path or file.read_bytes() != contents):
            raise ValueError(
                f"{file} exists already. Name an empty folder, as in: jaxgrid new first-study"
            )
    path.parent.mkdir(parents=True, exist_ok=True)
    for file, contents in files.items():
        file.write_bytes(contents)
    print(
        f"Wrote {', '.join(sorted(map(str, files)))}. Try:\n\n  jaxgrid check "
        f"{shlex.quote(str(path))}"
    )
    for command in ("simulate", "compare", "forecast"):
        print(f"  jaxgrid {command} {shlex.quote(str(path))} --plot {command}.png")
