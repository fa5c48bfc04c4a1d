"""Names as people write them, and as they are compared."""

import html
import re
import unicodedata
from typing import Any

CODE = re.compile(r"0*(\d+?)(?:\.0+)?")
RAISED = re.compile(r"(?<=\S)(?<![mM])[⁰¹²³⁴⁵⁶⁷⁸⁹ᵃᵇᶜᵈᵉᵖ⁾⁽]+$")


def cleaned(cell: object) -> Any:
    """Text without its invisible marks, spare spaces and raised footnotes. Other values stay."""
    if not isinstance(cell, str):
        return "" if cell is None else cell
    if not cell.isascii():
        cell = re.sub("[\u200b-\u200f\u202a-\u202e\u2060\ufeff]", "", cell)
        # First, or 12¹ would become 121.
        cell = unicodedata.normalize("NFKC", RAISED.sub("", cell.rstrip())).replace("\u2212", "-")
    cell = " ".join(cell.split())
    # Excel keeps leading zeros with ="007", and some programs quote with apostrophes.
    quoted = cell[:1] in "='" and re.fullmatch(r"=\"(.*)\"|'(.*?)'?", cell)
    return (quoted[1] or quoted[2] or "") if quoted else cell


def folded(name: object) -> str:
    """A name as it is compared: letter case, spaces and underscores do not count."""
    if isinstance(name, float) and name.is_integer():
        name = int(name)
    return " ".join(cleaned(str(name)).replace("_", " ").casefold().split())


def as_code(name: object) -> str | None:
    """The digits that 01901, 1901 and 1901.0 share, or None for a name that is no code."""
    code = CODE.fullmatch(str(name).strip())
    return code[1] if code else None


def loosely(name: object) -> str:
    """Also without punctuation, which R turns into dots, and without the X that R puts first."""
    name = folded(name)
    if code := as_code(name.removeprefix("x")):
        return code
    return " ".join(re.sub(r"[^\w]+", " ", re.sub(r"^x(?=[\d.])", "", name)).split()) or name


class Report(str):
    """Text that shows as itself at a prompt and in a notebook."""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self)}</pre>"
