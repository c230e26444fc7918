"""The page and the picture, in headless Chromium."""

from xml.etree import ElementTree

import pytest

from support import commands, needs

QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
NOWHERE = "--host-resolver-rules=MAP * ~NOTFOUND"
HOSTILE = "<img src=x onerror=document.title='owned'></script></title><script>document.title='owned'</script>"


@pytest.fixture(scope="module")
def browser():
    chromium = needs.peer("chromium")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=[*QUIET, NOWHERE])


@pytest.fixture
def opened(browser, lab, tmp_path):
    pages = []

    def opened(*question, inside=lab, **options):
        commands.rootward(
            "explain",
            *question,
            *inside.flags(tmp_path),
            "--html",
            tmp_path / "page.html",
            "--svg",
            tmp_path / "page.svg",
            expect=None,
        )
        pages.append(page := browser.new_page(**options))
        page.requests, page.errors = [], []
        page.on("request", lambda request: page.requests.append(request.url))
        page.on("console", lambda message: page.errors.append(message.text))
        page.goto((tmp_path / "page.html").as_uri())
        return page

    yield opened
    for page in pages:
        assert len(page.requests) == 1 and not page.errors
        page.close()


def test_the_broken_link_is_marked_and_its_details_open_by_click_and_by_keyboard(opened):
    page = opened("www.wrong-ds.lab")
    assert [page.locator(part).count() for part in (".zone.secure", ".zone.bogus", ".break", ".detail:visible")] == [
        2,
        1,
        1,
        0,
    ]
    page.click(".node.broken")
    assert "no key of wrong-ds.lab. matches" in page.inner_text(".detail:visible")
    page.keyboard.press("Escape")
    assert not page.locator(".detail:visible").count()
    page.locator(".node").last.press("Enter")
    assert "192.0.2.80" in page.inner_text(".detail:visible")


def test_the_timeline_puts_what_has_expired_before_now(opened):
    row = opened("www.expired.lab").locator(".span").last
    bar, now = (row.locator(part).bounding_box() for part in (".valid", ".now"))
    assert bar["x"] + bar["width"] < now["x"] and "expired 3 days ago" in row.inner_text()


@pytest.mark.parametrize("scheme", ["light", "dark"])
def test_the_theme_follows_the_system_and_the_button(opened, scheme):
    page = opened("www.healthy.lab", color_scheme=scheme)
    for is_dark in (scheme == "dark", scheme != "dark"):
        red = page.evaluate("getComputedStyle(document.body).backgroundColor.match(/\\d+/)[0]")
        assert (int(red) < 128) == is_dark
        page.click("#theme")


def test_six_keys_fit_a_phone_with_nothing_overlapping_or_cut_off(opened):
    page = opened("www.rollover.lab", viewport={"width": 360, "height": 740})
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    nodes = page.locator(".node").all()
    boxes = [node.locator("rect").bounding_box() for node in nodes]
    for node, box in zip(nodes, boxes, strict=True):
        assert all(
            (text := one.bounding_box())["height"] > 8 and text["width"] < box["width"]
            for one in node.locator("text").all()
        )
        assert (
            sum(
                abs(box["x"] - other["x"]) < box["width"] and abs(box["y"] - other["y"]) < box["height"]
                for other in boxes
            )
            == 1
        )
    assert len(nodes) == 12


def test_names_and_data_from_the_network_stay_text(opened, dnssec_lab, tmp_path):
    inside = dnssec_lab({"<b>&.test": f'<svg/onload=alert> TXT "{HOSTILE}"'}, {"<b>&.test": "bad-signature"})
    page = opened("<svg/onload=alert>.<b>&.test", "TXT", inside=inside)
    page.click(".node.broken")
    assert HOSTILE in page.inner_text(".detail:visible") and "owned" not in page.title()
    assert [page.locator(tag).count() for tag in ("img", "script", "svg")] == [0, 1, 1]
    tags = {element.tag.rpartition("}")[2] for element in ElementTree.parse(tmp_path / "page.svg").iter()}
    assert tags == {"svg", "g", "rect", "text", "title", "path", "circle", "style"}
