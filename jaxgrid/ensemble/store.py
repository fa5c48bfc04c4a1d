"""Ensembles on disk, as Zarr. docs/large-runs.md gives the format.

The root `zarr.json` is the only commit point. It is replaced in one rename, after everything that
it refers to is written, and the shapes in its consolidated metadata end at the last finished
replica. Neither `load` nor xarray can therefore see a half-written batch.
"""

import dataclasses
import json
import math
import os
import pathlib
import time
import urllib.parse
from collections.abc import Mapping
from typing import Any

import filelock
import numpy as np
import scipy.sparse
import xarray
import zarr
import zarr.codecs

from jaxgrid.ensemble.identity import versions
from jaxgrid.ensemble.job import Batch
from jaxgrid.ensemble.moments import NO_MOMENTS, Moments
from jaxgrid.ensemble.result import Ensemble, variable
from jaxgrid.results.outcomes import Layout
from jaxgrid.space.base import Space
from jaxgrid.space.grid import Grid
from jaxgrid.space.network import Network
from jaxgrid.space.torus import Torus
from jaxgrid.space.well_mixed import WellMixed

FORMAT, FORMAT_VERSION = "jaxgrid-ensemble", 1
ROOT, DRAFT, LOCK = "zarr.json", ".zarr.json.draft", ".lock"
CHUNK_BYTES = 2**20
# Batches wait in memory until they hold this much, or until a commit would cost under one part
# in PATIENCE of the time since the last.
WAITING_BYTES, PATIENCE = 2**25, 40


def _read_root(path: pathlib.Path) -> dict[str, Any]:
    try:
        attributes = json.loads((path / ROOT).read_bytes())["attributes"]
        ours = attributes["format"] == FORMAT
    except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
        ours = False
    if not ours:
        raise ValueError(f"{path} is not a jaxgrid store; name a store, or a new or empty folder.")
    if attributes["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {attributes['format_version']}, and this jaxgrid reads up "
            f"to {FORMAT_VERSION}. Upgrade jaxgrid."
        )
    return attributes


def _write_group(path: pathlib.Path, attributes: Mapping[str, Any], **more: Any) -> None:
    path.mkdir(exist_ok=True)
    with open(path / DRAFT, "w", encoding="utf-8") as file:
        json.dump({"zarr_format": 3, "node_type": "group", "attributes": attributes, **more}, file)
    os.replace(path / DRAFT, path / ROOT)


def _create(path: pathlib.Path, shape: Any, dtype: Any, dims: Any, chunks: Any = None) -> Any:
    text = np.dtype(dtype).kind == "U"
    return zarr.create_array(
        path,
        shape=shape,
        dtype=str if text else dtype,
        chunks=chunks or "auto",
        dimension_names=dims,
        fill_value={"i": -1, "f": np.nan}.get(np.dtype(dtype).kind),
        compressors=zarr.codecs.BloscCodec(cname="lz4", clevel=1, shuffle="shuffle"),
        overwrite=True,
        config={"write_empty_chunks": True},
    )


def _space(kind: str, arguments: dict[str, Any]) -> Space:
    if kind == "Network":
        data, indices, first = arguments["rates"]
        shape = (len(first) - 1,) * 2
        arguments["rates"] = scipy.sparse.csr_array((data, np.array(indices, int), first), shape)
    spaces: dict[str, Any] = {s.__name__: s for s in (Grid, Torus, Network, WellMixed)}
    return spaces[kind](**arguments)


def _read_moments(path: pathlib.Path, attributes: Mapping[str, Any]) -> Moments:
    if not attributes["finished"]:
        return NO_MOMENTS
    both: Any = zarr.open_array(path / "run" / attributes["moments"], mode="r")[...]
    return Moments(attributes["finished"], *both)


