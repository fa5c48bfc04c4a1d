"""Appends batches to a store, and repairs one that is damaged."""

import dataclasses
import io
import json
import math
import os
import pathlib
import re
import shutil
import time
import urllib.parse
import uuid
from collections.abc import Iterable, Mapping

import filelock
import numpy as np
import zarr

from jaxgrid.core import archive, checks
from jaxgrid.core.arrays import Numbers
from jaxgrid.core.names import MARK
from jaxgrid.engines.driver import STREAM_VERSION
from jaxgrid.run.ensemble import Ensemble, Origin, variable
from jaxgrid.run.moments import NO_MOMENTS
from jaxgrid.run.records import BatchResults
from jaxgrid.run.results.layout import Layout
from jaxgrid.run.store import files
from jaxgrid.run.store.damage import Damage, arrays_of, chunk_shape, damage_in
from jaxgrid.run.store.files import ROOT, Json, create_array, streams_of, write_group
from jaxgrid.run.store.identity import versions
from jaxgrid.run.store.reading import Snapshot, open_store, read_moments
from jaxgrid.space.description import description_of
from jaxgrid.system.description import code_in
from jaxgrid.system.runnable import Runnable
from jaxgrid.system.transfers import queue_of, waiting_of

CHUNK_BYTES = 2**20
#: What a run's identity holds only if it is used.
OPTIONAL = ("paired", "until", "numbers")
# Batches wait in memory until they hold this much, or until a commit would cost under one part
# in PATIENCE of the time since the last.
WAITING_BYTES = 2**25
PATIENCE = 40


def _joined(spans: Iterable[range]) -> list[range]:
    """Some ranges of replicas, joined into as few as can be."""
    joined: list[range] = []
    for span in sorted(filter(None, spans), key=lambda span: span.start):
        if joined and span.start <= joined[-1].stop:
            span = range(joined[-1].start, max(joined.pop().stop, span.stop))
        joined.append(span)
    return joined


def _differences(identity: Json, found: Json) -> list[str]:
    """In what a call differs from the run that a store holds, allowing for older stores."""
    if "backend" in identity["method"] and "method" in found:
        method = {"backend": "xla"} | found["method"]  # a store that names no backend is XLA's
        if not found["finished"]:  # and one with no replica is not bound to its own
            method["backend"] = identity["method"]["backend"]
        found = found | {"method": method}
    found = {"epoch": identity.get("epoch")} | found  # one that has no dates goes on without
    if "run_id" not in found:
        # The first release named a user's own contact rule by its address, and not by its code.
        text = re.sub(r'"<(?:[^" ]*\.)?(\w+) object at 0x\w+>"', r'"\1"', json.dumps(found))
        found = json.loads(text) | {"contact_rules": identity.get("contact_rules")}
    return [
        name for name in dict.fromkeys(OPTIONAL) | identity if found.get(name) != identity.get(name)
    ]


def _rows_for(record: str, array: zarr.Array, batch: BatchResults) -> np.ndarray:
    """A batch's rows of one record, as the store's array holds it.

    Release 0.3 kept how many each first dose had moved. Those of them who still wait go there.
    """
    # What the names of the two kinds of record begin with, whatever the transfer.
    moved = "hidden/" + queue_of("").removeprefix(MARK)
    waiting = "hidden/" + waiting_of("").removeprefix(MARK)
    if not record.startswith(moved):
        return batch.records[record]
    successor = record if record in batch.records else record.replace(moved, waiting, 1)
    cohorts = np.rint(batch.records[successor].astype(float))
    rows = np.zeros((len(cohorts), *array.shape[1:]), array.dtype)
    rows[:, :, : cohorts.shape[2]] = cohorts
    return rows


