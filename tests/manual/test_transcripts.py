"""Every `console` example in the manual prints what the manual shows."""

import os
import re
import subprocess
import sys

import pytest

from manual import transcript
from support import needs

PAGES = sorted(path for path in (needs.PROJECT / "docs").rglob("*.md") if "```console" in path.read_text("utf-8"))
PROGRAMS = re.compile(r"\b(k?dig|nsupdate|tsig-keygen|dnssec-[a-z]+|softhsm2-util|redis-server|curl|jq|openssl)(?= )")
"""Those that a page may need besides Rootward and a POSIX shell's usual ones."""


def run(page):
    for step in transcript.steps(page.read_text("utf-8")):
        for program in PROGRAMS.findall(step.line) if isinstance(step, transcript.Command) else ():
            needs.peer(program)
    unshare, ip = map(needs.peer, ("unshare", "ip"))
    if subprocess.run([unshare, "-rnpf", ip, "link", "set", "lo", "up"], check=False).returncode:
        needs.missing("a network namespace")
    environment = os.environ | {"PYTHONPATH": str(needs.PROJECT / "tests"), "PATH": f"{os.environ['PATH']}:/usr/sbin"}
    command = [sys.executable, "-m", "manual.transcript", page]
    return subprocess.run(command, capture_output=True, text=True, env=environment, timeout=600, check=False)


@pytest.mark.parametrize("page", PAGES, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_a_pages_commands_print_what_it_shows(page):
    done = run(page)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    ("example", "is_right"),
    [
        ("$ cat note\nkey 12345 is ready", True),
        ("$ cat note\nkey 12345 is retired", False),
        ("$ false", False),
        ("$ false\n$ echo $?\n1", True),
        ("$ false\n$ echo $?\n2", False),
    ],
)
def test_a_page_that_is_wrong_is_noticed(tmp_path, example, is_right):
    page = tmp_path / "page.md"
    page.write_text(f'```text title="note"\nkey 7 is ready\n```\n\n```console\n{example}\n```\n')
    assert (run(page).returncode == 0) == is_right


@pytest.mark.parametrize(
    ("shown", "expected"), [("a\n...\nd", True), ("a\nb ...\nd", True), ("a\nd", False), ("a\n...\ne", False)]
)
def test_only_three_dots_leave_output_out(shown, expected):
    assert transcript.matches(shown, "a\nb c\nd\n") == expected
