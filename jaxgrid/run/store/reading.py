"""A store as an `Ensemble`, whose arrays are read and checked when they are used."""

import copy
import dataclasses
import functools
import io
import json
import os
import pathlib
from typing import Any

import numpy as np
import xarray
import zarr
from zarr.abc.store import ByteRequest
from zarr.core.buffer import Buffer, BufferPrototype, default_buffer_prototype
from zarr.storage import LocalStore

from jaxgrid.core import archive
from jaxgrid.run.ensemble import Ensemble, Origin
from jaxgrid.run.moments import NO_MOMENTS, Moments
from jaxgrid.run.results.layout import Layout
from jaxgrid.run.store.damage import Damage, arrays_of, content_problem, damage_in
from jaxgrid.run.store.files import (
    MODEL,
    ROOT,
    Json,
    read_json,
    read_root,
    run_attributes,
    streams_of,
)
from jaxgrid.space.description import space_from
from jaxgrid.system.captions import Captions
from jaxgrid.system.disease import reinfections

#: The root's attributes that change as one run goes on.
PROGRESS = (
    "ready",
    "finished",
    "requested",
    "moments",
    "records",
    "mending",
    "streams",
    "stream_version",
)


def _run_of(root: Json | None) -> Json:
    """The attributes that say which run a store holds, without those of its progress."""
    return {k: v for k, v in (root or {}).get("attributes", {}).items() if k not in PROGRESS}


class Snapshot(LocalStore):
    """A store as one root describes it. It gives a chunk only if that is whole, and of that run."""

    def __init__(self, root: pathlib.Path, described: Json) -> None:
        super().__init__(root, read_only=True)
        self.described = described

    def with_read_only(self, read_only: bool = False) -> "Snapshot":
        """For Zarr. It never writes anyway."""
        return copy.copy(self)

    def _read(self, key: str) -> bytes | None:
        """A file's bytes. A chunk is checked, and must still be of the run that was opened."""
        if key == ROOT:
            return json.dumps(self.described).encode()
        file = self.root / key
        (array, is_chunk, _) = key.rpartition("/c/")
        data = file.read_bytes() if file.is_file() else None
        if not is_chunk:
            return data
        # After the read, so that the chunk cannot be newer than the root that vouches for it.
        now = read_json(self.root / ROOT)
        if _run_of(now) != _run_of(self.described):
            state = "has been deleted or damaged" if now is None else "now holds another run"
            raise ValueError(
                f"This result reads its replicas from {self.root}, which {state}. Repeat the call "
                "that made it, with a store of its own."
            )
        metadata = arrays_of(self.described).get(array) or read_json(self.root / array / ROOT) or {}
        if problem := content_problem(data, metadata):
            raise Damage(file, problem, array).error()
        if (
            now
            and now["attributes"].get("mending")
            and array in now["attributes"]["records"].values()
        ):
            raise Damage(self.root, "is partly mended", array).error()
        return data

    def get_sync(
        self,
        key: str,
        *,
        prototype: BufferPrototype | None = None,
        byte_range: ByteRequest | None = None,
    ) -> Buffer | None:
        """For Zarr: one whole file, or None."""
        assert byte_range is None, "chunks are read whole"
        data = self._read(key)
        return (
            None
            if data is None
            else (prototype or default_buffer_prototype()).buffer.from_bytes(data)
        )

    async def get(
        self,
        key: str,
        prototype: BufferPrototype | None = None,
        byte_range: ByteRequest | None = None,
    ) -> Buffer | None:
        return self.get_sync(key, prototype=prototype, byte_range=byte_range)


def read_moments(path: pathlib.Path, root: Json) -> Moments:
    """The mean and the squared deviations of the finished replicas."""
    attributes = root["attributes"]
    if not attributes["finished"]:
        return NO_MOMENTS
    both: Any = zarr.open_array(
        Snapshot(path, root), path=f"run/{attributes['moments']}", mode="r"
    )[...]
    return Moments(attributes["finished"], *both)


def _reinfections(model: Json, layout: Layout) -> tuple[str, ...]:
    """For a store that does not list them, from the events and transfers that it describes."""
    flows = {event["name"]: event for event in model["transitions"]} | model.get("transfers", {})
    ends = {name: (flow["source"], flow["target"]) for name, flow in flows.items()}
    return reinfections(ends, layout.infections)


def _origin_in_version_1(attributes: Json, layout: Layout) -> Json:
    """Whether a run can be restarted, and its plain numbers, from its description of the model."""
    model = attributes["model"]
    has_positions = layout.space.continuous and attributes["method"]["name"] == "Exact"
    return {
        "can_restart": not (model["infectivity"] or has_positions or "until" in attributes),
        "params": {name: x for name, x in model["params"].items() if isinstance(x, float)},
    }


def _described(path: pathlib.Path, root: Json) -> Json:
    """The description of a store's model, and its epoch."""
    data = np.asarray(zarr.open_array(Snapshot(path, root), path=MODEL, mode="r"))
    return archive.MODEL.read(path / MODEL, io.BytesIO(data.tobytes()))


def _opened(path: pathlib.Path, root: Json) -> Ensemble:
    """The ensemble in a store, after a quick check for damage."""
    attributes = root["attributes"]
    if not attributes["ready"]:
        raise ValueError(f"{path} holds 0 replicas: its run stopped as it began. Run it again.")
    if found := damage_in(path, root, thorough=False):
        raise found[0].error(len(found) - 1)
    if attributes.get("mending"):
        raise Damage(path, "is partly mended", "").error()
    moments = read_moments(path, root)
    run = run_attributes(path)
    dataset = xarray.open_zarr(
        Snapshot(path, root), chunks=None, consolidated=True, decode_cf=False
    )
    names: Json = {}
    for field, value in run["layout"].items():
        names[field] = tuple(value) if isinstance(value, list) else value
    texts = (tuple(map(tuple, pairs)) for pairs in names.get("captions", ()))
    names["captions"] = Captions(*texts)
    layout = Layout(space_from(run["space"]), **names)
    if "reinfections" not in run["layout"]:
        layout = dataclasses.replace(
            layout, reinfections=_reinfections(attributes["model"], layout)
        )
    ts = dataset["time"].values
    no_replicas = np.zeros((0, len(ts)), int)
    records: dict[str, Any] = {f"totals/{key}": no_replicas for key in layout.keys}
    records |= {record: dataset[name].variable for record, name in attributes["records"].items()}
    known = run.get("origin") or _origin_in_version_1(attributes, layout)
    origin = Origin(
        per_site=attributes["start"]["per_site"],
        can_restart=known["can_restart"],
        streams=streams_of(attributes),
        t0=attributes["start"].get("origin", attributes["t0"]),
        params=known["params"],
    )
    if run.get("has_model"):
        origin = origin._replace(described=functools.partial(_described, path, root))
    return Ensemble(ts, layout, records, moments, attributes["requested"], origin)


def open_store(path: str | os.PathLike[str]) -> Ensemble:
    """A store that `simulate` wrote, as it stands."""
    path = pathlib.Path(path).expanduser().resolve()
    if not path.exists():
        raise FileNotFoundError(f"There is no store at {path}.")
    while True:  # a writer may commit meanwhile, and reuse the moments that were being read
        root = read_root(path)
        try:
            runs = _opened(path, root)
        except (ValueError, FileNotFoundError):
            if read_root(path) == root:
                raise
            continue
        if read_root(path)["attributes"]["finished"] == root["attributes"]["finished"]:
            return runs