class Store:
    """Holds a store locked while there is anything to write.

    Attributes
    ----------
    wanted
        The replicas still to be run, in the order in which `add` takes them.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        ts: Numbers,
        layout: Layout,
        replicas: int,
        identity: Json,
        varied: Mapping[str, np.ndarray],
        model: Runnable,
        origin: Origin,
    ) -> None:
        self.path = pathlib.Path(path).expanduser()
        self.layout = layout
        self.identity = json.loads(json.dumps(identity))
        self.model = model
        self.origin = origin
        self.coordinates = {"time": np.asarray(ts), **layout.space.labels}
        self.wanted: list[range] = []
        self.waiting: list[BatchResults] = []
        self.due = 0.0
        self.lock = filelock.FileLock(self.path / files.LOCK, timeout=0)

        # Before the lock, which would leave a file behind and needs a disk that can be written.
        root = self._matching(replicas, varied)
        damage = damage_in(self.path, root, thorough=True) if root else []
        if root and not damage and not root["attributes"].get("mending"):
            finished, requested = (root["attributes"][key] for key in ("finished", "requested"))
            if finished == replicas and (
                requested == replicas or not os.access(self.path, os.W_OK)
            ):
                return
        self.path.mkdir(parents=True, exist_ok=True)
        try:
            self.lock.acquire()
        except filelock.Timeout:
            raise ValueError(
                f"{self.path} is being written by another run. Wait for it, or name another store."
            ) from None
        try:
            if (latest := self._matching(replicas, varied)) != root:
                damage = damage_in(self.path, latest, thorough=True) if latest else []
            self._open(replicas, latest, damage)
        except BaseException:
            self.lock.release()
            raise

    def _identity_in(self, version: int) -> Json:
        """This run's identity, as a store of some version of the format has it."""
        if version > 1:
            return self.identity
        return self.identity | {"model": json.loads(json.dumps(self.model.earlier_description()))}

    def _matching(self, replicas: int, varied: Mapping[str, np.ndarray]) -> Json | None:
        """The root of this run's store, or None where it must begin. Refuses anything else."""
        path = self.path
        if not path.exists() or path.is_dir() and files.is_empty(path):
            return None
        if not files.read_json(path / ROOT):
            run = files.run_attributes(path)
            version = files.FORMAT_VERSION if "origin" in run else 1
            if run.get("identity") == self._identity_in(version):
                return None
        root = files.read_root(path)
        ours = self._identity_in(root["attributes"]["format_version"])
        different = _differences(ours, root["attributes"])
        finished = root["attributes"]["finished"]
        if not different and finished > replicas:
            raise ValueError(
                f"{path} holds {finished:,} replicas, more than the {replicas:,} asked for. "
                "Ask for at least as many, or read it with jg.load."
            )
        if not different and finished and not self._has_values(root, varied):
            different = ["vary"]
        if different:
            raise ValueError(
                f"{path} holds a different run: it differs in {', '.join(different)}. "
                "Repeat the original call, or name another store."
            )
        return root

    def _has_values(self, root: Json, varied: Mapping[str, np.ndarray]) -> bool:
        """Whether the finished replicas had these values, as far as they can still be read."""
        attributes = root["attributes"]
        for name, values in varied.items():
            try:
                array = zarr.open_group(Snapshot(self.path, root), mode="r")[
                    attributes["records"][f"vary/{name}"]
                ]
                stored = np.asarray(array)
            except ValueError:
                continue
            if not np.array_equal(stored, values[: attributes["finished"]]):
                return False
        return True

    def _begin(self) -> None:
        """Start a new run, with no replicas."""
        self.attributes: Json = {
            "format": files.FORMAT,
            "format_version": files.FORMAT_VERSION,
            **self.identity,
            "run_id": uuid.uuid4().hex,
            "stream_version": STREAM_VERSION,
            "versions": versions(),
            "ready": False,
            "finished": 0,
            "moments": None,
            "records": {},
        }
        write_group(self.path, self.attributes | {"requested": 0})

    def _describe(self) -> None:
        """Write what follows from the call alone."""
        layout = {f.name: getattr(self.layout, f.name) for f in dataclasses.fields(Layout)[1:]}
        described = description_of(self.layout.space)
        version = self.attributes["format_version"]
        run: Json = {"space": described, "layout": layout, "identity": self._identity_in(version)}
        if version > 1:
            params = {name: float(value) for name, value in self.origin.params.items()}
            run["origin"] = {"can_restart": self.origin.can_restart, "params": params}
            run["has_model"] = self._write_the_model()
        write_group(self.path / "run", run)
        for name, values in self.coordinates.items():
            files.write(
                create_array(self.path / name, values.shape, values.dtype, [name]),
                slice(None),
                values,
            )

    def _write_the_model(self) -> bool:
        """Write its description, unless it has Python code in it. Gives whether it did."""
        description = self.model.description()
        if any(code_in(description)):
            return False
        packed = io.BytesIO()
        archive.MODEL.pack(packed, {"model": description, "epoch": self.model.epoch})
        data = np.frombuffer(packed.getvalue(), np.uint8)
        array = create_array(self.path / files.MODEL, data.shape, data.dtype, ["byte"], data.shape)
        files.write(array, slice(None), data)
        return True

    def _lost_replicas(self, damage: list[Damage]) -> list[range] | None:
        """Those to run again, or None if the run must begin afresh."""
        attributes = self.attributes
        streams = streams_of(self.attributes)
        lost = [found.rows for found in damage if found.array in attributes["records"].values()]
        lost = _joined([*lost, *(range(*pair) for pair in attributes.get("mending", ()))])
        if any(found.array.startswith("run/") for found in damage):
            lost = [range(attributes["finished"])]  # the moments are of all of them
        ours = streams[-1]["first"] if streams[-1]["stream_version"] == STREAM_VERSION else math.inf
        if lost and lost[0].start < ours:
            checks.warn(
                f"{self.path} is damaged, and this version of jaxgrid cannot repeat the replicas "
                "of the one that began it. All are being replaced by new ones."
            )
            return None
        return None if lost == [range(attributes["finished"])] else lost

    def _note_a_new_stream(self) -> None:
        """Warn and record it if an earlier version, with other replicas, began the run."""
        attributes = self.attributes
        if attributes["stream_version"] == STREAM_VERSION:
            return
        checks.warn(
            f"{self.path} was begun by a version of jaxgrid whose seeds give other replicas. Its "
            f"first {attributes['finished']:,} are kept and the rest come from this version, so no "
            "single call repeats them all. The result's .streams records which are which."
        )
        ours = {
            "first": attributes["finished"],
            "stream_version": STREAM_VERSION,
            "versions": versions(),
        }
        attributes |= {"streams": [*streams_of(attributes), ours], "stream_version": STREAM_VERSION}

    def _open(self, replicas: int, root: Json | None, damage: list[Damage]) -> None:
        """Take up the run that is there, with any `damage` to repair, or begin a new one."""
        path = self.path
        lost = None
        if root and root["attributes"]["finished"]:
            self.attributes = dict(root["attributes"])
            lost = self._lost_replicas(damage)
        if root is None or lost is None:
            self._begin()
            root = {"attributes": self.attributes}
            lost = []
            damage = []
        attributes = self.attributes
        finished = self.attributes["finished"]
        if finished < replicas:
            self._note_a_new_stream()
        self.moments = read_moments(path, root)
        attributes |= {"requested": replicas, "mending": [[span.start, span.stop] for span in lost]}
        if lost:  # first, since a chunk that is half repaired looks whole
            write_group(path, attributes, consolidated_metadata=root["consolidated_metadata"])
        if not attributes["ready"] or any(d.array in ("run", *self.coordinates) for d in damage):
            self._describe()

        self.arrays = {}
        self.slots = dict[str, zarr.Array]()
        for record, name in attributes["records"].items():
            self.arrays[record] = self._reopened(name, arrays_of(root)[name], damage)
        self._publish(attributes | {"ready": True})
        self.wanted = [*lost, range(finished, replicas)]

    def _reopened(self, name: str, metadata: Json, damage: list[Damage]) -> zarr.Array:
        """An array at its requested length, without its broken or uncommitted chunks."""
        folder = self.path / name
        files.write_json(
            folder, metadata | {"shape": [self.attributes["requested"], *metadata["shape"][1:]]}
        )
        for found in damage:
            if found.array == name and found.rows:
                found.file.unlink(missing_ok=True)
        for chunks in folder.glob("c/*"):
            if (
                chunks.name.isdigit()
                and int(chunks.name) * chunk_shape(metadata)[0] >= self.finished
            ):
                shutil.rmtree(chunks) if chunks.is_dir() else chunks.unlink()
        return zarr.open_array(folder, mode="r+").with_config({"write_empty_chunks": True})

    @property
    def finished(self) -> int:
        """How many replicas have been committed."""
        return self.attributes["finished"]

    def _publish(self, attributes: Json) -> None:
        """Replace the root, which commits everything that has been written."""
        nodes = {
            name: json.loads((self.path / name / ROOT).read_bytes())
            for name in (*self.coordinates, *attributes["records"].values())
        }
        for name in attributes["records"].values():
            nodes[name]["shape"][0] = attributes["finished"]
        consolidated = {"kind": "inline", "must_understand": False, "metadata": nodes}
        write_group(self.path, attributes, consolidated_metadata=consolidated)
        self.attributes = attributes

    def _create_records(self, batch: BatchResults) -> dict[str, str]:
        """An array for each of a batch's records. Gives the arrays' names."""
        names: dict[str, str] = {}
        for record, values in batch.records.items():
            name, dims = variable(record, values.shape[1:], self.layout)
            # A key is the user's text: it must not become a path, nor fall on another's folder.
            name = urllib.parse.quote(name, safe=" ()").replace(".", "%2E")
            while name.lower() in map(str.lower, (*names.values(), *self.coordinates, "run")):
                name += "_"
            shape = (self.attributes["requested"], *values.shape[1:])
            chunks = [1, *values.shape[1:]]
            # A chunk is filled along time first, and then along the replicas.
            axes = (0,) if values.ndim == 1 else (1, 0)
            for axis in axes:
                others = values.itemsize * math.prod(chunks) // max(chunks[axis], 1)
                chunks[axis] = max(
                    min(CHUNK_BYTES // max(others, 1), shape[axis] if axis else 4096), 1
                )
            self.arrays[record] = create_array(self.path / name, shape, values.dtype, dims, chunks)
            names[record] = name
        return names

    def _commit(self) -> None:
        """Write the waiting batches and the spare copy of the moments, and then publish them."""
        batches = self.waiting
        self.waiting = []
        names = self.attributes["records"] or self._create_records(batches[0])
        began = time.monotonic()
        moments = batches[-1].moments
        for record, array in self.arrays.items():
            rows = np.concatenate([_rows_for(record, array, batch) for batch in batches])
            files.write(array, slice(self.finished, moments.count), rows)
        # The moments that the root refers to stay whole while the other slot is written.
        slot = "moments_b" if self.attributes["moments"] == "moments_a" else "moments_a"
        both = np.stack([moments.mean, moments.squares])
        if slot not in self.slots:
            dims = ("moment", "key", "time", *self.layout.space.dims)
            chunks = (1, 1, max(16 * CHUNK_BYTES // both[0, 0, 0].nbytes, 1), *both.shape[3:])
            chunks = both.shape if both.nbytes <= 16 * CHUNK_BYTES else chunks
            self.slots[slot] = create_array(
                self.path / "run" / slot, both.shape, both.dtype, dims, chunks
            )
        files.write(self.slots[slot], slice(None), both)
        self._publish(
            self.attributes | {"finished": moments.count, "moments": slot, "records": names}
        )
        self.due = time.monotonic() + PATIENCE * (time.monotonic() - began)

    def _mend(self, batch: BatchResults) -> None:
        """The moments have counted these replicas already."""
        stop = batch.first + batch.moments.count
        for record, array in self.arrays.items():
            files.write(array, slice(batch.first, stop), _rows_for(record, array, batch))
        left = [[max(first, stop), end] for first, end in self.attributes["mending"] if end > stop]
        self._publish(self.attributes | {"mending": left})

    def add(self, batch: BatchResults) -> None:
        """Take a batch: a new one waits for the next commit, and a repeated one repairs."""
        batch = batch.widened()
        if batch.first < self.finished:
            return self._mend(batch)
        self.moments = batch.moments.absorbing(self.moments)  # a waiting batch holds the old ones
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
        """The ensemble, read from the store."""
        return open_store(self.path)
