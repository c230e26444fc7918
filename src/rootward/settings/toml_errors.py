"""Turn msgspec's complaint about a setting into a cause and a fix, in TOML's terms."""

import difflib
import re
from collections.abc import Iterator, Mapping

import msgspec

_KINDS = {
    "str": "text",
    "int": "a whole number",
    "float": "a number",
    "bool": "true or false",
    "array": "a list",
    "object": "a table",
    "datetime": "a date and time",
    "date": "a date",
    "time": "a time of day",
}
_PYTHON_NAMES = {"list": "array", "dict": "object"}
_FIXES = {
    "str": 'put the value in quotes, as in {name} = "...".',
    "int": "write a whole number without quotes, as in {name} = 1.",
    "float": "write a number without quotes, as in {name} = 1.",
    "bool": "write {name} = true or {name} = false, without quotes.",
    "array": "put the values in square brackets, as in {name} = [...].",
    "object": "write it as a table: a line [{name}], with its settings below.",
    "datetime": "write it without quotes, as in 2030-01-31T00:00:00Z.",
}
_WRONG_TYPE = re.compile(r"Expected `(.+)`, got `(.+)`")
_OUT_OF_RANGE = re.compile(r"Expected `(?:int|float)` ([<>])= (.+)")


def explain(complaint: str, kind: type, table: Mapping[str, object]) -> tuple[str, str]:
    """The cause and the fix. `table` is what could not be converted to `kind`."""
    cause, _, place = complaint.partition(" - at `")
    key = place.rstrip("`").rpartition("$")[2].lstrip(".")
    info = msgspec.inspect.type_info(kind)
    if unknown := re.fullmatch(r"Object contains unknown field `(.*)`", cause, re.DOTALL):
        return f"{key}{'.' * bool(key)}{unknown[1]}: there is no such key", _fix_for_unknown(unknown[1], info)
    if missing := re.fullmatch(r"Object missing required field `(.*)`", cause):
        return f"{key}{'.' * bool(key)}{missing[1]}: it is missing", "add it."
    setting = _type_of(info, key)
    words = (
        ", ".join(f'"{word}"' for word in setting.values) if isinstance(setting, msgspec.inspect.LiteralType) else ""
    )
    if _is_blank(_value_of(table, key)):
        wanted_value = f"one of {words}" if words else "a value"
        return f"{key}: it is empty", f"write {wanted_value}, or remove it to get the default."
    if cause.startswith("Invalid enum value") and words:
        return f"{key}: {cause.removeprefix('Invalid enum value ')} is none of {words}", "write one of those."
    if wrong := _WRONG_TYPE.fullmatch(cause):
        wanted = [one for one in wrong[1].split(" | ") if one in _FIXES] or ["str"]
        found = _PYTHON_NAMES.get(wrong[2], wrong[2])
        cause = f"{key}: it must be {' or '.join(_KINDS[one] for one in wanted)}, but it is {_KINDS.get(found, found)}"
        if words:
            return cause, f"write one of {words}."
        return cause, _fix_for_type(key, wanted[0], setting)
    cause = in_plain_words(cause)
    return f"{key}: {cause}" if key else cause, "correct that key."


def in_plain_words(cause: str) -> str:
    """For a value of the right type."""
    if bound := _OUT_OF_RANGE.fullmatch(cause):
        return f"it must be at {'most' if bound[1] == '<' else 'least'} {bound[2]}"
    if digits := re.fullmatch(r"Expected `str` matching regex '\^\[0-9a-fA-F\]\{([0-9]+)\}\$'", cause):
        return f"it must be {digits[1]} hex digits"
    if cause == "Expected `array` of length >= 1":
        return "the list must not be empty"
    if cause.startswith("Invalid RFC3339"):
        return "it must be a date and time, such as 2030-01-31T00:00:00Z"
    return cause


def _is_blank(value: object) -> bool:
    return isinstance(value, str) and not value.strip()


def _fix_for_unknown(name: str, info: msgspec.inspect.Type) -> str:
    close = difflib.get_close_matches(name, list(_keys_of(info)), 1)
    return f"write {close[0]}, if that is what is meant." if close and close != [name] else "remove it, or move it."


def _fix_for_type(key: str, wanted: str, setting: msgspec.inspect.Type | None) -> str:
    name = re.sub(r"\[[^\]]*\]", "", key)
    is_list = isinstance(setting, msgspec.inspect.ListType)
    if isinstance(setting, msgspec.inspect.ListType):
        setting = setting.item_type
    is_item = key.endswith("]")
    if isinstance(setting, msgspec.inspect.StructType) and (is_list or is_item):
        return f"start each with a line [[{name}]], in double brackets, with its settings below."
    if wanted == "object":
        return _FIXES[wanted].format(name=name)
    if is_item and wanted == "str":
        return "put each value in quotes."
    return _FIXES[wanted].format(name=name.rpartition(".")[2])


def _steps(key: str) -> list[str]:
    """`zone[0].denial` gives `zone`, `[0]` and `denial`."""
    return re.findall(r"\[[^\]]*\]|[^.\[]+", key)


def _value_of(table: object, key: str) -> object:
    for step in _steps(key):
        if isinstance(table, list) and step[1:-1].isdigit():
            table = table[int(step[1:-1])]
        else:
            table = table.get(step) if isinstance(table, dict) else None
    return table


def _type_of(info: msgspec.inspect.Type | None, key: str) -> msgspec.inspect.Type | None:
    for step in _steps(key):
        if isinstance(info, msgspec.inspect.StructType):
            info = next((field.type for field in info.fields if field.encode_name == step), None)
        else:
            info = info.item_type if isinstance(info, msgspec.inspect.ListType) else None
        if isinstance(info, msgspec.inspect.UnionType):
            info = next(member for member in info.types if not isinstance(member, msgspec.inspect.NoneType))
    return info


def _keys_of(info: msgspec.inspect.Type) -> Iterator[str]:
    if isinstance(info, msgspec.inspect.StructType):
        for field in info.fields:
            yield field.encode_name
            yield from _keys_of(field.type)
    elif isinstance(info, msgspec.inspect.ListType):
        yield from _keys_of(info.item_type)
    elif isinstance(info, msgspec.inspect.UnionType):
        for member in info.types:
            yield from _keys_of(member)
