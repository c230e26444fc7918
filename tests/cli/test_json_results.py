"""The JSON results of `ds`, `keygen` and `dump`."""

import json
from pathlib import Path

import pytest

from rootward import Key
from rootward.zone import reader
from support.operator import finding_codes
from support.serving import Rig

RFC6605 = Path(__file__).parents[1] / "keys" / "vectors" / "rfc6605-10771"


def test_ds_gives_the_record_and_the_fields_of_rfc_6605(run):
    digest = "72D7B62976CE06438E9C0BF319013CF801F09ECC84B8D7E9495F27E305C6A9B0563A9B5F4D288405C3008A946DF983D6"
    assert json.loads(run("ds", RFC6605, "--digest", "4", "--json").stdout) == {
        "ok": True,
        "ds": [f"example.net. IN DS 10771 14 4 {digest}"],
        "records": [
            {
                "zone": "example.net.",
                "tag": 10771,
                "algorithm": "ECDSAP384SHA384",
                "algorithm_number": 14,
                "flags": 257,
                "protocol": 3,
                "public_key": "xKYaNhWdGOfJ+nPrL8/arkwf2EY3MDJ+SErKivBVSum1w/egsXvSADtNJhyem5RCOpgQ6K8X1DRSEkrbYQ+OB+v8"
                "/uX45NBwY8rp65F6Glur8I/mlVNgF6W/qTI37m40",
                "digest_type": 4,
                "digest": digest,
            }
        ],
        "findings": [],
    }


def test_ds_gives_one_result_for_the_keys_of_several_zones(run):
    keys = [Key.generate("a.example."), Key.generate("b.example.")]
    Path("records").write_text("".join(key.save("pairs").read_text() for key in keys))
    report = json.loads(run("ds", "records", "--json").stdout)
    assert report["ds"] == [key.ds() for key in keys]
    assert [record["zone"] for record in report["records"]] == ["a.example.", "b.example."]


def test_ds_has_its_warnings_among_the_findings_only(run, zone_file):
    run("sign", zone_file)
    assert "unsigned-cached" in run("ds", f"{zone_file}.signed").stderr
    done = run("ds", f"{zone_file}.signed", "--json")
    assert finding_codes(json.loads(done.stdout)) == {"unsigned-cached"}
    assert not done.stderr


def test_ds_gives_a_refusal_as_json(run, zone_file):
    report = json.loads(run("ds", zone_file, "--json", expect=1).stdout)
    assert (report["ok"], finding_codes(report)) == (False, {"zone-unsigned"})


@pytest.mark.parametrize(
    ("options", "role", "flags"), [("", "CSK", 257), ("--role zsk", "ZSK", 256), ("--role host", "host", 512)]
)
def test_keygen_describes_the_key_that_it_saved(run, options, role, flags):
    report = json.loads(run("keygen", "example", "-a", "15", "--json", *options.split()).stdout)
    key = Key.from_file(report["key_file"])
    assert report.pop("public_key") in Path(report["key_file"]).read_text()
    assert report == {
        "name": "example.",
        "ok": True,
        "role": role,
        "tag": key.tag,
        "algorithm": "ED25519",
        "algorithm_number": 15,
        "flags": flags,
        "protocol": 3,
        "key_file": f"keys/Kexample.+015+{key.tag:05d}.key",
        "private_file": f"keys/Kexample.+015+{key.tag:05d}.private",
        "findings": [],
    }


def test_no_part_of_a_private_key_is_in_the_json(run):
    generated = run("keygen", "example", "-a", "RSASHA256", "--json")
    private_file = Path(json.loads(generated.stdout)["private_file"])
    fields = dict(line.split(": ") for line in private_file.read_text().splitlines())
    digested = run("ds", private_file, "--json")
    printed = generated.stdout + generated.stderr + digested.stdout + digested.stderr
    for name in ("PrivateExponent", "Prime1", "Prime2", "Exponent1", "Exponent2", "Coefficient"):
        assert fields[name][:16] not in printed


def test_keygen_has_an_outdated_algorithm_among_the_findings(run):
    report = json.loads(run("keygen", "example", "-a", "RSASHA1", "--bits", "1024", "--json").stdout)
    assert (report["ok"], finding_codes(report)) == (True, {"algorithm-outdated"})


@pytest.fixture
def stored(tmp_path):
    """A state directory with the zone `example`."""
    with Rig(tmp_path, zone=""):
        pass


@pytest.mark.usefixtures("stored")
def test_dump_describes_the_zone_that_it_wrote(run):
    report = json.loads(run("dump", "example", "--state", ".", "--output", "dumped", "--json").stdout)
    serial = reader.read_file(Path("dumped")).serial
    assert report == {"zone": "example.", "serial": serial, "ok": True, "output": "dumped", "findings": []}


@pytest.mark.usefixtures("stored")
def test_dump_gives_a_refusal_as_json(run):
    report = json.loads(run("dump", "other", "--state", ".", "--output", "dumped", "--json", expect=1).stdout)
    assert not report["ok"] and report["findings"]
    assert not Path("dumped").exists()


@pytest.mark.parametrize("options", ["", "--output -"])
def test_dump_does_not_mix_the_zone_with_the_json(run, options):
    done = run("dump", "example", "--state", ".", "--json", *options.split(), expect=2)
    assert "give --output" in done.stderr and not done.stdout
