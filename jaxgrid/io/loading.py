"""`load`: whatever jaxgrid has stored."""

import os
import pathlib
from typing import Any

from jaxgrid.ensemble.store.reading import open_store
from jaxgrid.ensemble.study import INDEX, Study, read_index


def load(path: str | os.PathLike[str], *, model: Any = None) -> Any:
    """Open the store of an `Ensemble` or a `Study`, or a saved `Fit` or `Posterior`.

    Replicas are read only when they are used. For an unfinished run, `.replicas` says how many are
    there and `.requested` how many were asked for. A file that is missing or broken raises
    `ValueError`, which names it. A fit whose model has Python code in it needs that `model` again.
    """
    path = pathlib.Path(path).expanduser()
    if path.is_file() and path.name != "zarr.json":
        from jaxgrid.io.saving import restore  # it takes seconds to import

        return restore(path, model)
    if not (path / INDEX).is_file():
        return open_store(path)
    folders = read_index(path)
    for name in (name for name, folder in folders.items() if not (path / folder).exists()):
        raise ValueError(
            f"{path} is unfinished: {name!r} has not begun. Repeat the call, or load the store of "
            "one scenario from inside it."
        )
    return Study({name: open_store(path / folder) for name, folder in folders.items()})
