"""A store's files: its root, and its arrays as they are written."""

import functools
import json
import os
import pathlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import zarr
import zarr.codecs
from numpy.typing import DTypeLike

from jaxgrid.core.retries import patiently

FORMAT = "jaxgrid-ensemble"
FORMAT_VERSION = 2
ROOT = "zarr.json"
DRAFT = ".zarr.json.draft"
LOCK = ".lock"
#: The array of bytes that holds the description of the model.
MODEL = "run/model"
#: What file managers leave in any folder that they show.
LITTER = {".ds_store", "thumbs.db", "desktop.ini", ".directory"}

#: Metadata, as it stands in a `zarr.json`.
Json = dict[str, Any]


def is_empty(path: pathlib.Path) -> bool:
    """Whether a folder holds nothing of anyone's."""
    names = (file.name.lower() for file in path.iterdir())
    return all(name in (LOCK, DRAFT, *LITTER) or name.startswith("._") for name in names)


def read_json(file: pathlib.Path) -> Json | None:
    """None where the file is missing or is not Zarr's metadata."""
    try:
        found = json.loads(file.read_bytes())
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError, ValueError):
        return None
    return found if isinstance(found, dict) and "node_type" in found else None


def write_json(folder: pathlib.Path, metadata: Json) -> None:
    """Replace a folder's `zarr.json` all at once."""
    folder.mkdir(exist_ok=True)
    (folder / DRAFT).write_text(json.dumps(metadata), encoding="utf-8")
    patiently(lambda: os.replace(folder / DRAFT, folder / ROOT))


def write_group(folder: pathlib.Path, attributes: Mapping[str, Any], **more: Json) -> None:
    """Replace a group's `zarr.json`, with its attributes, all at once."""
    write_json(folder, {"zarr_format": 3, "node_type": "group", "attributes": attributes, **more})


def run_attributes(path: pathlib.Path) -> Json:
    """Those of the group that describes the space and the keys; empty if it cannot be read."""
    return (read_json(path / "run" / ROOT) or {}).get("attributes", {})


def read_root(path: pathlib.Path) -> Json:
    """A store's root metadata. Anything but a store of a known version raises `ValueError`."""
    root = read_json(path / ROOT)
    if root is None and "layout" in (run := run_attributes(path)):
        remedy = "Repeat the call that wrote it" if "identity" in run else "Restore that file"
        raise ValueError(f"The store is damaged: {path / ROOT} is missing or cut short. {remedy}.")
    if root is None or root.get("attributes", {}).get("format") != FORMAT:
        raise ValueError(f"{path} is not a jaxgrid store; name a store, or a new or empty folder.")
    if (version := root["attributes"]["format_version"]) > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this jaxgrid reads up to {FORMAT_VERSION}. "
            "Upgrade jaxgrid."
        )
    return root


def streams_of(attributes: Json) -> list[Json]:
    """Which version made which replicas. A store that does not say has had only one."""
    only = {key: attributes[key] for key in ("stream_version", "versions")}
    return attributes.get("streams", [{"first": 0} | only])


def create_array(
    path: pathlib.Path,
    shape: Sequence[int],
    dtype: DTypeLike,
    dims: Sequence[str],
    chunks: Sequence[int] | None = None,
) -> zarr.Array:
    """A Zarr array with named axes, whose chunks are packed and end in a checksum."""
    kind = np.dtype(dtype).kind
    packing = zarr.codecs.BloscCodec(cname="lz4", clevel=1, shuffle="shuffle")
    create = functools.partial(
        zarr.create_array,
        path,
        shape=tuple(shape),
        dtype=str if kind == "U" else np.dtype(dtype),
        chunks=tuple(chunks) if chunks else "auto",
        dimension_names=dims,
        fill_value={"i": -1, "f": np.nan}.get(kind),
        compressors=[packing, zarr.codecs.Crc32cCodec()],
        overwrite=True,
        config={"write_empty_chunks": True},
    )
    return patiently(create)


def write(array: zarr.Array, rows: slice, values: np.ndarray) -> None:
    """Some rows of an array."""
    patiently(functools.partial(array.__setitem__, rows, values))
