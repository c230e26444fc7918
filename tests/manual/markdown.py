"""The little Markdown that the generated pages need."""

import re


def escaped(text):
    """Plain text, in which only `code` keeps its meaning."""
    parts = re.split(r"(`[^`]*`)", text)
    return "".join(part if part.startswith("`") else _escaped_prose(part) for part in parts)


def _escaped_prose(text):
    text = re.sub(r"([\\|*\[\]])", r"\\\1", text)
    return text.replace("<", "&lt;")


def table(headings, rows):
    lines = [_row(headings), "|" + "---|" * len(headings), *map(_row, rows)]
    return "\n".join(lines) + "\n"


def _row(cells):
    return "| " + " | ".join(" ".join(str(cell).split()) for cell in cells) + " |"
