"""The backslash escapes of master files (RFC 1035 §5.1)."""

import re

from rootward.wire.errors import TextError

_ESCAPE = re.compile(rb"\\(\d{3}|\D|)", re.DOTALL)


def unescape(text: str) -> bytes:
    """The bytes that text with \\X and \\DDD escapes stands for. Raises TextError."""
    data = text.encode("utf-8", "surrogateescape")
    if b"\\" not in data:
        return data

    def resolve(match: re.Match[bytes]) -> bytes:
        escaped = match[1]
        if len(escaped) == 1:
            return escaped
        if not escaped or int(escaped) > 255:
            raise TextError("a backslash must be followed by a character, or by three digits up to 255", text)
        return bytes([int(escaped)])

    return _ESCAPE.sub(resolve, data)


def escape_non_ascii(text: str) -> str:
    """The same bytes, with \\DDD for each that is not ASCII."""
    data = text.encode("utf-8", "surrogateescape")
    return "".join(chr(byte) if byte < 0x80 else f"\\{byte:03d}" for byte in data)


class Escaper:
    """Writes bytes as printable ASCII, with a backslash before each of `special`, and `numeric` ones as \\DDD."""

    def __init__(self, special: bytes, *, lowest_plain: int, numeric: bytes = b"") -> None:
        self._plain = bytes(byte for byte in range(lowest_plain, 127) if byte not in special + numeric)
        self._table = [f"\\{byte:03d}" for byte in range(256)]
        for byte in special:
            self._table[byte] = f"\\{chr(byte)}"
        for byte in self._plain:
            self._table[byte] = chr(byte)

    def escape(self, data: bytes) -> str:
        if not data.translate(None, self._plain):
            return data.decode()
        return "".join([self._table[byte] for byte in data])
