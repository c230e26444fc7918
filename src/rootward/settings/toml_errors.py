"""Turn msgspec's complaint about a setting into a cause and a fix, in TOML's terms."""

import difflib
import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import msgspec

_TYPES_IN_WORDS = {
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
_MSGSPEC_NAMES = {"list": "array", "dict": "object"}
_FIXES = {
    "str": 'put the value in quotes, as in {name} = "...".',
    "int": "write a whole number without quotes, as in {name} = 1.",
    "float": "write a number without quotes, as in {name} = 1.",
    "bool": "write {name} = true or {name} = false, without quotes.",
    "array": "put the values in square brackets, as in {name} = [...].",
    "object": "write it as a table: a line [{name}], with its settings below.",
    "datetime": "write it without quotes, as in 2030-01-31T00:00:00Z.",
}
_UNKNOWN_FIELD = re.compile(r"Object contains unknown field `(.*)`", re.DOTALL)
_MISSING_FIELD = re.compile(r"Object missing required field `(.*)`")
_WRONG_TYPE = re.compile(r"Expected `(?P<expected>.+)`, got `(?P<actual>.+)`")
_OUT_OF_RANGE = re.compile(r"Expected `(?:int|float)` (?P<sign>[<>])= (?P<bound>.+)")
_NOT_HEX = re.compile(r"Expected `str` matching regex '\^\[0-9a-fA-F\]\{(?P<digits>[0-9]+)\}\$'")


class Explanation(NamedTuple):
    """What is wrong with a setting, and how to fix it."""

    cause: str
    fix: str


def explain(complaint: str, kind: type, table: Mapping[str, object]) -> Explanation:
    """Explain msgspec's complaint that `table` could not be converted to `kind`."""
    cause, _, location = complaint.partition(" - at `")
    setting = location.rstrip("`").rpartition("$")[2].lstrip(".")
    schema = msgspec.inspect.type_info(kind)
    if unknown := _UNKNOWN_FIELD.fullmatch(cause):
        name = unknown[1]
        return Explanation(f"{_dotted(setting, name)}: there is no such setting", _fix_for_unknown(name, schema))
    if missing := _MISSING_FIELD.fullmatch(cause):
        return Explanation(f"{_dotted(setting, missing[1])}: it is missing", "add it.")
    setting_type = _type_of(schema, setting)
    keywords = _keywords_of(setting_type)
    if _is_blank(_value_of(table, setting)):
        expected = f"one of {keywords}" if keywords else "a value"
        return Explanation(f"{setting}: it is empty", f"write {expected}, or remove it to get the default.")
    if cause.startswith("Invalid enum value") and keywords:
        value = cause.removeprefix("Invalid enum value ")
        return Explanation(f"{setting}: {value} is none of {keywords}", "write one of those.")
    if wrong_type := _WRONG_TYPE.fullmatch(cause):
        return _explain_wrong_type(setting, setting_type, wrong_type["expected"], wrong_type["actual"])
    cause = in_plain_words(cause)
    if setting:
        cause = f"{setting}: {cause}"
    return Explanation(cause, "correct that setting.")


def in_plain_words(cause: str) -> str:
    """Reword msgspec's complaint about a value that has the right type. An unfamiliar complaint stays as it is."""
    if out_of_range := _OUT_OF_RANGE.fullmatch(cause):
        side = "most" if out_of_range["sign"] == "<" else "least"
        return f"it must be at {side} {out_of_range['bound']}"
    if not_hex := _NOT_HEX.fullmatch(cause):
        return f"it must be {not_hex['digits']} hex digits"
    if cause == "Expected `array` of length >= 1":
        return "the list must not be empty"
    if cause.startswith("Invalid RFC3339"):
        return "it must be a date and time, such as 2030-01-31T00:00:00Z"
    return cause


def _explain_wrong_type(
    setting: str, setting_type: msgspec.inspect.Type | None, expected: str, actual: str
) -> Explanation:
    """Explain a value of the wrong type. `expected` and `actual` are as msgspec writes them, such as `int | null`."""
    allowed = [name for name in expected.split(" | ") if name in _FIXES] or ["str"]
    allowed_in_words = " or ".join(_TYPES_IN_WORDS[name] for name in allowed)
    actual = _MSGSPEC_NAMES.get(actual, actual)
    cause = f"{setting}: it must be {allowed_in_words}, but it is {_TYPES_IN_WORDS.get(actual, actual)}"
    if keywords := _keywords_of(setting_type):
        return Explanation(cause, f"write one of {keywords}.")
    return Explanation(cause, _fix_for_type(setting, allowed[0], setting_type))


def _dotted(table: str, name: str) -> str:
    return f"{table}.{name}" if table else name


def _keywords_of(setting_type: msgspec.inspect.Type | None) -> str:
    """The keywords that a setting takes, quoted and listed. Empty for any other kind of setting."""
    if not isinstance(setting_type, msgspec.inspect.LiteralType):
        return ""
    return ", ".join(f'"{keyword}"' for keyword in setting_type.values)


def _is_blank(value: object) -> bool:
    return isinstance(value, str) and not value.strip()


def _fix_for_unknown(name: str, schema: msgspec.inspect.Type) -> str:
    similar = difflib.get_close_matches(name, list(_setting_names(schema)), 1)
    if similar and similar != [name]:
        return f"write {similar[0]}, if that is what is meant."
    return "remove it, or move it."


def _fix_for_type(setting: str, expected: str, setting_type: msgspec.inspect.Type | None) -> str:
    name = re.sub(r"\[[^\]]*\]", "", setting)  # Without the indexes.
    is_list = isinstance(setting_type, msgspec.inspect.ListType)
    if isinstance(setting_type, msgspec.inspect.ListType):
        setting_type = setting_type.item_type
    is_item = setting.endswith("]")
    if isinstance(setting_type, msgspec.inspect.StructType) and (is_list or is_item):
        return f"start each with a line [[{name}]], in double brackets, with its settings below."
    if expected == "object":
        return _FIXES[expected].format(name=name)
    if is_item and expected == "str":
        return "put each value in quotes."
    return _FIXES[expected].format(name=name.rpartition(".")[2])


def _steps(setting: str) -> list[str]:
    """Split the path to a setting: `zone[0].denial` gives `zone`, `[0]` and `denial`."""
    return re.findall(r"\[[^\]]*\]|[^.\[]+", setting)


def _value_of(table: object, setting: str) -> object:
    value = table
    for step in _steps(setting):
        if isinstance(value, list) and step[1:-1].isdigit():
            value = value[int(step[1:-1])]
        elif isinstance(value, dict):
            value = value.get(step)
        else:
            return None
    return value


def _type_of(schema: msgspec.inspect.Type | None, setting: str) -> msgspec.inspect.Type | None:
    """The declared type of a setting. For an optional setting, this is the type that it has when it is present."""
    for step in _steps(setting):
        if isinstance(schema, msgspec.inspect.StructType):
            schema = next((field.type for field in schema.fields if field.encode_name == step), None)
        elif isinstance(schema, msgspec.inspect.ListType):
            schema = schema.item_type
        else:
            return None
        if isinstance(schema, msgspec.inspect.UnionType):
            schema = next(member for member in schema.types if not isinstance(member, msgspec.inspect.NoneType))
    return schema


def _setting_names(schema: msgspec.inspect.Type) -> Iterator[str]:
    """The names of the settings in a table and in all the tables below it."""
    if isinstance(schema, msgspec.inspect.StructType):
        for field in schema.fields:
            yield field.encode_name
            yield from _setting_names(field.type)
    elif isinstance(schema, msgspec.inspect.ListType):
        yield from _setting_names(schema.item_type)
    elif isinstance(schema, msgspec.inspect.UnionType):
        for member in schema.types:
            yield from _setting_names(member)
