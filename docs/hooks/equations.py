"""A hook for MkDocs: LaTeX between `$$` becomes MathML, which browsers typeset with no script."""

import re

from latex2mathml.converter import convert


def on_page_markdown(markdown, **_):
    def typeset(equation):
        return f'<div class="equation">{convert(equation[1], display="block")}</div>'

    return re.sub(r"(?ms)^\$\$\n(.*?)\n\$\$$", typeset, markdown)
