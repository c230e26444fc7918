"""Break each rule of docs/reference/conformance.md, and report the rows whose tests still pass."""

import argparse
import re
import sys

import pytest

from mutation.copies import run_tests
from mutation.edits import read_edits

TIMEOUT = 900
CRASH = re.compile(r"\b(NameError|UnboundLocalError|ImportError|ModuleNotFoundError)\b")
FAILED_TEST = re.compile(r"^(?:FAILED|ERROR) \S+?::(\w+)", re.MULTILINE)


def fault_of(result):
    """Why a run with a broken rule does not show that its row can fail. None if it does."""
    if result.status == pytest.ExitCode.OK:
        return "the tests still pass"
    if result.status != pytest.ExitCode.TESTS_FAILED or CRASH.search(result.output):
        return f"the edit breaks more than its rule, or the time ran out\n{result.output}"
    return None


def chosen_edits(arguments):
    return [
        edit
        for edit in read_edits()
        if edit.specification.startswith(arguments.specification)
        and (not arguments.rows or edit.row in arguments.rows or edit.row.partition(": ")[0] in arguments.rows)
        and re.search(arguments.name, edit.name)
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("specification", nargs="?", default="", help="such as rfc4035, or the start of that")
    parser.add_argument("rows", nargs="*", help="the first cell of a row, such as 5.3.1")
    parser.add_argument("--name", default="", help="only the edits whose name matches this regular expression")
    edits = chosen_edits(parser.parse_args())
    if not edits:
        sys.exit("no edit matches")
    unbroken = run_tests(sorted({test for edit in edits for test in edit.tests()}), {}, TIMEOUT)
    if unbroken.status != pytest.ExitCode.OK:
        sys.exit(f"{unbroken.output}\nthe tests must pass before a rule is broken")
    noticed = 0
    for edit in edits:
        result = run_tests(edit.tests(), {edit.file: edit.broken_source()}, TIMEOUT)
        if fault := fault_of(result):
            print(f"MISSED   {edit}: {fault}", flush=True)
        else:
            noticed += 1
            print(f"noticed  {edit} ({FAILED_TEST.search(result.output)[1]})", flush=True)
    print(f"{noticed} of {len(edits)} broken rules are noticed")
    sys.exit(noticed != len(edits))


if __name__ == "__main__":
    main()
