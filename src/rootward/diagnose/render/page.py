"""A diagnosis as one page that needs nothing else."""

import base64
import hashlib
import re
from xml.etree.ElementTree import Element, tostring

from rootward.diagnose.judge.diagnosis import Cause, Diagnosis
from rootward.diagnose.render import svg
from rootward.diagnose.render.graph import Graph, Span, State
from rootward.diagnose.render.svg import add
from rootward.wire import times

_DS = re.compile(r"((?:\S+ IN DS )?\d+ \d+ \d+ [0-9A-F]{40,})")


def document(diagnosis: Diagnosis, graph: Graph) -> bytes:
    html, script = Element("html", lang="en"), svg.asset("page.js")
    head, digest = add(html, "head"), base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    add(head, "meta", charset="utf-8")
    allowed = f"default-src 'none'; style-src 'unsafe-inline'; script-src 'sha256-{digest}'"
    add(head, "meta", http_equiv="Content-Security-Policy", content=allowed)
    add(head, "meta", name="viewport", content="width=device-width, initial-scale=1")
    add(head, "title", text=f"{diagnosis.question}: {diagnosis.resolution.verdict.security}")
    add(head, "style", text=svg.asset("chain.css") + svg.asset("page.css"))
    body = add(html, "body")
    _header(add(body, "header"), diagnosis)
    main = add(body, "main")
    picture = add(main, "section", "picture")
    add(picture, "h2", text="Chain of trust")
    picture.append(svg.element(graph, diagnosis.summary))
    side = add(main, "div", "side")
    _findings(add(side, "section"), diagnosis.causes)
    _timeline(add(side, "section"), graph.spans, diagnosis.survey.now)
    _details(add(side, "section", "details", aria_live="polite"), graph)
    add(body, "script", text=script)
    return b"<!doctype html>\n" + tostring(html, "unicode", method="html").encode()


def _header(header: Element, diagnosis: Diagnosis) -> None:
    security, bar = diagnosis.resolution.verdict.security, add(header, "div", "bar")
    add(bar, "span", "stamp", f"Rootward, {times.describe_moment(diagnosis.survey.now)}")
    add(bar, "button", text="Light or dark", id="theme", type="button")
    title = add(header, "h1")
    add(title, "span", "question", diagnosis.question).tail = " "
    add(title, "span", f"badge {security}", security)
    tone = diagnosis.causes[0].finding.severity if diagnosis.causes else security
    _with_records(add(header, "p", f"summary {tone}"), diagnosis.summary)
    if diagnosis.causes and diagnosis.outlook:
        add(header, "p", "outlook", f"{diagnosis.outlook[0].upper()}{diagnosis.outlook[1:]}.")


def _with_records(element: Element, text: str) -> None:
    """A DS record is set apart, to be copied."""
    element.text, *parts = _DS.split(text)
    for record, rest in zip(parts[::2], parts[1::2], strict=True):
        add(element, "code", text=record).tail = rest


def _findings(section: Element, causes: list[Cause]) -> None:
    add(section, "h2", text="Findings")
    if not causes:
        add(section, "p", "card", "Nothing is wrong.")
    for cause in causes:
        finding = cause.finding
        card = add(section, "article", f"card finding {finding.severity}")
        heading = add(card, "h3")
        add(heading, "span", "code", f"{finding.severity}: {finding.code}").tail = " "
        add(
            heading,
            "span",
            "where",
            f"{finding.name} {finding.type}" + f", and {finding.count - 1} more" * (finding.count > 1),
        )
        add(card, "p", text=finding.message)
        add(fix := add(card, "p"), "b", text=f"For {cause.who}: ")
        _with_records(add(fix, "span"), finding.fix)
        if finding.rfc:
            add(card, "p", "rfc", finding.rfc)


def _timeline(section: Element, spans: list[Span], now: int) -> None:
    if not spans:
        return
    add(section, "h2", text="When the signatures are valid")
    card = add(section, "div", "card timeline")
    first, last = min(now, *(span.start for span in spans)), max(now, *(span.end for span in spans))
    spare = max((last - first) // 25, 1)

    def percent(moment: int) -> float:
        return 100 * (moment - first + spare) / (last - first + 2 * spare)

    for span in dict.fromkeys(spans):
        row = add(card, "div", "span", data_node=span.node.ident, tabindex=0, role="button")
        label = add(row, "div", "label")
        add(label, "span", text=span.label)
        left = times.describe_duration(abs(span.end - now))
        words = (
            f"starts in {times.describe_duration(span.start - now)}"
            if now < span.start
            else f"{left} left"
            if now <= span.end
            else f"expired {left} ago"
        )
        add(
            label,
            "span",
            f"left {span.state}",
            "does not verify" if span.state is State.BROKEN and span.start <= now <= span.end else words,
        )
        track = add(row, "div", "track")
        add(
            track,
            "div",
            f"valid {span.state}",
            style=f"left:{percent(span.start):.2f}%;width:{max(percent(span.end) - percent(span.start), 0):.2f}%",
        )
        add(track, "div", "now", style=f"left:{percent(now):.2f}%")
    axis = add(card, "div", "axis")
    for text in (times.describe_moment(first)[:10], "The line is now", times.describe_moment(last)[:10]):
        add(axis, "span", text=text)


def _details(section: Element, graph: Graph) -> None:
    add(section, "p", "hint", "Choose anything in the chain to see its records.")
    for node in graph.nodes:
        card = add(section, "article", f"card detail {node.state}", id=node.ident, hidden="")
        add(card, "button", "close", "Close", type="button")
        add(card, "h3", text=node.heading)
        for line in node.details:
            add(card, "p", "record" if " IN " in line or line.startswith(("DS ", "DNSKEY ")) else "", line)
