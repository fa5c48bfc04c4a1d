"""`load`: whatever jaxgrid has stored."""

import os
import pathlib
from typing import TYPE_CHECKING, Any

from jaxgrid.model.model import Model
from jaxgrid.run.store.reading import open_store
from jaxgrid.run.study import INDEX, Study, read_index

if TYPE_CHECKING:
    from jaxgrid.inference.data import Noises


def load(
    path: str | os.PathLike[str], *, model: Model | None = None, noise: "Noises | None" = None
) -> Any:
    """Open the store of an `Ensemble` or a `Study`, or a saved `Filtered`, `Fit` or `Posterior`.

    Replicas are read only when they are used. For an unfinished run, `.replicas` says how many are
    there and `.requested` how many were asked for. A file that is missing or broken raises
    `ValueError`, which names it. A fit whose model has Python code in it needs that `model` again.

    Parameters
    ----------
    path
        A store's folder, or a saved file.
    model
        The model of a saved result, where it has Python code in it.
    noise
        Its noise, where that is one of your own.

    Returns
    -------
    Ensemble, Study, Filtered, Fit or Posterior
        Whichever was stored.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import jaxgrid as jg
    >>> folder = pathlib.Path(tempfile.mkdtemp())
    >>> model = jg.sir(jg.WellMixed(), beta=0.5, alpha=0.25)
    >>> start = jg.Counts({"S": 990, "I": 10})
    >>> _ = jg.simulate(model, start, [9.0], replicas=100, seed=0, store=folder / "runs")
    >>> load(folder / "runs").replicas
    100
    """
    path = pathlib.Path(path).expanduser()
    if path.is_file() and path.name != "zarr.json":
        from jaxgrid.io.saving import restore  # it takes seconds to import

        return restore(path, model, noise)
    if not (path / INDEX).is_file():
        return open_store(path)
    folders = read_index(path)
    missing = [name for name, folder in folders.items() if not (path / folder).exists()]
    if missing:
        name = missing[0]
        raise ValueError(
            f"{path} is unfinished: {name!r} has not begun. Repeat the call, or load the store of "
            "one scenario from inside it."
        )
    return Study({name: open_store(path / folder) for name, folder in folders.items()})
