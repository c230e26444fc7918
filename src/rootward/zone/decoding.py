"""Turn a file's bytes into blocks of text, whatever it was saved with."""

import codecs
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from msgspec import Struct

BLOCK_SIZE = 1 << 18
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OTHER_FORMATS = (
    (r"\s*<(?:[!?]|html|head|body|table|pre|div|meta)", "an HTML or XML page"),
    (r"\s*(?:\{\s*\"|\[\s*[{\"\]])", "JSON"),
    (r"\{\\rtf", "a rich text document"),
    (r";BIND LOG V9", "a journal of BIND's"),
    (r"%PDF-", "a PDF document"),
    (r"PK\x03\x04", "a ZIP archive or an office document"),
    (r"\x1f\udc8b", "a gzip archive"),
    (r"(?![^,\n]* (?:IN|TXT|SPF) )(?:sep=.\n)?\"?[\w .@*-]+\"?(?:,\"?[\w .@*:-]*\"?){2}", "a CSV file"),
    (r"(?i)(?:sep=.\n)?\"?(?:name|host|type|domain)[\w ]*\"?(?:;\"?[\w ]+\"?){2}", "a CSV file"),
)
_BIND_COMMENT = re.compile(r'("[^"]*")|/\*.*?\*/|(/\*).*|(?://|#)[^\n]*', re.DOTALL)
_LAST_ENTRY_START = re.compile(r".*\n(?=[^\s;])", re.DOTALL)


class Block(Struct, frozen=True):
    """A run of whole lines of a file, which can be parsed by itself."""

    text: str
    first_line: int
    is_last: bool


def decode(stream: BinaryIO) -> Iterator[str]:
    """Decode a stream piece by piece, with plain line ends.

    It is UTF-8 unless a byte-order mark or the zeros of UTF-16 say otherwise. Bytes that are not UTF-8 become lone
    surrogates.
    """
    data = stream.read(BLOCK_SIZE)
    encoding = _encoding_of(data)
    errors = "surrogateescape" if encoding == "utf-8-sig" else "replace"
    decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)(errors), translate=True)
    while data:
        yield decoder.decode(data)
        data = stream.read(BLOCK_SIZE)
    yield decoder.decode(b"", final=True)


def read_text(path: Path) -> str:
    with path.open("rb") as stream:
        return "".join(decode(stream))


def _encoding_of(start: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if start.startswith(mark):
            return encoding
    zeros = [byte == 0 for byte in start[:4]]
    if zeros == [False, True, False, True]:
        return "utf-16-le"
    if zeros == [True, False, True, False]:
        return "utf-16-be"
    return "utf-8-sig"


def other_format(text: str) -> str | None:
    """What kind of file this is, if it is plainly not a master file."""
    start = text[:1000]
    for pattern, kind in _OTHER_FORMATS:
        if re.match(pattern, start, re.IGNORECASE):
            return kind
    return None


def is_bind_raw(text: str) -> bool:
    """Whether it starts as BIND's raw format does: the format's number, and then its version."""
    return text.startswith(("\0\0\0\2\0\0\0\0", "\0\0\0\2\0\0\0\1"))


def blocks(pieces: Iterator[str], longest_line: int) -> Iterator[Block]:
    """Group text into blocks, cut where a new owner starts if possible. An endless line ends the blocks."""
    text = next(pieces, "")
    line = 1
    for piece in pieces:
        if len(text) >= BLOCK_SIZE // 8 and piece:
            match = _LAST_ENTRY_START.match(text)
            cut = match.end() if match else text.rfind("\n") + 1
            if cut:
                yield Block(text[:cut], line, is_last=False)
                line += text.count("\n", 0, cut)
                text = text[cut:]
            elif len(text) > longest_line:
                break
        text += piece
    yield Block(text, line, is_last=True)


def without_bind_comments(text: str) -> str:
    """Remove the comments from a part of BIND's configuration that holds keys.

    Of a comment that is never closed, `/*` is left.
    """
    return _BIND_COMMENT.sub(lambda match: match[1] or match[2] or " ", text)
