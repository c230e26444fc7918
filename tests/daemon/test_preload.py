"""A daemon imports nothing once it has given up its privileges."""

import ast
import os
import pwd
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import dns.message
import pytest

import rootward
from support.commands import daemon, metrics_of
from support.serving import GRANT, code, look_up, over_tcp, transferred, update, write_config
from support.zones import AWKWARD, zone_text

USER = pwd.getpwuid(os.getuid()).pw_name
SPY = """
import os, sys

class Finder:
    '''It notes each module that exists and is about to be imported.'''

    def find_spec(self, name, path, target=None):
        if any(finder.find_spec(name, path) for finder in sys.meta_path[1:]):
            os.write(late, f"{name}\\n".encode())

def become(user):
    real(user)
    sys.meta_path.insert(0, Finder())

from rootward.daemon import lifecycle
late = os.open(os.environ["LATE_IMPORTS"], os.O_WRONLY | os.O_APPEND | os.O_CREAT)
real = lifecycle._become
lifecycle._become = become
"""


@pytest.fixture
def late(tmp_path, monkeypatch):
    """The file in which a daemon lists what it imports after the change of user."""
    (tmp_path / "spy").mkdir()
    (tmp_path / "spy/sitecustomize.py").write_text(SPY)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path / "spy"))
    monkeypatch.setenv("LATE_IMPORTS", str(tmp_path / "late"))
    return tmp_path / "late"


def test_serve_imports_nothing_after_the_change_of_user(tmp_path, late):
    (tmp_path / "example.zone").write_text(zone_text(f"{AWKWARD}\nbücher A 192.0.2.1\nloc LOC 1 N 2 E 3m"))
    zones = f'[[zone]]\nfile = "example.zone"\nsign = true\nallow-transfer = ["127.0.0.1"]\n{GRANT}'
    zones += '[[zone]]\nname = "catalog.invalid"\ncatalog = "produce"\n'
    zones += '[[zone]]\nname = "secondary"\nprimaries = ["127.0.0.1:9"]\n'
    config = write_config(tmp_path, f'user = "{USER}"\nmetrics = "127.0.0.1:0"\n{zones}')
    with daemon("serve", "--config", config) as process:
        assert code(over_tcp(process.port, update("add new 60 A 192.0.2.9"))) == "NOERROR"
        assert "new.example." in transferred(process.port).to_text()
        assert metrics_of(process)['rootward_zone_served{zone="example."}'] == 1
        process.send_signal(signal.SIGHUP)
        process.said("reloaded")
    assert late.read_text() == ""


def test_the_recursor_imports_nothing_after_the_change_of_user(tmp_path, late):
    (tmp_path / "root.zone").write_text(zone_text("www A 192.0.2.1", "."))
    with daemon("serve", tmp_path / "root.zone", "--sign") as upstream:
        (anchor,) = (tmp_path / "keys").glob("*.key")
        (tmp_path / "recursor.toml").write_text(
            f'user = "{USER}"\nstate = "state"\nmetrics = "127.0.0.1:0"\nanchors = ["{anchor}"]\n'
            f'[forward]\n"." = ["127.0.0.1:{upstream.port}"]\n[shared-cache]\nurl = "redis://127.0.0.1:9/0"\n'
        )
        with daemon("recursor", "--config", tmp_path / "recursor.toml") as process:
            assert look_up(process.port, "www.") == ["192.0.2.1"]
            assert code(over_tcp(process.port, dns.message.make_query("missing.", "A"))) == "NXDOMAIN"
            assert "rootward_queries_total" in metrics_of(process)
    assert late.read_text() == ""


def test_every_module_that_a_function_imports_is_preloaded():
    named = set()
    source = Path(rootward.__file__).parent
    for path in source.rglob("*.py"):
        if path.relative_to(source).parts[0] not in ("cli", "lab", "testing.py", "__main__.py"):
            for node in ast.walk(ast.parse(path.read_text())):
                if isinstance(node, ast.Import):
                    named.update(alias.name for alias in node.names)
                elif isinstance(node, ast.ImportFrom):
                    named.add(node.module)
    named.discard("_typeshed")  # It exists only for type checkers.
    program = "import sys; from rootward.daemon import preload; preload.import_everything(); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True)
    assert (named - set(loaded.stdout.split()), loaded.stderr) == (set(), "")


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can become another user")
def test_a_large_zone_is_signed_where_no_worker_process_could_start(tmp_path):
    tmp_path.chmod(0o700)
    with tempfile.TemporaryDirectory() as name:
        directory = Path(name)
        directory.chmod(0o777)
        (directory / "example.zone").write_text(zone_text("$GENERATE 1-10000 h$ A 192.0.2.1"))
        config = write_config(directory, 'user = "nobody"\n[[zone]]\nfile = "example.zone"\nsign = true\n')
        with daemon("serve", "--config", config, cwd=tmp_path) as process:
            assert "on one core, because nobody cannot read" in process.log
            assert look_up(process.port, "h10000.example.") == ["192.0.2.1"]
