"""An MkDocs hook that turns LaTeX into MathML, which a browser renders by itself."""

import html
import re

from latex2mathml.converter import convert

_MARKED = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)


def on_page_content(content: str, **_: object) -> str:
    """Replace each formula that Arithmatex has marked."""
    display = {"span": "inline", "div": "block"}
    return _MARKED.sub(
        lambda m: convert(html.unescape(m[2]).strip(), display=display[m[1]]), content
    )
