"""Installed outside the checkout, the commands work. Nothing is downloaded: dependencies come from this environment."""

import importlib.util
import os
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

from support import needs
from support.zones import zone_text

PIP = ["-m", "pip", "--disable-pip-version-check", "--no-cache-dir"]
OFFLINE = ["--no-index", "--no-deps", "--no-build-isolation"]


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=600, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def built_wheel(directory):
    """By way of the source distribution, so that one must be whole too."""
    run(sys.executable, "-m", "build", "--no-isolation", "--outdir", directory, needs.PROJECT)
    (wheel,) = directory.glob("*-py3-none-any.whl")
    return wheel


def git_url(_):
    """What is committed, which a file that is ignored by mistake is not."""
    needs.peer("git")
    if not (needs.PROJECT / ".git").exists():
        needs.missing("the project's git repository")
    return f"git+{needs.PROJECT.as_uri()}"


@pytest.mark.parametrize("source", [built_wheel, git_url])
def test_the_installed_commands_sign_and_verify_a_zone(tmp_path, source):
    backend = importlib.util.find_spec("hatchling") or needs.missing("hatchling")
    home = tmp_path / "environment"
    venv.create(home, symlinks=True)
    python, command = home / "bin" / "python", home / "bin" / "rootward"
    packages = Path(sysconfig.get_path("purelib", "venv", {"base": home}))
    # A directory named in a .pth file has its own .pth files ignored, so an editable install stays out of sight.
    borrowed = [sysconfig.get_path("purelib"), sysconfig.get_path("platlib"), str(Path(backend.origin).parents[1])]
    (packages / "dependencies.pth").write_text("\n".join(borrowed))
    outside = {"cwd": tmp_path, "env": {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}}
    run(python, *PIP, "install", *OFFLINE, "--ignore-installed", "--no-compile", source(tmp_path / "dist"), **outside)

    assert run(python, "-c", "import rootward; print(*rootward.__path__)", **outside) == f"{packages / 'rootward'}\n"
    assert (packages / "rootward" / "py.typed").exists()
    (tmp_path / "example.zone").write_text(zone_text())
    (tmp_path / "anchor").write_text(run(command, "sign", "example.zone", **outside))
    verdict = run(command, "verify", "example.zone.signed", "--anchor", "anchor", **outside)
    assert "verifies against its trust anchor" in verdict
