"""Run tests against a temporary copy of the source. The working tree is never changed."""

import compileall
import contextlib
import os
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from support.needs import PROJECT


class Result(NamedTuple):
    status: int | None
    """The exit code of pytest. None if the time ran out."""
    output: str


def run_tests(tests, changed_files, timeout):
    """Stops at the first failure. `changed_files` maps paths under src/rootward/ to their new text."""
    compileall.compile_dir(PROJECT / "src", quiet=1)  # The copy then compiles only the changed files.
    with tempfile.TemporaryDirectory(prefix="rootward-") as directory:
        source = Path(directory) / "src"
        shutil.copytree(PROJECT / "src", source)
        for file, text in changed_files.items():
            (source / "rootward" / file).write_text(text, encoding="utf-8")
        options = ["-xq", "--tb=line", "-p", "no:cacheprovider", f"--basetemp={directory}/t"]
        # CI=true makes a test fail, not skip, if its peer is missing.
        environment = os.environ | {"PYTHONPATH": str(source), "CI": "true", "PYTHONDONTWRITEBYTECODE": ""}
        with open(Path(directory) / "output", "w+", encoding="utf-8") as output:
            status = _run([sys.executable, "-m", "pytest", *options, *tests], environment, output, timeout)
            output.seek(0)
            return Result(status, output.read())


def _run(command, environment, output, timeout):
    process = subprocess.Popen(command, cwd=PROJECT, env=environment, stdout=output, stderr=output, process_group=0)
    try:
        return process.wait(timeout)
    except subprocess.TimeoutExpired:
        return None
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)  # With any server that it left behind.
        process.wait()
