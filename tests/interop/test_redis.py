"""Real recursors around a real Redis."""

import asyncio
import contextlib
import os
import signal

import pytest

from rootward.net.redis_backend import RedisBackend
from rootward.net.tls import Tls
from support import peers
from support.certificates import Issuer
from support.commands import daemon, metrics_of, wait_until
from support.serving import look_up
from support.tree import tree

HITS, DOWN = 'rootward_shared_cache_total{outcome="hit"}', "rootward_shared_cache_down"


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    with tree(tmp_path_factory.mktemp("tree")) as running:
        yield running


def recursor(served, directory, port):
    (directory / "secret").write_text("0123456789abcdef" * 2 + "\n")
    (directory / "r.toml").write_text(f'[shared-cache]\nurl = "redis://127.0.0.1:{port}"\nsecret-file = "secret"\n')
    return daemon("recursor", *served.flags, "--config", directory / "r.toml", "--metrics=127.0.0.1:0")


def test_one_recursor_spares_the_other_and_a_slow_or_dead_redis_costs_only_hits(served, tmp_path):
    port, numbers = peers.free_port(), iter(range(10**6))

    def hits_after_a_new_name():
        name = f"{next(numbers)}.wild.unsigned.test."
        assert look_up(first.port, name) == look_up(second.port, name) == ["192.0.2.2"]
        return metrics_of(second)[HITS]

    with recursor(served, tmp_path, port) as first, recursor(served, tmp_path, port) as second:
        assert hits_after_a_new_name() == 0
        wait_until(lambda: metrics_of(second)[DOWN] == 1)
        with peers.redis(tmp_path, port) as redis:
            wait_until(hits_after_a_new_name)
            os.kill(redis.pid, signal.SIGSTOP)
            assert look_up(second.port, "www.secure.test.") == ["192.0.2.80"]
            wait_until(lambda: metrics_of(second)[DOWN] == 1)
            hits = hits_after_a_new_name()
            os.kill(redis.pid, signal.SIGCONT)
            wait_until(lambda: hits_after_a_new_name() > hits)
        assert look_up(second.port, "www.optout.test.") == ["192.0.2.80"]


def test_a_wrong_url_is_refused_without_showing_its_password(run, tmp_path):
    wrong = ["http://user:hunter2@127.0.0.1", "redis://:hunter2@127.0.0.1:port", "redis://127.0.0.1?hunter2=1"]
    for url in [*wrong, "redis://127.0.0.1?retry=hunter2", "unix://:hunter2/x@/s", "redis://hunter2:1#x@127.0.0.1"]:
        (tmp_path / "r.toml").write_text(f'[shared-cache]\nurl = "{url}"\n')
        complaint = run("recursor", "--config", "r.toml", "--check", expect=1).stderr
        assert "shared-cache.url" in complaint and "hunter2" not in complaint


def test_a_password_that_redis_quotes_is_not_logged(caplog):
    async def without_auth(reader, writer):
        await reader.read(1000)
        writer.write(b"-ERR unknown command 'AUTH', with args beginning with: 'hunter2'\r\n")
        writer.close()

    async def main():
        async with await asyncio.start_server(without_auth, "127.0.0.1", 0) as server:
            backend = RedisBackend(f"redis://:hunter2@127.0.0.1:{server.sockets[0].getsockname()[1]}")
            running = asyncio.create_task(backend.run())
            while backend.is_up is None:
                await asyncio.sleep(0.005)
            running.cancel()

    asyncio.run(main())
    assert "left out" in caplog.text and "hunter2" not in caplog.text


async def until(condition):
    async with asyncio.timeout(60):
        while not condition():
            await asyncio.sleep(0.005)


@contextlib.asynccontextmanager
async def connected(url, trust=None):
    backend = RedisBackend(url, trust)
    running = asyncio.create_task(backend.run())
    try:
        await until(lambda: backend.is_up is not None)
        yield backend
    finally:
        running.cancel()


def is_reached(url, trust=None):
    async def main():
        async with connected(url, trust) as backend:
            return backend.is_up

    return asyncio.run(main())


@contextlib.contextmanager
def secured_redis(directory, issuer, *, checks_clients="no", address="127.0.0.1"):
    """Gives its URL."""
    certificate, key = issuer.issue("redis.test", address=address)
    port = peers.free_port()
    lines = ["port 0", f"tls-port {port}", f"tls-cert-file {certificate}", f"tls-key-file {key}"]
    lines += [f"tls-ca-cert-file {issuer.ca}", f"tls-auth-clients {checks_clients}", "tls-protocols TLSv1.2"]
    with peers.redis(directory, more="\n".join(lines)):
        yield f"rediss://127.0.0.1:{port}"


