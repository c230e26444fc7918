import pytest

from rootward import Error
from rootward.transaction import credentials, tsig_keys
from rootward.transaction.tsig import TsigKey

SECRET = "////c2VjcmV0"
KEY = TsigKey(b"\4acme\0", b"\x0bhmac-sha256\0", b"\xff\xff\xffsecret")
BIND = f'key "acme" {{\n\talgorithm hmac-sha256;\n\tsecret "{SECRET}";\n}};\n'
KNOT = f"key:\n  - id: acme\n    algorithm: hmac-sha256\n    secret: {SECRET}\n"
NSD = f'key:\n\tname: "acme."\n\talgorithm: sha256\n\tsecret: "{SECRET}"\n'
FORMS = [
    *(f"{comment}\n{BIND}" for comment in ("# ACME key 2026", "// a KEY 1", "/* the\n key 1 */", "# it's \"")),
    "".join(f"# {line}\n" for line in BIND.replace("acme", "old").splitlines()) + BIND,
    BIND.replace('"acme"', "“acme”").replace("hmac-sha256", "HMAC-SHA256"),
    f"# hmac-sha256:acme:{SECRET}\n{KNOT}",
    f"server:\n  listen: ::1\n{KNOT}acl:\n  - id: updates\n    key: acme\n",
    f"key:\n- id: acme # for ACME\n  secret: '{SECRET}'\n  algorithm: hmac-sha256\n",
    f"{NSD}zone:\n\tname: example\n",
    f'key:\nname: acme\nsecret: "{SECRET}"\n',
    f"hmac-sha256:acme:{SECRET}\n",
    f"acme:{SECRET}",
    f"acme.\tIN\tKEY\t0 3 159 {SECRET}\n",
    f"acme. IN KEY 512 3 163 {SECRET[:4]} {SECRET[4:]}\n",
]


@pytest.mark.parametrize("text", FORMS)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_each_form_gives_the_same_key(tmp_path, text, encoding):
    (path := tmp_path / "acme.key").write_text(text, encoding)
    assert tsig_keys.read(path) == credentials.read_checking(path) == [credentials.read_signing(path)] == [KEY]


def test_old_binds_private_file_takes_its_name_from_the_pair(tmp_path):
    text = f"Private-key-format: v1.3\nAlgorithm: 163 (HMAC_SHA256)\nKey: {SECRET}\nBits: AAA=\n"
    for name in ("Kacme.+163+00001.private", "renamed.private"):
        (tmp_path / name).write_text(text)
    with pytest.raises(Error, match="name is missing"):
        tsig_keys.read(tmp_path / "renamed.private")
    (tmp_path / "renamed.key").write_text(FORMS[-1])
    for name in ("Kacme.+163+00001.private", "renamed.private", "renamed"):
        assert credentials.read_signing(tmp_path / name) == KEY


@pytest.mark.parametrize("form", [BIND, KNOT, NSD])
def test_a_file_may_hold_several_keys_and_a_faulty_one_is_counted_out(tmp_path, form):
    second = form.replace("acme", "other").removeprefix("key:\n" if form is KNOT else "")
    (path := tmp_path / "keys").write_text(form + second)
    assert [key.name for key in tsig_keys.read(path)] == [b"\4acme\0", b"\5other\0"]
    path.write_text(form + second.replace("sha256", "sha256-128"))
    with pytest.raises(Error, match="in key 2 of 2, the algorithm is none of"):
        tsig_keys.read(path)
