"""What the zone manager does with the zones in a store, with the network taken away."""

import asyncio
import contextlib
from unittest import mock

import dns.message
import dns.rrset
import pytest

from rootward import Zone, ZoneError
from rootward.authoritative import catalog
from rootward.authoritative.transfer_in import Incoming, Inconsistent, TransferFailed
from rootward.net import client
from rootward.server.rules import Rules
from rootward.server.settings import Config
from rootward.server.zones import primary, secondary
from rootward.server.zones.manager import ZoneManager
from rootward.settings import reader
from rootward.store.store import Change, Store
from rootward.wire import message, names
from support.serving import write_config
from support.signing import APEX, DAY, NOW, signed_text, verified
from support.zones import zone_text


def consumed(name):
    return f'[[zone]]\nname = "{name}"\ncatalog = "consume"\nprimaries = ["127.0.0.1"]\n'


def listing(origin, members, serial=1):
    body = "".join(f"{member}zones PTR {member}\n" for member in members)
    return zone_text(f'version TXT "2"\n{body}', origin).replace("hostmaster 1", f"hostmaster {serial}")


class Site(contextlib.ExitStack):
    """`offered` has the text of each zone at the primary. A transfer waits until `may_transfer` is set."""

    def __init__(self, directory):
        super().__init__()
        self.directory, self.now, self.offered = directory, NOW, {}
        self.store = self.enter_context(contextlib.closing(Store(directory)))
        self.run = self.enter_context(asyncio.Runner()).run
        self.may_transfer = asyncio.Event()
        self.may_transfer.set()

    def rules(self, text):
        path = write_config(self.directory, text)
        return Rules(reader.load(Config, path, {}), path, self.now)

    def restart(self, text):
        self.manager = ZoneManager(self.store, self.rules(text), self.directory, lambda: self.now)
        return self.run(self.manager.load())

    async def receive(self, commit, *_, afresh=False, **__):
        await self.may_transfer.wait()
        incoming, held = Incoming(commit.apex, None, incremental=False), commit.metadata().source_serial
        zone = Zone.from_text(self.offered[commit.name])
        incoming.zone, incoming.serial = zone if afresh or zone.serial > (held or 0) else None, zone.serial
        return incoming

    def refresh(self, *origins):
        for origin in origins:
            self.run(self.manager._zones[names.from_text(origin)]._refresh())

    def follow(self):
        """The members are not looked after."""

        async def follow():
            self.may_transfer.clear()
            await self.manager._follow_catalogs()
            for events in self.manager._zones.values():
                await events.stop()
            self.may_transfer.set()

        self.run(follow())

    def metadata(self):
        with self.store.view() as view:
            return view.zone(APEX) and view.zone(APEX).metadata

    def text(self):
        with self.store.view() as view:
            return view.zone(APEX).snapshot().to_text()


@pytest.fixture
def site(tmp_path, monkeypatch):
    with Site(tmp_path) as site:
        monkeypatch.setattr(secondary, "receive", site.receive)
        yield site


def test_after_a_long_stop_a_catalogs_members_are_signed_again_and_expired_before_they_are_served(site):
    site.offered = {"cat.": listing("cat.", ["example."]), "example.": zone_text()}
    site.restart(text := consumed("cat") + "sign = true")
    site.refresh("cat.")
    site.follow()
    site.refresh("example.")
    site.now += 90 * DAY
    site.restart(text)
    assert (site.metadata().is_expired, verified(site.text(), now=site.now).ok) == (True, True)


def test_a_member_that_leaves_one_catalog_is_taken_by_another_that_lists_it(site):
    site.offered = {"a.": listing("a.", []), "b.": listing("b.", ["example."])}
    site.restart(consumed("a") + consumed("b"))
    site.refresh("a.", "b.")
    site.follow()
    site.offered = {"a.": listing("a.", ["example."], 2), "b.": listing("b.", [], 2)}
    site.refresh("a.", "b.")
    site.follow()
    assert site.metadata().catalog == names.from_text("a.")


def test_a_catalog_is_not_read_again_for_each_member_that_another_lists(site, monkeypatch):
    site.offered = {origin: listing(origin, [f"m{n}." for n in range(50)]) for origin in ("a.", "b.")}
    site.restart(consumed("a") + consumed("b"))
    site.refresh("a.", "b.")
    read = []
    monkeypatch.setattr(catalog, "members_of", lambda zone, real=catalog.members_of: read.append(1) or real(zone))
    site.follow()
    assert len(read) < 5


