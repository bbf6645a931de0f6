"""A MkDocs hook: GitHub needs a bar escaped in a table's code, and MkDocs would show the escape."""

import re
from typing import Any


def on_page_markdown(markdown: str, **_: Any) -> str:
    """The page without those escapes."""
    return re.sub(r"`[^`\n]+`", lambda code: code[0].replace(r"\|", "|"), markdown)
