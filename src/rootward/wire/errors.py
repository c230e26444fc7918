"""What the codecs raise."""


class WireError(ValueError):
    """Bytes that are not what the protocol says they must be."""


class TextError(ValueError):
    """Text that cannot be read. `culprit` is the part of it at fault."""

    def __init__(self, cause: str, culprit: str = "", fix: str = "") -> None:
        super().__init__(cause)
        self.culprit = culprit
        self.fix = fix


class NotIdna(TextError):
    """A label that is not ASCII, and has no IDNA form."""


def is_not(text: str, expected: str, fix: str = "") -> TextError:
    """The error that says that `text` is not what was expected, such as "an IPv4 address"."""
    shown = text if len(text) <= 60 else text[:57] + "..."
    quoted = shown if shown.startswith('"') else f'"{shown}"'
    return TextError(f"{quoted} is not {expected}", text, fix)
