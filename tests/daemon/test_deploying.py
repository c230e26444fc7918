"""What an operator's tools see: systemd, health checks, alert rules, and a shell."""

import contextlib
import os
import re
import signal
import socket
import sys

import pytest
import soak
import typer

import rootward
from rootward.cli.app import app
from rootward.daemon.metrics import Exporter, Series
from rootward.recursor import metrics as recursor
from rootward.server import main as serve
from support import peers
from support.commands import children_of, daemon, page_of, wait_until
from support.commands import rootward as command
from support.needs import PROJECT
from support.zones import zone_text

DEPLOY = PROJECT / "deploy"
LOOPBACK_ONLY = ("recursor", "--forward=127.0.0.1:9", "--metrics=127.0.0.1:0")


@pytest.mark.parametrize("name", ["rootward-serve.service", "rootward-recursor.service"])
def test_systemd_finds_the_units_valid_and_hardened(tmp_path, name):
    (unit := tmp_path / name).write_text(
        (DEPLOY / name).read_text().replace("/opt/rootward/bin/rootward", sys.executable)
    )
    assert name not in peers.run("systemd-analyze", "verify", unit).stderr
    peers.run("systemd-analyze", "security", "--offline=true", "--threshold=25", unit)


@pytest.mark.parametrize("role", ["serve", "recursor"])
def test_systemd_is_told_when_it_is_ready(tmp_path, role):
    (tmp_path / "z").write_text(zone_text())
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(f"\0rootward-{os.getpid()}")
        manager.settimeout(60)
        arguments = ("serve", tmp_path / "z") if role == "serve" else LOOPBACK_ONLY
        with daemon(*arguments, env=os.environ | {"NOTIFY_SOCKET": f"@rootward-{os.getpid()}"}):
            assert manager.recv(100) == b"READY=1"


def test_health_fails_while_a_worker_is_stuck():
    with daemon(*LOOPBACK_ONLY) as process:
        wait_until(lambda: page_of(process, "/health") == (200, "ok\n"))
        os.kill(worker := children_of(process)[0], signal.SIGSTOP)
        try:
            wait_until(lambda: page_of(process, "/health") == (503, "worker 1 is not answering\n"))
        finally:
            os.kill(worker, signal.SIGCONT)
        wait_until(lambda: page_of(process, "/health")[0] == 200)


def test_clients_that_stall_on_the_metrics_give_way():
    exporter = Exporter("127.0.0.1", 0, list, list)
    with exporter._server as server, contextlib.ExitStack() as opened:
        clients = []
        for _ in range(40):
            clients.append(opened.enter_context(socket.create_connection(server.server_address, 5)))
            server.handle_request()
        assert [client.recv(1) for client in clients[:8]] == [b""] * 8
        clients[8].sendall(b"GET /health HTTP/1.0\r\n\r\n")
        assert clients[8].recv(12) == b"HTTP/1.0 200"


def test_a_server_is_healthy_once_it_has_any_zone(tmp_path):
    text = 'state = "."\nmetrics = "127.0.0.1:0"\n[[zone]]\nname = "late"\nprimaries = ["127.0.0.1:9"]\n'
    (config := tmp_path / "serve.toml").write_text(text)
    (tmp_path / "z").write_text(zone_text())
    with daemon("serve", "--config", config) as process:
        wait_until(lambda: page_of(process, "/health") == (503, "no zone is served\n"))
        config.write_text(text + '[[zone]]\nfile = "z"\n')
        process.send_signal(signal.SIGHUP)
        wait_until(lambda: page_of(process, "/health")[0] == 200)


def test_the_alert_rules_are_valid_and_name_real_metrics():
    values = [value for module in (recursor, serve) for value in vars(module).values()]
    values += [member for value in values if isinstance(value, dict) for member in value.values()]
    used = set(re.findall(r"rootward_\w+", (DEPLOY / "alerts.yml").read_text()))
    assert used and used <= {value.name for value in values if isinstance(value, Series)}
    peers.run("promtool", "check", "rules", DEPLOY / "alerts.yml")


def commands(group, path=()):
    yield path
    for name, member in getattr(group, "commands", {}).items():
        yield from commands(member, (*path, name))


@pytest.mark.parametrize("path", list(commands(typer.main.get_command(app))), ids=" ".join)
def test_every_help_has_an_example(run, path):
    assert " ".join(["Example: rootward", *path]) in " ".join(run(*path, "--help").stdout.split())


def test_the_shell_can_complete_commands_and_flags():
    def completions(words):
        asked = {"_ROOTWARD_COMPLETE": "complete_bash", "COMP_WORDS": words, "COMP_CWORD": str(words.count(" "))}
        return command(env=os.environ | asked).stdout.split()

    assert completions("rootward ver") == ["verify", "verify-proof"]
    assert completions("rootward sign --ns") == ["--nsec3", "--nsec"]


def test_it_gives_its_version(run):
    assert run("--version").stdout == f"rootward {rootward.__version__}\n"


def test_a_short_soak_gives_no_wrong_answer(tmp_path, monkeypatch):
    monkeypatch.setattr(soak, "IDLE_CLIENTS", 20)
    done = soak.soaked(tmp_path, 8)
    assert done.wrong == [] and done.counts["answers"] and done.counts["processes killed"]
