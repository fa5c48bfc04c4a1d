"""A hook for MkDocs: every public name's docstring goes on the page api.md."""

import inspect
import pathlib
import re

import jaxgrid as jg

REFERENCE = pathlib.Path(__file__).parents[1] / "reference.md"
#: The classes whose members the reference lists under a heading, and not in their own rows.
RESULTS = "Solution", "Ensemble"


def offered_by(name):
    """The members of a class that the reference names, in the rows that name the class."""
    text = REFERENCE.read_text("utf-8")
    rows = [row for row in text.splitlines() if re.search(rf"`(noise\.)?{name}\b", row)]
    if name in RESULTS:
        rows.append(text.partition("## Results")[2].partition("\n## ")[0])
    return set(re.findall(r"(?:`|\w)\.([a-z]\w*)", " ".join(rows)))


def entry(found):
    """What mkdocstrings needs for one function, or for a class and the members that are offered."""
    heading = f"\n::: {found.__module__}.{found.__name__}\n"
    if not inspect.isclass(found):
        return heading
    members = sorted(offered_by(found.__name__) & set(dir(found)))
    listed = members or "false"
    # An empty list would show all that the class inherits.
    return f"{heading}    options:\n      members: {listed}\n      inherited_members: {listed}\n"


def on_page_markdown(markdown, page, **_):
    if page.file.src_uri != "api.md":
        return markdown
    modules = {"jg": jg, "jg.noise": jg.noise, "jg.theory": jg.theory, "jg.plot": jg.plot}
    modules["jg.mobility"] = jg.mobility
    for title, module in modules.items():
        markdown += f"\n## {title}\n"
        for name in sorted(module.__all__, key=str.lower):
            if not inspect.ismodule(found := getattr(module, name)):
                markdown += entry(found)
    return markdown
