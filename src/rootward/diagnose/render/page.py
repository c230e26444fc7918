"""A diagnosis as one HTML page, with its styles and script inside it."""

import base64
import hashlib
import re
from xml.etree.ElementTree import Element, tostring

from rootward.diagnose.judge.causes import Cause
from rootward.diagnose.judge.diagnosis import Diagnosis
from rootward.diagnose.render import svg
from rootward.diagnose.render.graph import Graph, Span, State
from rootward.diagnose.render.svg import add
from rootward.wire import times

_DS = re.compile(r"((?:\S+ IN DS )?\d+ \d+ \d+ [0-9A-F]{40,})")


def document(diagnosis: Diagnosis, graph: Graph) -> bytes:
    """The whole page. Its content security policy allows its own script, and loads nothing from elsewhere."""
    script = svg.asset("page.js")
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    html = Element("html", lang="en")
    head = add(html, "head")
    add(head, "meta", charset="utf-8")
    allowed = f"default-src 'none'; style-src 'unsafe-inline'; script-src 'sha256-{digest}'"
    add(head, "meta", http_equiv="Content-Security-Policy", content=allowed)
    add(head, "meta", name="viewport", content="width=device-width, initial-scale=1")
    add(head, "title", text=f"{diagnosis.question}: {diagnosis.resolution.verdict.security}")
    add(head, "style", text=svg.asset("chain.css") + svg.asset("page.css"))
    body = add(html, "body")
    _add_header(add(body, "header"), diagnosis)
    main = add(body, "main")
    picture = add(main, "section", "picture")
    add(picture, "h2", text="Chain of trust")
    picture.append(svg.element(graph, diagnosis.summary))
    side = add(main, "div", "side")
    _add_findings(add(side, "section"), diagnosis.causes)
    _add_timeline(add(side, "section"), graph.spans, diagnosis.survey.now)
    _add_details(add(side, "section", "details", aria_live="polite"), graph)
    add(body, "script", text=script)
    return b"<!doctype html>\n" + tostring(html, "unicode", method="html").encode()


def _add_header(header: Element, diagnosis: Diagnosis) -> None:
    security = diagnosis.resolution.verdict.security
    bar = add(header, "div", "bar")
    add(bar, "span", "stamp", f"Rootward, {times.describe_moment(diagnosis.survey.now)}")
    add(bar, "button", text="Light or dark", id="theme", type="button")
    title = add(header, "h1")
    add(title, "span", "question", diagnosis.question).tail = " "
    add(title, "span", f"badge {security}", security)
    tone = diagnosis.causes[0].finding.severity if diagnosis.causes else security
    _set_text(add(header, "p", f"summary {tone}"), diagnosis.summary)
    if diagnosis.causes and diagnosis.outlook:
        add(header, "p", "outlook", f"{diagnosis.outlook[0].upper()}{diagnosis.outlook[1:]}.")


def _set_text(element: Element, text: str) -> None:
    """Set an element's text. Each DS record in it goes in a <code> element, so that it is easy to copy."""
    element.text, *parts = _DS.split(text)
    for record, rest in zip(parts[::2], parts[1::2], strict=True):
        add(element, "code", text=record).tail = rest


def _add_findings(section: Element, causes: list[Cause]) -> None:
    add(section, "h2", text="Findings")
    if not causes:
        add(section, "p", "card", "Nothing is wrong.")
    for cause in causes:
        finding = cause.finding
        card = add(section, "article", f"card finding {finding.severity}")
        heading = add(card, "h3")
        add(heading, "span", "code", f"{finding.severity}: {finding.code}").tail = " "
        where = f"{finding.name} {finding.type}"
        if finding.count > 1:
            where += f", and {finding.count - 1} more"
        add(heading, "span", "where", where)
        add(card, "p", text=finding.message)
        fix = add(card, "p")
        add(fix, "b", text=f"For {cause.who}: ")
        _set_text(add(fix, "span"), finding.fix)
        if finding.rfc:
            add(card, "p", "rfc", finding.rfc)


def _add_timeline(section: Element, spans: list[Span], now: int) -> None:
    if not spans:
        return
    add(section, "h2", text="When the signatures are valid")
    card = add(section, "div", "card timeline")
    first = min(now, *(span.start for span in spans))
    last = max(now, *(span.end for span in spans))
    margin = max((last - first) // 25, 1)

    def percent(moment: int) -> float:
        return 100 * (moment - first + margin) / (last - first + 2 * margin)

    for span in dict.fromkeys(spans):
        row = add(card, "div", "span", data_node=span.node.ident, tabindex=0, role="button")
        label = add(row, "div", "label")
        add(label, "span", text=span.label)
        add(label, "span", f"left {span.state}", _describe_validity(span, now))
        track = add(row, "div", "track")
        left = percent(span.start)
        width = max(percent(span.end) - left, 0)
        add(track, "div", f"valid {span.state}", style=f"left:{left:.2f}%;width:{width:.2f}%")
        add(track, "div", "now", style=f"left:{percent(now):.2f}%")
    axis = add(card, "div", "axis")
    for text in (_date_of(first), "The line is now", _date_of(last)):
        add(axis, "span", text=text)


def _date_of(moment: int) -> str:
    return times.describe_moment(moment)[: len("YYYY-MM-DD")]


def _describe_validity(span: Span, now: int) -> str:
    if now < span.start:
        return f"starts in {times.describe_duration(span.start - now)}"
    if now > span.end:
        return f"expired {times.describe_duration(now - span.end)} ago"
    if span.state is State.BROKEN:
        return "does not verify"
    return f"{times.describe_duration(span.end - now)} left"


def _add_details(section: Element, graph: Graph) -> None:
    """Add a hidden card for each node. The script shows a card when its node is clicked."""
    add(section, "p", "hint", "Choose anything in the chain to see its records.")
    for node in graph.nodes:
        card = add(section, "article", f"card detail {node.state}", id=node.ident, hidden="")
        add(card, "button", "close", "Close", type="button")
        add(card, "h3", text=node.heading)
        for line in node.details:
            is_record = " IN " in line or line.startswith(("DS ", "DNSKEY "))
            add(card, "p", "record" if is_record else "", line)
