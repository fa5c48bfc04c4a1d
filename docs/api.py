"""A hook for MkDocs: every public name's docstring goes on the page api.md."""

import inspect
import pathlib
import re

import jaxgrid as jg

DOCS = pathlib.Path(__file__).parent
#: What these pages name is how jaxgrid is built, and not what it offers.
NOT_OF_THE_MANUAL = {"architecture.md"}


def named_in_the_manual():
    """Every word that follows a dot or a backtick on one of its pages."""
    pages = [DOCS.parent / "README.md", *DOCS.glob("*.md")]
    text = "\n".join(
        page.read_text("utf-8") for page in pages if page.name not in NOT_OF_THE_MANUAL
    )
    return set(re.findall(r"[.`]([a-z]\w*)", text))


def entry(found, named):
    """What mkdocstrings needs for one function, or for a class and the members that are offered."""
    heading = f"\n::: {found.__module__}.{found.__name__}\n"
    if not inspect.isclass(found):
        return heading
    members = sorted(named & set(dir(found)))
    return f"{heading}    options:\n      members: {members}\n"


def on_page_markdown(markdown, page, **_):
    if page.file.src_uri != "api.md":
        return markdown
    named = named_in_the_manual()
    modules = {"jg": jg, "jg.noise": jg.noise, "jg.theory": jg.theory, "jg.plot": jg.plot}
    modules["jg.mobility"] = jg.mobility
    for title, module in modules.items():
        markdown += f"\n## {title}\n"
        for name in sorted(module.__all__, key=str.lower):
            if not inspect.ismodule(found := getattr(module, name)):
                markdown += entry(found, named)
    return markdown
