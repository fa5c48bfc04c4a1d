"""A file's bytes, unpacked, and its text in whatever encoding it was saved."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import pathlib
import re
import zipfile
import zlib
from collections.abc import Callable, Collection
from typing import IO, Any

from jaxgrid.core import checks
from jaxgrid.core.text import folded

MOST_BYTES = 2**28
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp850", "mac_roman"]
CODE_PAGES += ["cp932", "gbk", "cp949", "big5", "latin-1"]
PACKED: dict[bytes, tuple[str, Callable[..., Any]]] = {
    b"\x1f\x8b": ("gzip", gzip.open),
    b"\xfd7zXZ\0": ("xz", lzma.open),
    b"BZh91AY": ("bzip2", bz2.open),
}

#: A path, or a file that is open already.
Source = str | os.PathLike[str] | IO[Any]


def name_of(source: object) -> str:
    """For messages."""
    if isinstance(source, str | os.PathLike):
        return str(source)
    name = None if hasattr(source, "columns") else getattr(source, "name", None)
    return name if isinstance(name, str) else f"The {type(source).__name__}"


def refuse_if_over(size: float, what: str = "It unpacks to") -> None:
    """Raise for more bytes than a table may have."""
    if size > MOST_BYTES:
        raise ValueError(f"{what} more than the limit of {MOST_BYTES >> 20} MB. Split it.")


def _read(file: IO[Any], what: str) -> bytes:
    """An open file's bytes, of which no more are read than the limit allows."""
    data = file.read(MOST_BYTES + 1)
    refuse_if_over(len(data), what)
    return data.encode(errors="replace") if isinstance(data, str) else data


def _from_zip(data: bytes) -> bytes:
    """The one file in an archive. A workbook is an archive too, and stays as it is."""
    archive = zipfile.ZipFile(io.BytesIO(data))
    refuse_if_over(sum(member.file_size for member in archive.infolist()))
    if "xl/workbook.xml" in archive.namelist():
        return data
    if "content.xml" in archive.namelist():
        raise ValueError("It is an OpenDocument file; save it as xlsx or CSV.")
    litter = re.compile(r"(?i)(^|/)(__MACOSX/|\.|readme|licen[cs]e)|/$|\.(pdf|md|html)$")
    members = [name for name in archive.namelist() if not litter.search(name)]
    if len(members) != 1:
        raise ValueError(f"The zip archive holds {members[:10]}; unzip it, and name one file.")
    with archive.open(members[0]) as file:
        return _read(file, "It unpacks to")


def contents(source: Source) -> bytes:
    """The bytes, out of any zip, gzip, xz or bzip2."""
    if isinstance(source, str | os.PathLike):
        path = pathlib.Path(source).expanduser()
        refuse_if_over(path.stat().st_size, "It is")
        with open(path, "rb") as file:
            data = _read(file, "It is")
    elif hasattr(source, "read"):
        data = _read(source, "It is")
    else:
        raise TypeError(f"path must be a path or an open file, not {checks.brief(source)}.")
    kind = "zip"
    try:
        for magic, (name, opened) in PACKED.items():
            if data.startswith(magic):
                kind = name
                packed = opened(io.BytesIO(data))
                data = _read(packed, "It unpacks to")
        if data.startswith(b"PK\x03\x04"):
            kind = "zip"
            inner = _from_zip(data)
            data = _from_zip(inner) if inner is not data and inner[:2] == b"PK" else inner
    except (
        EOFError,
        OSError,
        RuntimeError,
        zipfile.BadZipFile,
        lzma.LZMAError,
        zlib.error,
    ) as error:
        raise ValueError(f"It is a damaged or locked {kind} file: {error}.") from None
    if not data.strip():
        raise ValueError("It is empty.")
    return data


def decoded(data: bytes, names: Collection[str] = (), encoding: str | None = None) -> str:
    """The text. A file with no mark that is not UTF-8 gets the code page that spells `names`."""
    marked = next((codec for mark, codec in MARKS.items() if data.startswith(mark)), None)
    if marked is None and data[:200].count(0) > len(data[:200]) / 8:
        marked = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    texts = []
    known = encoding or marked
    candidates = [known] if known else ["utf-8", *CODE_PAGES]
    for codec in candidates:
        try:
            texts.append(data.decode(str(codec)))
        except (UnicodeDecodeError, LookupError):
            continue
        if codec == "utf-8":
            break
    if not texts or "\0" in texts[0].rstrip("\0"):
        raise ValueError("The file holds NUL bytes or is in no known encoding; save it as UTF-8.")
    if len(texts) > 1:
        wanted = [folded(name) for name in names if not str(name).isascii()]
        texts.sort(key=lambda text: -sum(map(folded(text[:1_000_000]).__contains__, wanted)))
    text = re.sub(r"\r+\n", "\n", texts[0]) if "\r\r" in texts[0] else texts[0]
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a\0")
