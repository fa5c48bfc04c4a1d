"""Finds what is missing or broken in a store.

Zarr reads a missing chunk as its fill value, without a word. Here every chunk is written, so one
that is missing has been lost.
"""

import itertools
import pathlib
from collections.abc import Iterator
from typing import NamedTuple

import google_crc32c
import numcodecs.blosc

from jaxgrid.run.store.files import MODEL, ROOT, Json, read_json, run_attributes

# A Blosc frame begins with this many bytes, of which the last four are the frame's length.
HEADER = 16
CHECKSUM = 4


class Damage(NamedTuple):
    """One broken file: what is wrong with it, and which array and replicas it belongs to."""

    file: pathlib.Path
    problem: str
    #: The array that it belongs to, and the rows along its first axis that are lost.
    array: str
    rows: range = range(0)

    def error(self, others: int = 0) -> ValueError:
        """What to raise for it, when so many others are broken too."""
        more = f" (and {others:,} more)" if others else ""
        return ValueError(
            f"The store is damaged: {self.file} {self.problem}{more}. Repeat the call that wrote "
            "it, which repairs it."
        )


def _checksum_bytes(metadata: Json) -> int:
    """How many end each of an array's chunks. The oldest stores have none."""
    return CHECKSUM * (metadata["codecs"][-1]["name"] == "crc32c")


def _length_problem(header: bytes, size: int, metadata: Json) -> str:
    """What is wrong if a chunk's size is not what its header says, or ""."""
    stated = int.from_bytes(header[HEADER - 4 : HEADER], "little") + _checksum_bytes(metadata)
    if size < HEADER or size != stated:
        return "is cut short or overwritten"
    return ""


def content_problem(data: bytes | None, metadata: Json) -> str:
    """What is wrong with a chunk's bytes, or ""."""
    if data is None:
        return "is missing"
    if problem := _length_problem(data, len(data), metadata):
        return problem
    if _checksum_bytes(metadata):
        sound = google_crc32c.value(data[:-CHECKSUM]) == int.from_bytes(data[-CHECKSUM:], "little")
        return "" if sound else "fails its checksum"
    try:
        numcodecs.blosc.decompress(data)
    except (RuntimeError, ValueError, SystemError, MemoryError):
        return "cannot be unpacked"
    return ""


def _chunk_problem(file: pathlib.Path, metadata: Json, thorough: bool) -> str:
    """What is wrong with a chunk, or "". Only if `thorough` is all of it read."""
    try:
        with file.open("rb") as opened:
            if thorough:
                return content_problem(opened.read(), metadata)
            return _length_problem(opened.read(HEADER), file.stat().st_size, metadata)
    except (FileNotFoundError, NotADirectoryError):
        return "is missing"


def chunk_shape(metadata: Json) -> list[int]:
    """From an array's metadata."""
    return metadata["chunk_grid"]["configuration"]["chunk_shape"]


def _in_array(
    path: pathlib.Path, name: str, metadata: Json | None, thorough: bool
) -> Iterator[Damage]:
    """The damage in one array: to its metadata, and to each chunk that it should have."""
    own = read_json(path / name / ROOT)
    if own is None:
        yield Damage(path / name / ROOT, "is missing or cut short", name)
    if (metadata := metadata or own) is None:
        return
    shape = metadata["shape"]
    chunks = chunk_shape(metadata)
    for index in itertools.product(*(range(-(-n // size)) for n, size in zip(shape, chunks))):
        file = path.joinpath(name, "c", *map(str, index))
        if problem := _chunk_problem(file, metadata, thorough):
            yield Damage(file, problem, name, range(shape[0])[index[0] * chunks[0] :][: chunks[0]])


def arrays_of(root: Json) -> dict[str, Json]:
    """The metadata of each array, with its shape ending at the last finished replica."""
    return (root.get("consolidated_metadata") or {}).get("metadata", {})


def damage_in(path: pathlib.Path, root: Json, *, thorough: bool) -> list[Damage]:
    """Each file of the root's that is not whole: judged by its length, unless `thorough`."""
    attributes = root["attributes"]
    found = []
    if "layout" not in run_attributes(path):
        found.append(Damage(path / "run" / ROOT, "is missing or cut short", "run"))
    if run_attributes(path).get("has_model"):
        for damage in _in_array(path, MODEL, None, thorough):
            found.append(Damage(damage.file, damage.problem, "run"))
    for name, metadata in arrays_of(root).items():
        found += _in_array(path, name, metadata, thorough)
    if attributes["finished"]:
        found += _in_array(path, f"run/{attributes['moments']}", None, thorough)
    return found