def test_a_transfer_that_a_reload_overtakes_does_not_replace_the_file(site):
    site.offered = {"example.": zone_text("www TXT transferred")}
    (site.directory / "example.zone").write_text(zone_text("www TXT file"))
    site.restart('[[zone]]\nname = "example"\nprimaries = ["127.0.0.1"]')

    async def overtake():
        site.may_transfer.clear()
        transfer = asyncio.create_task(site.manager._zones[APEX]._refresh())
        site.manager.rules = site.rules('[[zone]]\nfile = "example.zone"')
        await site.manager.load()
        site.may_transfer.set()
        await transfer

    site.run(overtake())
    assert '"file"' in site.text()


def test_a_primary_whose_serial_has_gone_back_is_reported(site, caplog):
    site.restart('[[zone]]\nname = "example"\nprimaries = ["127.0.0.1"]')
    for serial in (7, 3):
        site.offered = {"example.": listing("example.", [], serial)}
        site.refresh("example.")
    assert "has serial 3, which is below the 7" in caplog.text


def test_zones_do_not_each_wait_for_a_primary_that_is_down(site, monkeypatch):
    asked = []

    async def receive(commit, primary, **_):
        asked.append(primary[1])
        if primary[1] == 1:
            site.now += 30
            raise TransferFailed("it fell silent")
        return await site.receive(commit)

    monkeypatch.setattr(secondary, "receive", receive)
    site.offered = {origin: zone_text("", origin) for origin in ("a.", "b.")}
    site.restart("".join(f'[[zone]]\nname = "{o}"\nprimaries = ["127.0.0.1:1", "127.0.0.1:2"]\n' for o in site.offered))
    site.refresh("a.", "b.")
    site.now += 600
    site.refresh("b.")
    assert asked == [1, 2, 2, 1, 2]


def test_a_member_whose_removal_cannot_be_stored_is_still_refreshed(site, monkeypatch):
    site.offered = {"cat.": listing("cat.", ["example."]), "example.": zone_text()}
    site.restart(consumed("cat"))
    site.refresh("cat.")
    site.follow()
    site.offered["cat."] = listing("cat.", [], 2)
    site.refresh("cat.")
    with mock.patch.object(Change, "commit", side_effect=OSError("No space left on device")):
        site.follow()
    site.refresh("example.")
    assert site.metadata().serial == 1


def test_whatever_goes_wrong_in_reading_one_file_the_others_load(site, monkeypatch):
    def read(rules, real=primary.read):
        if rules.path.endswith(b"large"):
            raise MemoryError
        return real(rules)

    monkeypatch.setattr(primary, "read", read)
    (site.directory / "example.zone").write_text(zone_text())
    assert site.restart('[[zone]]\nfile = "large"\n[[zone]]\nfile = "example.zone"')


def test_many_zones_notify_a_secondary_a_few_at_a_time(site, monkeypatch):
    waiting, crowds, all_sent = set(), [], asyncio.Event()

    async def exchange(wire, *_, **__):
        waiting.add(wire)
        crowds.append(len(waiting))
        if len(crowds) == 100:
            all_sent.set()
        await asyncio.to_thread(int)
        waiting.remove(wire)
        return wire

    monkeypatch.setattr(client, "exchange", exchange)
    for n in range(100):
        (site.directory / f"z{n}").write_text(zone_text("", f"z{n}."))
    site.restart('[defaults]\nnotify = ["127.0.0.1"]\n' + "".join(f'[[zone]]\nfile = "z{n}"\n' for n in range(100)))
    site.run(site.manager.start())
    site.run(all_sent.wait())
    assert max(crowds) <= 32


def test_changes_that_are_only_two_soa_records_do_not_empty_the_zone():
    response = dns.message.make_response(dns.message.make_query("example.", "IXFR"))
    response.answer = [dns.rrset.from_text("example.", 60, "IN", "SOA", "ns. h. 2 1 1 1 1")] * 2
    with pytest.raises(Inconsistent):
        Incoming(APEX, 1, incremental=True).feed(message.parse(response.to_wire()).answer)


SECONDARY = '[[zone]]\nname = "example"\nprimaries = ["127.0.0.1"]\n'
PRODUCED = '[[zone]]\nname = "out"\ncatalog = "produce"\n'


def expire(site):
    site.run(site.manager._zones[APEX]._expire())
    return site.metadata().is_expired


def test_a_primary_that_is_behind_confirms_nothing_and_is_followed_once_the_copy_has_expired(site):
    site.restart(SECONDARY)
    for serial in (7, 3, 3):
        site.offered = {"example.": listing("example.", [], serial)}
        site.refresh("example.")
        site.now += 5 * DAY
    assert (site.metadata().serial, site.metadata().refusal, expire(site)) == (7, "primary-behind", True)
    site.refresh("example.")
    assert (site.metadata().serial, site.metadata().refusal, expire(site)) == (3, "", False)