def load(path: str | os.PathLike[str]) -> Ensemble:
    """Open a store that `simulate` wrote. Replicas are read only when they are used.

    For an unfinished run, `.replicas` says how many are there and `.requested` how many were
    asked for.
    """
    path = pathlib.Path(path).expanduser().resolve()
    if not path.exists():
        raise FileNotFoundError(f"There is no store at {path}.")
    while True:  # a writer may commit meanwhile; read until the parts agree
        attributes = _read_root(path)
        if not attributes["ready"]:
            raise ValueError(f"{path} holds 0 replicas: its run stopped as it began. Run it again.")
        moments = _read_moments(path, attributes)
        dataset = xarray.open_zarr(path, chunks=None, consolidated=True, decode_cf=False)
        if dataset.attrs["finished"] == attributes["finished"]:
            break
    run = json.loads((path / "run" / ROOT).read_bytes())["attributes"]
    layout = Layout(_space(**run["space"]), **{k: tuple(v) for k, v in run["layout"].items()})
    ts = dataset["time"].values
    records: dict[str, Any] = {f"totals/{key}": np.zeros((0, len(ts)), int) for key in layout.keys}
    records |= {record: dataset[name].variable for record, name in attributes["records"].items()}
    return Ensemble(ts, layout, records, moments, attributes["requested"])