def test_tls_ca_replaces_the_systems_authorities_for_redis(tmp_path, monkeypatch, caplog):
    issuer = Issuer(tmp_path / "ours")
    other = Tls(Issuer(tmp_path / "other").ca)
    with secured_redis(tmp_path, issuer) as url:
        assert is_reached(url, Tls(issuer.ca))
        assert not is_reached(url)
        assert "its certificate is not trusted" in caplog.text
        monkeypatch.setenv("SSL_CERT_FILE", str(issuer.ca))
        assert is_reached(url)
        assert not is_reached(url, other)
        assert is_reached(f"{url}?ssl_ca_certs={issuer.ca}", other)


def test_the_recursor_gives_its_tls_ca_to_redis(served, tmp_path):
    issuer = Issuer(tmp_path)
    with secured_redis(tmp_path, issuer) as url:
        (tmp_path / "r.toml").write_text(f'tls-ca = "ca.pem"\n[shared-cache]\nurl = "{url}"\n')
        with daemon("recursor", *served.flags, "--config", tmp_path / "r.toml", "--metrics=127.0.0.1:0") as ours:
            assert "is in use" in ours.log or "is in use" in ours.said("the shared cache at")


def test_the_tls_options_of_a_redis_url_act(tmp_path):
    issuer = Issuer(tmp_path)
    trust = Tls(issuer.ca)
    own = "ssl_certfile={}&ssl_keyfile={}".format(*issuer.issue("client.test"))
    with secured_redis(tmp_path, issuer, checks_clients="yes", address="127.0.0.9") as url:
        working = f"{url}?{own}&ssl_check_hostname=false"
        assert is_reached(working, trust)
        assert is_reached(f"{url}?{own}&ssl_cert_reqs=none")
        assert not is_reached(f"{url}?{own}", trust)
        assert not is_reached(f"{url}?ssl_check_hostname=false", trust)
        assert not is_reached(f"{working}&ssl_ciphers=AES128-SHA", trust)
        assert not is_reached(f"{working}&ssl_min_version=772", trust)
        assert not is_reached(f"{working}&ssl_ca_certs={tmp_path}/missing", trust)


@pytest.mark.parametrize(
    ("fault", "cure", "cause"),
    [
        ("config set maxmemory 1", "config set maxmemory 0", "it is full"),
        ("replicaof 127.0.0.1 {unused}", "replicaof no one", "read-only replica"),
        ("acl setuser default -set", "acl setuser default +set", "ACL"),
    ],
)
def test_a_redis_that_refuses_writes_is_reported_and_so_is_its_recovery(served, tmp_path, fault, cure, cause):
    numbers = iter(range(10**6))

    def is_refused_after_a_new_name():
        assert look_up(ours.port, f"{next(numbers)}.wild.unsigned.test.") == ["192.0.2.2"]
        return metrics_of(ours).get("rootward_shared_cache_writes_refused")

    with peers.redis(tmp_path) as redis, recursor(served, tmp_path, redis.port) as ours:
        assert not is_refused_after_a_new_name()
        peers.run("redis-cli", "-p", redis.port, *fault.format(unused=peers.free_port()).split())
        wait_until(is_refused_after_a_new_name)
        assert is_refused_after_a_new_name()
        assert metrics_of(ours)[DOWN] == 0
        peers.run("redis-cli", "-p", redis.port, *cure.split())
        ours.said("accepts writes again")
        wait_until(lambda: not is_refused_after_a_new_name())
    (warning,) = [line for line in ours.log.splitlines() if "refuses writes" in line]
    assert cause in warning and "Fix: " in warning


def test_a_busy_worker_notices_that_it_may_no_longer_read(tmp_path, caplog):
    async def main():
        async with connected(f"redis://127.0.0.1:{redis.port}") as backend:
            peers.run("redis-cli", "-p", redis.port, "acl", "setuser", "default", "-getrange")
            async with asyncio.timeout(60):
                while backend.is_up:
                    backend.put(b"rootward:key", b"value", 60)
                    await backend.get(b"rootward:key")
                    await asyncio.sleep(0)

    with peers.redis(tmp_path) as redis:
        asyncio.run(main())
    assert "ACL does not let this user read" in caplog.text
