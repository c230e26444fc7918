"""Lists that have both encrypted and plain servers."""

import asyncio
from pathlib import Path

import pytest

from rootward.authoritative.transfer_in import TransferFailed
from rootward.net import requests
from rootward.net.tls import Tls
from rootward.recursor.local_root import LocalRoot
from support.certificates import Issuer
from support.commands import daemon
from support.serving import write_config
from support.zones import zone_text

SECONDARY = '[[zone]]\nname = "example"\nprimaries = '


@pytest.mark.parametrize(
    ("command", "start", "setting"),
    [
        ("serve", SECONDARY, "zone[0].primaries"),
        ("serve", SECONDARY + '["127.0.0.1"]\n[key-lookup]\nforward = ', "key-lookup.forward"),
        ("recursor", '[forward]\n"." = ', 'forward."."'),
        ("recursor", '[stub]\n"corp.test." = ', 'stub."corp.test."'),
        ("recursor", "[local-root]\nprimaries = ", "local-root.primaries"),
    ],
)
def test_check_warns_of_a_mixed_list_and_of_no_other(run, command, start, setting):
    def warnings(*servers):
        Path("c.toml").write_text(f"{start}{list(servers)}")
        return " ".join(run(command, "--config", "c.toml", "--check").stderr.split())

    mixed = warnings("127.0.0.2", "tls://127.0.0.1")
    assert "mixed-transports" in mixed and f"{setting} has both" in mixed and "127.0.0.2 may still" in mixed
    assert "mixed-transports" not in warnings("127.0.0.2", "127.0.0.1")
    assert "mixed-transports" not in warnings("tls://127.0.0.2", "tls://127.0.0.1")


def test_a_secondary_tries_tls_first_and_both_daemons_warn_at_the_start(tmp_path):
    issuer = Issuer(tmp_path)
    (tmp_path / "z").write_text(zone_text())
    flags = [tmp_path / "z", "--allow-transfer=127.0.0.1", *issuer.flags()]
    with daemon("serve", *flags, listen=["127.0.0.1:0", "tls://127.0.0.1:0"]) as primary:
        config = write_config(tmp_path / "second", f"{SECONDARY}{primary.endpoints}")
        with daemon("serve", "--config", config, "--tls-ca", issuer.ca) as secondary:
            if "took serial" not in secondary.log:
                secondary.said("took serial")
        with daemon("recursor", *(f"--forward={server}" for server in primary.endpoints)) as recursor:
            assert recursor.log.count("mixed-transports") == 1
    assert "by AXFR from tls://" in secondary.log
    assert secondary.log.count("mixed-transports") == 1


def test_the_root_is_sought_over_tls_first_and_otherwise_in_the_order_given(tmp_path, monkeypatch):
    async def refuse(_apex, server, *_, **__):
        asked.append(server[0])
        raise TransferFailed("it refused")

    asked = []
    monkeypatch.setattr(requests, "transfer", refuse)
    monkeypatch.setattr(LocalRoot, "read", lambda *_: None)
    listed = ["127.0.0.4", "tls://127.0.0.3", "127.0.0.2", "tls://127.0.0.1"]
    asyncio.run(LocalRoot(tmp_path / "root.zone", lambda: 0).renew(listed, None, Tls()))
    assert asked == ["tls://127.0.0.3", "tls://127.0.0.1", "127.0.0.4", "127.0.0.2"]