class Store:
    """Appends batches to a store, which it holds locked."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        ts: Any,
        layout: Layout,
        replicas: int,
        identity: dict[str, Any],
        varied: Mapping[str, np.ndarray],
    ) -> None:
        self.path, self.layout = pathlib.Path(path).expanduser(), layout
        self.identity = json.loads(json.dumps(identity))
        self._matching(replicas, varied)  # before the lock, which would leave a file behind
        self.path.mkdir(parents=True, exist_ok=True)
        self.lock = filelock.FileLock(self.path / LOCK, timeout=0)
        try:
            self.lock.acquire()
        except filelock.Timeout:
            raise ValueError(
                f"{self.path} is being written by another run. Wait for it, or name another store."
            ) from None
        self.waiting: list[Batch] = []
        self.due = 0.0
        try:
            self._open(np.asarray(ts), replicas, self._matching(replicas, varied))
        except BaseException:
            self.lock.release()
            raise

    def _matching(self, replicas: int, varied: Mapping[str, np.ndarray]) -> dict[str, Any] | None:
        """The attributes of this run's store, or None for a fresh place. Refuses anything else."""
        path = self.path
        if not path.exists() or path.is_dir() and {p.name for p in path.iterdir()} <= {LOCK, DRAFT}:
            return None
        found = _read_root(path)
        different = [name for name, value in self.identity.items() if found.get(name) != value]
        finished = found["finished"]
        if different == ["stream_version"]:
            if finished < replicas:
                raise ValueError(
                    f"{path} was begun by a version of jaxgrid whose seeds give other replicas, so "
                    f"this one cannot add to it. Read its {finished:,} with jg.load, or name "
                    "another store."
                )
            different = []
        if not different and finished > replicas:
            raise ValueError(
                f"{path} holds {finished:,} replicas, more than the {replicas:,} asked for. "
                "Ask for at least as many, or read it with jg.load."
            )
        if not different and finished and varied:
            stored = load(path).varied
            if not all(np.array_equal(stored[k], v[:finished]) for k, v in varied.items()):
                different = ["vary"]
        if different:
            raise ValueError(
                f"{path} holds a different run: it differs in {', '.join(different)}. "
                "Repeat the original call, or name another store."
            )
        return found

    def _open(self, ts: np.ndarray, replicas: int, found: dict[str, Any] | None) -> None:
        path, space = self.path, self.layout.space
        self.attributes = found or {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            **self.identity,
            "versions": versions(),
            "ready": False,
            "finished": 0,
            "moments": None,
            "records": {},
        }
        changed = self.attributes.get("requested") != replicas
        self.attributes["requested"] = replicas
        self.coordinates = {"time": ts, **space.labels}
        if not self.attributes["ready"]:
            _write_group(path, self.attributes)
            layout = {f.name: getattr(self.layout, f.name) for f in dataclasses.fields(Layout)[1:]}
            described = {"kind": type(space).__name__, "arguments": space.describe()}
            _write_group(path / "run", {"space": described, "layout": layout})
            for name, values in self.coordinates.items():
                _create(path / name, values.shape, values.dtype, [name])[...] = values
            self.attributes["ready"] = changed = True
        self.moments = _read_moments(path, self.attributes)
        self.arrays = {
            record: zarr.open_array(path / name, mode="r+").with_config(
                {"write_empty_chunks": True}
            )
            for record, name in self.attributes["records"].items()
        }
        self.slots: dict[str, Any] = {}
        for array in self.arrays.values():
            if array.shape[0] < replicas:
                array.resize((replicas, *array.shape[1:]))
        if changed:
            self._publish(self.attributes)

    @property
    def finished(self) -> int:
        return self.attributes["finished"]

    def _publish(self, attributes: dict[str, Any]) -> None:
        nodes = {
            name: json.loads((self.path / name / ROOT).read_bytes())
            for name in (*self.coordinates, *attributes["records"].values())
        }
        for name in attributes["records"].values():
            nodes[name]["shape"][0] = attributes["finished"]
        consolidated = {"kind": "inline", "must_understand": False, "metadata": nodes}
        _write_group(self.path, attributes, consolidated_metadata=consolidated)
        self.attributes = attributes

    def _create_records(self, batch: Batch) -> dict[str, str]:
        names: dict[str, str] = {}
        for record, values in batch.records.items():
            name, dims = variable(record, values.ndim, self.layout)
            # A key is the user's text: it must not become a path, nor fall on another's folder.
            name = urllib.parse.quote(name, safe=" ()").replace(".", "%2E")
            while name.lower() in map(str.lower, (*names.values(), *self.coordinates, "run")):
                name += "_"
            shape, chunks = (
                (self.attributes["requested"], *values.shape[1:]),
                [1, *values.shape[1:]],
            )
            for axis in (1, 0)[values.ndim == 1 :]:
                others = values.itemsize * math.prod(chunks) // max(chunks[axis], 1)
                chunks[axis] = max(
                    min(CHUNK_BYTES // max(others, 1), shape[axis] if axis else 4096), 1
                )
            self.arrays[record] = _create(self.path / name, shape, values.dtype, dims, chunks)
            names[record] = name
        return names

    def _commit(self) -> None:
        batches, self.waiting = self.waiting, []
        names = self.attributes["records"] or self._create_records(batches[0])
        began, moments = time.monotonic(), batches[-1].moments
        for record, array in self.arrays.items():
            array[self.finished : moments.count] = np.concatenate(
                [b.records[record] for b in batches]
            )
        # The moments that the root refers to stay whole while the other slot is written.
        slot = "moments_b" if self.attributes["moments"] == "moments_a" else "moments_a"
        both = np.stack([moments.mean, moments.squares])
        if slot not in self.slots:
            dims = ("moment", "key", "time", *self.layout.space.dims)
            chunks = (1, 1, max(16 * CHUNK_BYTES // both[0, 0, 0].nbytes, 1), *both.shape[3:])
            chunks = both.shape if both.nbytes <= 16 * CHUNK_BYTES else chunks
            self.slots[slot] = _create(
                self.path / "run" / slot, both.shape, both.dtype, dims, chunks
            )
        self.slots[slot][...] = both
        self._publish(
            self.attributes | {"finished": moments.count, "moments": slot, "records": names}
        )
        self.due = time.monotonic() + PATIENCE * (time.monotonic() - began)

    def add(self, batch: Batch) -> None:
        self.moments = self.moments.merged(batch.moments)
        # Each waiting batch carries the moments up to itself, so a commit is right wherever an
        # interrupt falls. Only the last one's are needed.
        earlier = [b._replace(moments=NO_MOMENTS) for b in self.waiting]
        self.waiting = [*earlier, batch._replace(moments=self.moments)]
        size = sum(values.nbytes for b in self.waiting for values in b.records.values())
        if time.monotonic() >= self.due or size >= WAITING_BYTES:
            self._commit()

    def close(self) -> None:
        """Commit what has finished, also after an error or Ctrl-C, and release the lock."""
        try:
            if self.waiting:
                self._commit()
        finally:
            self.lock.release()

    def result(self) -> Ensemble:
        return load(self.path)
