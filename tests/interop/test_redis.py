"""Real recursors around a real Redis."""

import asyncio
import os
import signal

import pytest

from rootward.net.redis_shelf import RedisShelf
from support import peers
from support.commands import daemon, metrics_of, wait_until
from support.serving import look_up
from support.tree import tree

HITS, DOWN = 'rootward_shared_cache_total{outcome="hit"}', "rootward_shared_cache_down"


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    with tree(tmp_path_factory.mktemp("tree")) as running:
        yield running


def recursor(served, folder, port):
    (folder / "secret").write_text("0123456789abcdef" * 2 + "\n")
    (folder / "r.toml").write_text(f'[shared-cache]\nurl = "redis://127.0.0.1:{port}"\nsecret-file = "secret"\n')
    return daemon("recursor", *served.flags, "--config", folder / "r.toml", "--metrics=127.0.0.1:0")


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
            shelf = RedisShelf(f"redis://:hunter2@127.0.0.1:{server.sockets[0].getsockname()[1]}")
            running = asyncio.create_task(shelf.run())
            while shelf.is_up is None:
                await asyncio.sleep(0.005)
            running.cancel()

    asyncio.run(main())
    assert "left out" in caplog.text and "hunter2" not in caplog.text
