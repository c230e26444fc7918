"""The keys of a legacy dialect's hosts and users, in the commands and in the server's search for a signer."""

from dataclasses import replace
from pathlib import Path

import pytest
from msgspec import structs

from support import commands
from support.legacy import DIALECTS, key, key_data, pubkey, signed
from support.serving import write_config
from support.sig0 import host
from support.zones import zone_text

RFC2065 = "rfc2065"
DIALECT_FLAGS = "--dialect", RFC2065


def of_1997(name, flags=0x0200):
    """RFC 2065 §3.4: protocol 0 means no protocol beyond those of the flags."""
    own = host(name)
    return replace(own, dnskey=structs.replace(own.dnskey, flags=flags, protocol=0))


def script_for(server):
    Path("script").write_text(f"server 127.0.0.1 {server.port}\nzone example\nadd new.example 60 TXT x\nsend")
    return "script"


@pytest.mark.parametrize("flags", [0x0200, 0x0400], ids=["host", "user"])
def test_a_key_of_rfc_2065_needs_no_protocol_under_that_dialect(run, tmp_path, flags):
    client = of_1997("client.old.", flags)
    own, servers = client.save("keys"), of_1997("ns.old.").save("keys")
    signed("old.", RFC2065, f"client KEY {key_data(client)}", now=None).to_file("old.zone")
    Path("example.zone").write_text(zone_text())
    Path("boot").write_text(pubkey("old.", RFC2065))
    text = '[[zone]]\nfile = "old.zone"\ntransfer-signers = ["client.old"]\n'
    text += '[[zone]]\nfile = "example.zone"\n[[zone.grant]]\nsigner = "client.old"\n'
    serve = "serve", "--config", write_config(tmp_path, text), "--host-key", servers
    assert "its protocol is 0" in run(*serve, "--check", expect=1).stderr
    with commands.daemon(*serve, "--host-key-dialect", RFC2065) as server:
        at = f"@{server.endpoints[0]}"
        for asked in (
            ("lookup", "ns.old", at, "--anchor", "boot"),
            ("transfer", "old", at),
            ("update", script_for(server)),
        ):
            run(*asked, "--key", own, "--server-key", servers, *DIALECT_FLAGS)
            assert "its protocol is 0" in run(*asked, "--key", own, expect=1).stderr
            assert "its protocol is 0" in run(*asked, "--server-key", servers, expect=1).stderr


@pytest.mark.parametrize(
    ("make_unusable_key", "cause"),
    [
        (lambda: key("example.", RFC2065), "a zone's key"),
        (lambda: of_1997("ns.example.", 0x8200), "forbid authentication"),
        (lambda: key("ns.example.", RFC2065, "host", "253"), "authenticates nothing"),
    ],
)
@pytest.mark.parametrize("flag", ["--key", "--server-key"])
def test_what_rfc_2065_does_not_let_sign_a_message_is_refused(run, make_unusable_key, cause, flag):
    assert (
        cause
        in run(
            "transfer", "example", "@127.0.0.1:9", flag, make_unusable_key().save("."), *DIALECT_FLAGS, expect=1
        ).stderr
    )


def test_an_expiry_only_key_signs_no_message_without_the_dialect_either(run):
    path = key("ns.example.", RFC2065, "host", "253").save(".")
    assert "signatures are empty" in run("transfer", "example", "@127.0.0.1:9", "--key", path, expect=1).stderr


@pytest.mark.parametrize("dialect", DIALECTS)
def test_a_signers_key_is_looked_up_in_a_dialect(run, tmp_path, dialect):
    keys = {name: host(f"{name}.old.") for name in ("client", "any.wild", "forged")}
    keys["early"] = of_1997("early.old.")
    body = "".join(f"{name.replace('any', '*')} KEY {key_data(one)}\n" for name, one in keys.items())
    keys["forged"], real = host("forged.old.", number=1), keys["forged"]
    text = signed("old.", dialect, body, now=None).to_text()
    Path("old.zone").write_text(text.replace(key_data(real), key_data(keys["forged"])))
    Path("example.zone").write_text(zone_text())
    Path("boot").write_text(pubkey("old.", dialect))
    granted = {"client": True, "any.wild": False, "forged": False, "early": dialect == RFC2065}
    with commands.daemon("serve", "old.zone") as holder:
        text = f'[key-lookup]\ndialect = "{dialect}"\nanchors = ["boot"]\nforward = ["{holder.endpoints[0]}"]\n'
        text += '[[zone]]\nfile = "example.zone"\n' + "".join(f'[[zone.grant]]\nsigner = "{n}.old"\n' for n in keys)
        with commands.daemon("serve", "--config", write_config(tmp_path, text)) as server:
            for name, one in keys.items():
                done = run("update", script_for(server), "--key", one.save("keys"), *DIALECT_FLAGS, expect=None)
                assert ("Updated" if granted[name] else "REFUSED") in done.stderr, name


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ('anchors = ["boot"]', "set `dialect` in [key-lookup]"),
        ('dialect = "rfc2065"\nanchors = ["boot"]', "no chain of KEYs"),
        ('dialect = "rfc2065"\nforward = ["127.0.0.1:9"]', "no chain of KEYs"),
    ],
)
def test_a_look_up_in_a_dialect_needs_all_of_its_settings(run, tmp_path, table, words):
    Path("example.zone").write_text(zone_text())
    Path("boot").write_text(pubkey("old.", RFC2065))
    config = write_config(tmp_path, f'[key-lookup]\n{table}\n[[zone]]\nfile = "example.zone"')
    assert words in run("serve", "--config", config, "--check", expect=1).stderr
