"""Peers and conformance data: a test skips where they are missing, and fails instead under CI=true."""

import os
import shutil
from pathlib import Path

import pytest

PROJECT = Path(__file__).resolve().parents[2]


def missing(what):
    (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"{what} is not available")


def peer(program):
    """The path of another implementation's program."""
    return shutil.which(program, path=f"{os.environ['PATH']}:/usr/sbin:/usr/local/sbin") or missing(program)


def shared(relative):
    path = PROJECT.parent / "shared" / relative
    return path if path.exists() else missing(f"../shared/{relative}")
