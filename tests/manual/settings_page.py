"""The reference for the settings, from the classes that read them. A field's docstring is its description."""

import ast
import inspect
import json
from datetime import datetime
from itertools import pairwise
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Literal, Union, get_args, get_origin

import msgspec

from manual.markdown import escaped, table
from rootward.keymgr.policy_file import PolicyFile
from rootward.recursor import settings as recursor
from rootward.server import settings as server
from rootward.settings import daemons, values
from rootward.wire import times

HEAD = """# Settings

Settings are written in TOML. An unknown setting is an error, and a path is relative to the file that holds it. An
option on the command line overrides the file.

`make docs` writes this page from the classes that read the settings.
"""
SECTIONS = [
    (PolicyFile, "A zone's policy", "`ZONE.policy.toml` in the key directory, or else `policy.toml`."),
    (daemons.Daemon, "Both daemons", "At the top of the file that `serve --config` or `recursor --config` names."),
    (server.Config, "The server", "At the top of the server's file."),
    (server.Defaults, "The server: `[defaults]`", "For every zone. A `[[zone]]` table can override each of them."),
    (server.ZoneConfig, "The server: `[[zone]]`", "One table for each zone."),
    (server.GrantConfig, "The server: `[[zone.grant]]`", "Who may change what by dynamic update."),
    (daemons.Resolving, "The server: `[key-lookup]`", "How the server looks up the KEY records of SIG(0) clients."),
    (recursor.Config, "The recursor", "At the top of the recursor's file."),
    (recursor.SharedCacheConfig, "The recursor: `[shared-cache]`", "A cache in Redis that several recursors share."),
    (recursor.LocalRootConfig, "The recursor: `[local-root]`", "A local copy of the root zone (RFC 8806)."),
]
PLAIN_TYPES = {
    bool: "true or false",
    int: "number",
    float: "number",
    str: "text",
    Path: "path",
    datetime: "date and time",
}
VALUE_TYPES = {
    values.Address: "address",
    values.Server: "server",
    values.Primary: "primary",
    values.Listened: "listener",
    values.Network: "network",
    values.Name: "name",
    values.Span: "duration",
    values.Lifetime: "lifetime",
    values.Size: "size",
}


def descriptions(section):
    """By name, for the fields that the class itself declares. One with no docstring has None."""
    body = ast.parse(inspect.getsource(section)).body[0].body
    found = {}
    for statement, following in pairwise([*body, None]):
        if isinstance(statement, ast.AnnAssign):
            found[statement.target.id] = following.value.value if isinstance(following, ast.Expr) else None
    return found


def type_in_words(kind):
    origin = get_origin(kind)
    arguments = get_args(kind)
    if origin is Annotated:
        return type_in_words(arguments[0])
    if origin in (Union, UnionType):
        return " or ".join(type_in_words(one) for one in arguments if one is not NoneType)
    if origin is Literal:
        return ", ".join(f"`{json.dumps(choice)}`" for choice in arguments)
    if origin is list:
        return f"list of {type_in_words(arguments[0])}"
    if origin is dict:
        return f"table: {type_in_words(arguments[0])} = {type_in_words(arguments[1])}"
    if issubclass(kind, values.Section):
        return "table"
    return (PLAIN_TYPES | VALUE_TYPES)[kind]


def default_in_words(field):
    """Empty where a setting that is left out has no value of its own. Its description then says what happens."""
    if field.required:
        return "required"
    default = field.default_factory() if field.default is msgspec.NODEFAULT else field.default
    if default in (None, [], {}) or isinstance(default, values.Section):
        return ""
    if isinstance(default, values.Span):
        return times.describe_duration(default)
    if isinstance(default, values.Size):
        return f"{default / 1_000_000:g} MB"
    return f"`{json.dumps(default)}`"


def rows(section):
    described = descriptions(section)
    for field in msgspec.structs.fields(section):
        if field.name in described:
            meaning = escaped(described[field.name] or "")
            yield f"`{field.encode_name}`", type_in_words(field.type), default_in_words(field), meaning


def page():
    parts = [HEAD]
    for section, title, introduction in SECTIONS:
        parts += [
            f"## {title}\n",
            f"{introduction}\n",
            table(["Setting", "Value", "Default", "Meaning"], rows(section)),
        ]
    forms = [(word, escaped(inspect.getdoc(kind))) for kind, word in VALUE_TYPES.items()]
    parts += ["## How values are written\n", table(["Value", "Form"], forms)]
    return "\n".join(parts)
