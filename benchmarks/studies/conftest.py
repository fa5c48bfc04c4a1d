"""The studies have the tests' own settings and fixtures."""

import pathlib
import runpy

settings = runpy.run_path(str(pathlib.Path(__file__).parents[2] / "tests" / "conftest.py"))
globals().update({name: value for name, value in settings.items() if not name.startswith("__")})
