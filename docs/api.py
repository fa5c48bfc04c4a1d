"""A hook for MkDocs: every public name's docstring goes on the page api.md."""

import inspect

import jaxgrid as jg


def on_page_markdown(markdown, page, **_):
    if page.file.src_uri != "api.md":
        return markdown
    modules = {"jg": jg, "jg.noise": jg.noise, "jg.theory": jg.theory, "jg.plot": jg.plot}
    for title, module in modules.items():
        markdown += f"\n## {title}\n"
        for name in sorted(module.__all__, key=str.lower):
            if not inspect.ismodule(found := getattr(module, name)):
                markdown += f"\n::: {found.__module__}.{found.__name__}\n"
    return markdown
