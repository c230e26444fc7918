"""The reference for the commands, from their own help."""

import inspect

import typer

from manual.markdown import escaped, table
from rootward.cli.app import app

HEAD = """# Commands

This is every command with its arguments and options. `rootward COMMAND --help` prints the same text.

| Exit code | Meaning |
|---|---|
| 0 | All is well |
| 1 | The input or the answer is faulty |
| 2 | Wrong usage, or a file that cannot be opened |

Results go to standard output. An option that has no effect beside the others earns the warning `setting-ignored` on
standard error, and the exit code stays the same.

`make docs` writes this page from `src/rootward/cli/`.
"""


def commands(group, context):
    """Each command that can be run, with a context that knows its full name."""
    for name, command in group.commands.items():
        inner = typer.Context(command, info_name=name, parent=context)
        if hasattr(command, "commands"):
            yield from commands(command, inner)
        else:
            yield command, inner


def section(command, context):
    description, _, example = inspect.cleandoc(command.help).partition("Example:")
    usage = " ".join([context.command_path, *command.collect_usage_pieces(context)])
    records = filter(None, (parameter.get_help_record(context) for parameter in command.params))
    rows = [(_code(spelling), escaped(meaning)) for spelling, meaning in records]
    parts = [
        f"## {context.command_path}\n",
        f"```text\n{usage}\n```\n",
        escaped(description.strip()) + "\n",
        table(["Argument or option", "Meaning"], rows),
    ]
    if example:
        parts.append(f"For example:\n\n```sh\n{example.strip()}\n```\n")
    return "\n".join(parts)


def _code(spelling):
    """A bar would end the table's cell, and no escape for it is read alike everywhere."""
    return " or ".join(f"`{part.strip()}`" for part in spelling.replace("<", "").replace(">", "").split("|"))


def page():
    top = typer.main.get_command(app)
    context = typer.Context(top, info_name="rootward")
    return "\n".join([HEAD, *(section(command, inner) for command, inner in commands(top, context))])
