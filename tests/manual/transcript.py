"""Run a page of the manual as its reader would, and compare what is printed with what the page shows.

A block with `title="FILE"` is saved as that file. In a `console` block, a line that starts with `$ ` is a command, and
the lines below it are its output and its errors. All of a page's commands run in one shell, in a directory that starts
empty. A command that ends with `&` is given time to print what the page shows. A command may fail only if the next one
is `echo $?`.

Numbers, digests, keys and white space need not match, since they differ between runs. `...` stands for any text, and
on a line of its own for any number of lines.

    python -m manual.transcript docs/start/sign-a-zone.md
"""

import contextlib
import os
import re
import signal
import subprocess
import sys
import tempfile
import textwrap
import time
from pathlib import Path
from typing import NamedTuple

PATIENCE = 60
_BLOCK = re.compile(r"^( *)```(\w+)(?: title=\"([^\"]+)\")?\n(.*?)^\1```$", re.DOTALL | re.MULTILINE)
_COMMAND = re.compile(r"^\$ ((?:.*\\\n)*.*)\n", re.MULTILINE)
_VARIABLE = re.compile(r"(?<![\w+/])(?:[0-9A-Fa-f]{16,}|[0-9A-Va-v]{32}|[A-Za-z0-9+/]{40,}=*)(?![\w+/])|[0-9][0-9,]*")


class File(NamedTuple):
    name: str
    text: str


class Command(NamedTuple):
    line: str
    shown: str
    may_fail: bool


def steps(page):
    for _, language, title, indented in _BLOCK.findall(page):
        body = textwrap.dedent(indented)
        if title:
            yield File(title, body)
        elif language == "console":
            _, *parts = _COMMAND.split(body)
            lines = parts[::2]
            for line, shown, following in zip(lines, parts[1::2], [*lines[1:], None], strict=True):
                yield Command(line, shown, following == "echo $?")


def _normalised(text):
    lines = (" ".join(_VARIABLE.sub("0", line).split()) for line in text.splitlines())
    return [line for line in lines if line]


def matches(shown, printed):
    pattern = ""
    for line in _normalised(shown):
        if line == "...":
            pattern += r"(?:.*\n)*?"
        else:
            pattern += ".*".join(map(re.escape, line.split("..."))) + r"\n"
    return bool(re.fullmatch(pattern, "".join(f"{line}\n" for line in _normalised(printed))))


class Shell:
    def __init__(self, scratch):
        self._scratch = scratch
        self._count = 0
        home = scratch / "home"
        home.mkdir()
        environment = {
            "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}:/usr/sbin",
            "PYTHONPATH": os.environ.get("PYTHONPATH", ""),
            "PYTHONUNBUFFERED": "1",
            "HOME": str(home),
            "LANG": "C.UTF-8",
        }
        self._process = subprocess.Popen(
            ["bash"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            cwd=home,
            env=environment,
            process_group=0,
        )

    def _run(self, script):
        """Its exit code, which `$?` also has in the next script."""
        self._process.stdin.write(f'(exit "${{status:-0}}"); {script}\nstatus=$?; echo $status\n')
        self._process.stdin.flush()
        return int(self._process.stdout.readline())

    def save(self, file):
        source = self._scratch / "file"
        source.write_text(file.text, encoding="utf-8")
        self._run(f"install -D -m 644 {source} '{file.name}'")

    def fault_in(self, command):
        """How the command differs from the page. None if it does not."""
        self._count += 1
        output = self._scratch / f"{self._count}.out"
        status = self._run(f"{{ {command.line}\n}} > {output} 2>&1 < /dev/null")
        deadline = time.monotonic() + (PATIENCE if command.line.endswith("&") else 0)
        while not matches(command.shown, printed := output.read_text(encoding="utf-8")):
            if time.monotonic() >= deadline:
                return f"$ {command.line}\nThe page shows:\n{command.shown}\nIt printed:\n{printed}"
            time.sleep(0.05)
        if command.line == "echo $?" and printed.strip() != command.shown.strip():
            return f"An exit code was {printed.strip()}, and the page shows {command.shown.strip()}."
        if status and not command.may_fail:
            return f"$ {command.line}\nIt exited with {status}, and the page does not show that with `echo $?`."
        return None

    def close(self):
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self._process.pid, signal.SIGKILL)  # With the servers that the page started.
        self._process.wait()


def faults_in(page):
    with tempfile.TemporaryDirectory() as scratch, contextlib.closing(Shell(Path(scratch))) as shell:
        for step in steps(page):
            if isinstance(step, File):
                shell.save(step)
            elif fault := shell.fault_in(step):
                yield fault


def main():
    """It starts itself again in a network namespace that has only loopback, and where every port is free."""
    if sys.argv[1] != "--fenced":
        script = 'ip link set lo up && exec "$0" -m manual.transcript --fenced "$1"'
        fence = ["--map-root-user", "--net", "--pid", "--fork", "--kill-child"]
        os.execvp("unshare", ["unshare", *fence, "sh", "-c", script, sys.executable, sys.argv[1]])
    faults = list(faults_in(Path(sys.argv[2]).read_text(encoding="utf-8")))
    sys.exit("\n\n".join(faults) or None)


if __name__ == "__main__":
    main()
