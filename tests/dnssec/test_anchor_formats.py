import pytest

from rootward import Error
from rootward.dnssec import anchors
from rootward.wire import fields
from support.signing import KEY, NOW

DIGEST, PUBLIC = KEY.ds().split()[-1], fields.to_base64(KEY.dnskey.public_key)
NUMBERS = f"<KeyTag>{KEY.tag}</KeyTag><Algorithm>13</Algorithm><DigestType>2</DigestType>"


def xml(times='validFrom="2020-01-01T00:00:00+00:00"', digest=DIGEST, more=""):
    return f"""<?xml version="1.0" encoding="UTF-8"?>
<TrustAnchor id="a" source="b"><Zone>example.</Zone>
  <KeyDigest id="old" validFrom="2010-07-15T00:00:00+00:00" validUntil="2019-01-11T00:00:00+00:00">
    {NUMBERS}<Digest>{"00" * 32}</Digest></KeyDigest>
  <KeyDigest id="new" {times}>{NUMBERS}<Digest>
    {digest}
  </Digest>{more}</KeyDigest>
</TrustAnchor>"""


WITH_KEY = f"<PublicKey>{PUBLIC[:20]}\n{PUBLIC[20:]}</PublicKey><Flags>257</Flags>"
FORMS = {
    "ds": (f"; trust-anchors {{ in a comment\n{KEY.ds()}", False),
    "dnskey": (f"example. DNSKEY 257 3 13 {PUBLIC}", False),
    "initial-ds": (f'# a\ntrust-anchors {{ /* b; */ "example" initial-ds {KEY.tag} 13 2 "{DIGEST}"; // c\n}};', False),
    "initial-key": (f'managed-keys {{\n example. initial-key 257 3 13 "{PUBLIC[:9]}\n  {PUBLIC[9:]}";\n}};', False),
    "static-key": (f'trust-anchors {{ example. static-key 257 3 13 "{PUBLIC}"; }};', True),
    "trusted-keys": (f'trusted-keys {{ example. 257 3 13 "{PUBLIC}"; }};', True),
    "xml": (xml(), False),
    "xml with the key": (xml(more=WITH_KEY), False),
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_anchor(tmp_path, form, encoding):
    text, is_static = FORMS[form]
    (tmp_path / "anchor").write_text(text, encoding, newline="\r\n")
    ((zone, ds, static, _),) = anchors.read_files([tmp_path / "anchor"], NOW)
    assert (zone, ds.key_tag, ds.digest.hex().upper(), static) == (b"\7example\0", KEY.tag, DIGEST, is_static)


REFUSED = {
    "not yet valid": (xml('validFrom="2099-01-01T00:00:00+00:00"'), "valid now"),
    "a digest that is not the key's": (xml(digest="11" * 32, more=WITH_KEY), "valid now"),
    "cut short": (xml()[:-9], "XML is broken"),
    "a web page": ("<!DOCTYPE html><html></html>", "web page"),
    "a bad entry": ("trust-anchors { example. initial-ds 1 2; };", "initial-ds 1 2"),
    "an open block after a good one": (FORMS["static-key"][0] + "\n" + FORMS["trusted-keys"][0][:-2], "not closed"),
    "a short digest": (KEY.ds()[:-2], "32 bytes"),
    "nothing": ("example. A 192.0.2.1", "no DS or DNSKEY"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_a_file_with_no_usable_anchor_is_an_error(tmp_path, case):
    (tmp_path / "anchor").write_text(REFUSED[case][0])
    with pytest.raises(Error, match=REFUSED[case][1]):
        anchors.read_files([tmp_path / "anchor"], NOW)


def test_a_programs_anchor_with_a_short_digest_warns_and_still_counts():
    with pytest.warns(UserWarning, match="no key can match"):
        assert list(anchors.from_texts([KEY.ds()[:-2]])) == [b"\7example\0"]
