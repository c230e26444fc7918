"""Run the quick tests of each package against a seeded sample of cosmic-ray's mutants, and list the survivors.

Cosmic-ray makes the mutants. Its own runner would change the working tree, so they are run in copies instead.
"""

import argparse
import difflib
import json
import os
import random
import sys
import tempfile
import time
from collections import defaultdict
from typing import NamedTuple

import pytest
from cosmic_ray import plugins
from cosmic_ray.ast import ast_nodes, get_ast
from cosmic_ray.mutating import mutate_code

from mutation import reach
from mutation.copies import run_tests
from support.needs import PROJECT

SOURCE = PROJECT / "src/rootward"
BASELINE_TIMEOUT = 3600
SLOWDOWN = 5
"""A mutant whose tests take this many times as long as usual is taken to hang, and so to be noticed."""
IN_PROCESS = ["-p", "mutation.in_process"]


class Package(NamedTuple):
    files: str
    tests: list[str]


PACKAGES = {
    "validator": Package(
        "validator/*.py",
        ["tests/validator", "tests/resolver"],
    ),
    "signer": Package(
        "signer/*.py",
        [
            "tests/signer",
            "tests/server/zones/test_signing.py",
            "tests/keymgr/test_key_storage.py",
            "tests/keymgr/test_rollovers.py",
            "tests/cli/test_sign_command.py",
            "tests/zone/test_as_the_servers.py",
        ],
    ),
    "zonecheck": Package("zonecheck/*.py", ["tests/zonecheck", "tests/signer"]),
    "prepublication": Package(
        "keymgr/prepublication.py",
        [
            "tests/keymgr/test_prepublication_rules.py",
            "tests/keymgr/test_damaged_history.py",
            "tests/server/zones/test_prepublication.py",
        ],
    ),
    "legacy": Package("legacy/*.py", ["tests/legacy"]),
}


class Mutant(NamedTuple):
    file: str
    line: int
    is_in_function: bool
    operator: str
    occurrence: int

    def source(self):
        return (SOURCE / self.file).read_text(encoding="utf-8")

    def mutated_source(self):
        return mutate_code(self.source(), plugins.get_operator(self.operator)(), self.occurrence)

    def __str__(self):
        difference = difflib.ndiff(self.source().splitlines(), self.mutated_source().splitlines())
        changes = [f"    {line[0]} {line[1:].strip()}" for line in difference if line[0] in "-+"]
        return "\n".join([f"{self.file}:{self.line}", *changes])


def is_in_annotation(node):
    """Changing the `|` of a type says nothing about the tests."""
    while node.parent:
        before = node.get_previous_sibling()
        if before == "->" or (before == ":" and node.parent.type in ("tfpdef", "annassign")):
            return True
        node = node.parent
    return False


def is_in_function_body(node):
    """Anything else runs when its module is imported, and may bear on any test."""
    while node.parent:
        if node.type == "suite" and node.parent.type == "funcdef":
            return True
        node = node.parent
    return False


def mutants_by_place(path):
    """A list for each place in the file. One `+` has a dozen mutants, and one `not` has one."""
    file = path.relative_to(SOURCE).as_posix()
    nodes = list(ast_nodes(get_ast(path.read_text(encoding="utf-8"))))
    places = defaultdict(list)
    for name in sorted(plugins.operator_names()):
        operator_class = plugins.get_operator(name)
        if operator_class.arguments():
            continue
        operator = operator_class()
        found = [(node, span) for node in nodes for span in operator.mutation_positions(node)]
        for occurrence, (node, span) in enumerate(found):
            if not is_in_annotation(node):
                places[span].append(Mutant(file, span[0][0], is_in_function_body(node), name, occurrence))
    return [places[span] for span in sorted(places)]


def choose(places, count, seed):
    """One mutant at each of so many places, or all mutants."""
    if count == "all":
        return [mutant for place in places for mutant in place]
    generator = random.Random(seed)
    shuffled = generator.sample(places, len(places))
    return [generator.choice(place) for place in shuffled[: int(count)]]


def run_unbroken(package):
    """By file and line, the tests that reach it."""
    with tempfile.NamedTemporaryFile() as output:
        os.environ[reach.OUTPUT] = output.name
        unbroken = run_tests([*IN_PROCESS, "-p", "mutation.reach", *package.tests], {}, BASELINE_TIMEOUT)
        if unbroken.status != pytest.ExitCode.OK:
            sys.exit(f"{unbroken.output}\nthe tests must pass before the source is mutated")
        return json.load(output)


def tests_for(mutant, package, reached):
    """Those that reach its line. If none is known to, all of the package's have their chance."""
    if not mutant.is_in_function:
        return package.tests
    return sorted(filter(None, reached[mutant.file].get(str(mutant.line), []))) or package.tests


def measure(name, count, seed):
    package = PACKAGES[name]
    started = time.monotonic()
    reached = run_unbroken(package)
    timeout = SLOWDOWN * (time.monotonic() - started)
    places = [place for path in sorted(SOURCE.glob(package.files)) for place in mutants_by_place(path)]
    mutants = choose(places, count, seed)
    killed = 0
    for number, mutant in enumerate(mutants, 1):
        tests = [*IN_PROCESS, *tests_for(mutant, package, reached)]
        status = run_tests(tests, {mutant.file: mutant.mutated_source()}, timeout).status
        if status == pytest.ExitCode.OK:
            print(f"mutant {number} survived: {mutant}", flush=True)
        else:
            killed += 1
            how = "timed out" if status is None else f"pytest's exit code {status}"
            print(f"mutant {number} killed: {mutant.file}:{mutant.line} ({how})", flush=True)
    print(f"{name}: {killed} of {len(mutants)} mutants killed, from {len(places)} places with seed {seed}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("packages", nargs="*", help=f"of {', '.join(PACKAGES)}")
    parser.add_argument("--mutants", default="50", help='how many for each package, or "all"')
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    if not set(arguments.packages) <= PACKAGES.keys():
        parser.error(f"the packages are {', '.join(PACKAGES)}")
    if arguments.mutants != "all" and not arguments.mutants.isdigit():
        parser.error('--mutants takes a number, or "all"')
    for name in arguments.packages or PACKAGES:
        measure(name, arguments.mutants, arguments.seed)


if __name__ == "__main__":
    main()
