"""One file of plain values and arrays: a zip of JSON and .npy, with no pickle."""

import json
import os
import pathlib
import zipfile
import zlib
from typing import IO, Any, NamedTuple

import numpy as np

from jaxgrid.core.retries import patiently

INDEX = "contents.json"
#: The most bytes that a file may unpack to.
MOST_BYTES = 2**33
#: What Python's readers raise on a file that is no archive, or has been cut short or changed.
DAMAGE = (zipfile.BadZipFile, zlib.error, KeyError, ValueError, TypeError, EOFError)


def _unpacked(file: pathlib.Path | IO[bytes]) -> dict[str, Any]:
    """The index of an archive, with its arrays in their places."""
    with zipfile.ZipFile(file) as archive:
        if sum(member.file_size for member in archive.infolist()) > MOST_BYTES:
            raise ValueError(f"it unpacks to over {MOST_BYTES:,} bytes")

        def restored(value: dict[str, Any]) -> Any:
            if set(value) != {"=array"}:
                return value
            with archive.open(f"{value['=array']}.npy") as member:
                return np.lib.format.read_array(member, allow_pickle=False)

        return json.loads(archive.read(INDEX), object_hook=restored)


class Format(NamedTuple):
    """One kind of archive."""

    name: str
    #: That which is written, and the latest that can be read.
    version: int
    #: What a message calls such a file.
    called: str

    def pack(self, file: pathlib.Path | IO[bytes], contents: dict[str, Any]) -> None:
        """Write JSON values, among which may be arrays, into a file that may be open already."""
        arrays: list[np.ndarray] = []

        def stored(value: object) -> Any:
            if isinstance(value, np.generic):
                return value.item()
            arrays.append(np.asarray(value))
            return {"=array": len(arrays) - 1}

        heading = {"format": self.name, "format_version": self.version}
        index = json.dumps(heading | contents, default=stored)
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            archive.writestr(INDEX, index)
            for number, array in enumerate(arrays):
                with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, array, allow_pickle=False)

    def write(self, path: str | os.PathLike[str], contents: dict[str, Any]) -> None:
        """Write a file of this kind, all at once or not at all."""
        path = pathlib.Path(path).expanduser()
        if path.is_dir():
            raise ValueError(f"{path} is a folder; name a file.")
        draft = path.with_name(f".{path.name}.{os.getpid()}")
        try:
            self.pack(draft, contents)
            patiently(lambda: os.replace(draft, path))
        finally:
            draft.unlink(missing_ok=True)

    def read(self, path: str | os.PathLike[str], file: IO[bytes] | None = None) -> dict[str, Any]:
        """What was written at a path, or into an open `file` that a message should call so.

        A damaged file, or one of another format, raises `ValueError`.
        """
        path = pathlib.Path(path).expanduser()
        try:
            contents = _unpacked(file or path)
            name = contents["format"]
            version = int(contents["format_version"])
        except DAMAGE as error:
            raise self.damaged(path, error) from None
        if name != self.name:
            raise ValueError(f"{path} is not {self.called} of jaxgrid's: its format is {name}.")
        if version > self.version:
            raise ValueError(f"{path} has format {name} {version}; upgrade jaxgrid to read it.")
        return contents

    def damaged(self, path: str | os.PathLike[str], cause: Exception) -> ValueError:
        """The error for a file that cannot be read as one of this kind."""
        return ValueError(f"{path} is not {self.called} of jaxgrid's, or is damaged: {cause}.")


#: Saved fits, posteriors, filters and forecasts' states, and the progress of a long call.
FIT = Format("jaxgrid-fit", 1, "a store or a fit")
SYSTEM = Format("jaxgrid-system", 1, "a saved system")
#: The description of a model or of a system, inside a store.
MODEL = Format("jaxgrid-model", 1, "a model")
