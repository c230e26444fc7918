"""Read a file that is held whole, such as settings, a key, trust anchors or an update script, as people save it."""

import io
import re
from pathlib import Path
from typing import BinaryIO

from rootward import limits
from rootward.findings import files as faults
from rootward.findings.errors import Error
from rootward.findings.model import Place
from rootward.zone import decoding

_COLOUR = re.compile(r"\x1b\[[0-9;]{0,40}[mK]|\x1b\(B")
_QUOTED = re.compile(r'"[^"\n]*"')
_FENCE = re.compile(r"(?:`{3,}|~{3,})[ \t]*[\w-]*")
_DOS_END_OF_FILE = "\x1a"


def read(path: Path) -> str:
    """A file's text, `unwrapped`, with each line still at its own number. Raises Error and OSError."""
    return unwrapped(read_verbatim(path))


def read_verbatim(path: Path) -> str:
    """A file's text with nothing taken off, as for a secret. Raises Error and OSError."""
    return decoded(read_bytes(path))


def read_bytes(path: Path) -> bytes:
    """A file's bytes. Raises Error if it is too large, and OSError."""
    with path.open("rb") as stream:
        _check_size(path.stat().st_size, str(path))
        return _read_up_to_limit(stream, str(path))


def read_stream(stream: BinaryIO, source: str) -> str:
    """Like `read`, but from a stream, which may never end."""
    return unwrapped(decoded(_read_up_to_limit(stream, source)))


def decoded(data: bytes) -> str:
    """Decode UTF-8 or UTF-16, with plain line ends."""
    return "".join(decoding.decode(io.BytesIO(data)))


def _read_up_to_limit(stream: BinaryIO, source: str) -> bytes:
    data = io.BytesIO()
    while block := stream.read(decoding.BLOCK_SIZE):
        _check_size(data.tell() + len(block), source)
        data.write(block)
    return data.getvalue()


def unwrapped(text: str) -> str:
    """The text without what a terminal, a Markdown page or DOS has put around it."""
    return _without_fence(_without_colours(text.removesuffix(_DOS_END_OF_FILE)))


def _check_size(size: int, source: str) -> None:
    if size > limits.TEXT_FILE_SIZE.value:
        fix = "check that it is the file that you meant."
        raise Error(faults.FILE_LIMIT(what="this file", limit=limits.TEXT_FILE_SIZE, fix=fix).at(Place(source, 1)))


def _without_colours(text: str) -> str:
    """Remove a terminal's colour codes. Codes that stand only inside quotes may be data, so they stay."""
    if "\x1b" in text and _COLOUR.search(_QUOTED.sub("", text)):
        return _COLOUR.sub("", text)
    return text


def _without_fence(text: str) -> str:
    """Remove a Markdown code fence from around the text.

    The closing fence leaves no empty line behind, since that would make an update script send.
    """
    opening, _, rest = text.strip().partition("\n")
    body, newline, closing = rest.rpartition("\n")
    if not _FENCE.fullmatch(opening.strip()) or not _FENCE.fullmatch(closing.strip()):
        return text
    if not body.strip():  # An empty file can be an instruction, which an empty fence is not.
        return text
    lines_before = text.count("\n", 0, text.index(opening)) + 1
    return "\n" * lines_before + body + newline
