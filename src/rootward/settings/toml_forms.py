"""Read TOML as people type and paste it, wherever that can have only one meaning."""

import re
import tomllib
from typing import Any

from msgspec import inspect

_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
"""The full-width forms of the ASCII characters, which East Asian keyboards type."""
_SPACES = dict.fromkeys([0xA0, 0xDCA0, *range(0x2000, 0x200B), 0x202F, 0x3000], " ")
"""0xDCA0 is a no-break space that was saved in Latin-1."""
_INVISIBLE = dict.fromkeys([0x200B, 0x2060, 0xFEFF], "")
_TO_ASCII = _FULL_WIDTH | _SPACES | _INVISIBLE
_TOKEN = re.compile(
    r'(?P<kept>"""(?:[^\\]|\\.)*?(?:"{3,5}|\\?\Z)'
    r"|'''.*?(?:'{3,5}|\Z)"
    r'|"(?:[^"\\\n]|\\.)*+"?'
    r"|'[^'\n]*+'?"
    r"|#[^\n]*)"
    r'|[\u201c\u201d\u201e](?P<curly>[^"\u201c\u201d\u201e\n]*+)[\u201c\u201d]'
    r"|[^\x00-\x7f]",
    re.DOTALL,
)
"""A string or a comment, a string in curly quotes, or a character outside them that TOML does not allow."""
_WHOLE_NUMBER = re.compile(r"0|[1-9][0-9]{0,17}")
_NUMBER = re.compile(r"[0-9]{1,18}(?:\.[0-9]{1,18})?")
_BOOLEANS = {"true": True, "false": False}


def parse(text: str) -> dict[str, Any]:
    """Parse TOML, forgiving curly quotes and look-alike characters where the text is otherwise invalid.

    Valid TOML is read as it is, and what is inside a string is never changed. Raises TOMLDecodeError.
    """
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        return tomllib.loads(_TOKEN.sub(_plain_token, text))


def _plain_token(token: re.Match[str]) -> str:
    if token["curly"] is not None:
        return f'"{token["curly"]}"'
    return token["kept"] or token[0].translate(_TO_ASCII)


def plain(word: str) -> str:
    """A keyword, a number or a duration, without full-width characters, or spaces or a full stop around it."""
    return word.translate(_TO_ASCII).strip().removesuffix(".")


def respelled(value: Any, value_type: inspect.Type | None) -> Any:
    """The value with its keywords, numbers and booleans as their types spell them. Any other text stays as it is."""
    match value_type, value:
        case inspect.StructType(fields=fields), dict():
            types = {field.encode_name: field.type for field in fields}
            return {name: respelled(item, types.get(name)) for name, item in value.items()}
        case inspect.ListType(item_type=item_type), list():
            return [respelled(item, item_type) for item in value]
        case inspect.UnionType(types=members), _:
            return _respelled_for_union(value, members)
        case _, str():
            return _from_text(value, value_type)
    return value


def _respelled_for_union(value: Any, members: tuple[inspect.Type, ...]) -> Any:
    choices = [member for member in members if not isinstance(member, inspect.NoneType)]
    if len(choices) == 1:
        return respelled(value, choices[0])
    is_mnemonic_or_number = {type(choice) for choice in choices} == {inspect.StrType, inspect.IntType}
    if is_mnemonic_or_number and isinstance(value, str):
        return plain(value)
    return value


def _from_text(text: str, value_type: inspect.Type | None) -> object:
    """The keyword, number or boolean that a quoted value means, or else the text unchanged."""
    word = plain(text).lower()
    match value_type:
        case inspect.LiteralType(values=keywords) if word in keywords:
            return word
        case inspect.IntType() if _WHOLE_NUMBER.fullmatch(word):
            return int(word)
        case inspect.FloatType() if _NUMBER.fullmatch(word):
            return float(word)
        case inspect.BoolType() if word in _BOOLEANS:
            return _BOOLEANS[word]
    return text
