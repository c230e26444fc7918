"""The reference for the findings, from their catalogue."""

import importlib
import re

from rootward.findings.model import Fault

TOPICS = {
    "files": "Files",
    "content": "What a zone holds",
    "signing": "Keys, signatures and denial",
    "rollover": "Keys and rollovers",
    "publishing": "The pre-publication check",
    "serving": "Serving",
    "transactions": "TSIG and SIG(0)",
    "resolving": "Resolving",
    "diagnosis": "Servers and parents",
    "legacy": "KEY, SIG and NXT",
}
HEAD = """# Findings

Every command, log and library error reports faults by these codes, which are stable. Words in italics stand for the
actual values. A severity is the usual one: context can raise or lower it. EDE is the Extended DNS Error (RFC 8914)
that the recursor sends.

`make docs` writes this page from `src/rootward/findings/`.
"""


def cell(template):
    return re.sub(r"\{(\w+)[^}]*\}", r"*\1*", template).replace("|", "\\|")


def page():
    lines = [HEAD]
    for module, title in TOPICS.items():
        lines += [f"## {title}\n", "| Code | | Message | Fix | Rule | EDE |", "|---|---|---|---|---|---|"]
        for fault in vars(importlib.import_module(f"rootward.findings.{module}")).values():
            if isinstance(fault, Fault):
                ede = "" if fault.ede is None else fault.ede
                cells = f"`{fault.code}`", fault.severity, cell(fault.message), cell(fault.fix), fault.rfc, ede
                lines.append(f"| {' | '.join(map(str, cells))} |")
        lines.append("")
    return "\n".join(lines)