def test_a_copy_expires_by_an_expire_that_is_shorter_than_its_refresh_and_is_refreshed_before(site):
    site.offered = {"example.": zone_text().replace("1209600", "600")}
    site.restart(SECONDARY)
    assert site.run(site.manager._zones[APEX]._refresh()) <= 300
    site.now += 601
    assert expire(site)


def test_a_confirmation_under_a_fast_clock_does_not_put_off_the_expiry(site):
    site.offered = {"example.": zone_text()}
    site.restart(SECONDARY)
    site.now += 365 * DAY
    site.refresh("example.")
    site.now = NOW
    assert not expire(site)
    site.now += 15 * DAY
    assert expire(site)


def test_an_ixfr_that_fails_is_followed_by_an_axfr(site, monkeypatch):
    async def receive(commit, _, *, incremental, **options):
        if incremental:
            raise TransferFailed("it answered REFUSED")
        return await site.receive(commit, **options)

    monkeypatch.setattr(secondary, "receive", receive)
    site.restart(SECONDARY)
    for serial in (1, 2):
        site.offered = {"example.": listing("example.", [], serial)}
        site.refresh("example.")
    assert site.metadata().serial == 2


@pytest.mark.parametrize("way", ["AXFR", "IXFR"])
def test_a_transfer_gets_the_content_checks_of_a_file(site, way):
    site.offered = {"example.": zone_text()}
    site.restart(SECONDARY)
    site.refresh("example.")
    if way == "AXFR":
        site.offered = {"example.": listing("example.", [], 2) + "ns CNAME test."}
        site.refresh("example.")
        assert site.metadata().refusal == "cname-and-other-data"
    else:
        incoming = Incoming(APEX, 1, incremental=True)
        incoming.steps = [(True, message.Record(names.from_text("ns.example."), 5, 1, 60, names.from_text("test.")))]
        with pytest.raises(ZoneError, match="CNAME beside"):
            secondary.adopt(site.manager._zones[APEX].commit, incoming)
    assert site.metadata().serial == 1


@pytest.mark.parametrize("verifies", [True, False])
def test_a_secondary_follows_its_primary_to_an_unsigned_zone_only_without_verify(site, caplog, verifies):
    site.restart(f"{SECONDARY}verify = {str(verifies).lower()}")
    for text in (signed_text(), listing("example.", [], 2)):
        site.offered = {"example.": text}
        site.refresh("example.")
    assert site.metadata().serial == (1 if verifies else 2) and (verifies or "signatures-dropped" in caplog.text)


def test_a_broken_catalog_does_not_replace_the_last_good_one(site):
    site.restart(consumed("example"))
    for text in (listing("example.", ["a."]), listing("example.", ["a."], 2).replace('"2"', '"3"')):
        site.offered = {"example.": text}
        site.refresh("example.")
    assert (site.metadata().serial, site.metadata().refusal) == (1, "catalog-broken")


def test_a_member_that_returns_to_a_signer_goes_on_from_its_serial(site):
    site.offered = {"example.": zone_text()}
    site.restart(consumed("cat") + "sign = true")
    for serial, members in enumerate((["example."], [], ["example."]), 1):
        site.offered["cat."] = listing("cat.", members, serial)
        site.refresh("cat.")
        site.follow()
        site.refresh(*members)
    assert site.metadata().serial == 2


def produced(site):
    site.follow()
    zone = site.manager._zones[names.from_text("out.")].commit.current()
    return zone and sorted(map(names.to_text, catalog.members_of(zone)))


@pytest.mark.parametrize("unknown", ["file", "catalog"])
def test_a_catalog_is_not_produced_afresh_while_some_of_its_members_are_unknown(site, caplog, unknown):
    (site.directory / "a").write_text(zone_text("", "a."))
    (site.directory / "b").write_text("(")
    text = PRODUCED + '[[zone]]\nfile = "a"\n' + ('[[zone]]\nfile = "b"\n' if unknown == "file" else consumed("in"))
    site.restart(text)
    assert produced(site) is None and "catalog-incomplete" in caplog.text
    (site.directory / "b").write_text(zone_text("", "b."))
    site.restart(text)
    site.offered = {"in.": listing("in.", ["b."])}
    site.refresh(*["in."] * (unknown == "catalog"))
    assert produced(site) == ["a.", "b."]


def test_a_zone_leaves_a_catalog_only_when_the_operator_removes_it(site):
    def restart(*files):
        site.restart(PRODUCED + "".join(f'[[zone]]\nfile = "{file}"\n' for file in files))
        return produced(site)

    for name in ("a", "b"):
        (site.directory / name).write_text(zone_text("", f"{name}."))
    assert restart("a", "b") == ["a.", "b."]
    assert restart("a", "mistyped") == ["a.", "b."]
    restart("a", "b")
    (site.directory / "b").write_text(zone_text("", "c."))
    assert restart("a", "b") == ["a.", "b."]
    assert restart("a") == ["a."]
