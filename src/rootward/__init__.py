"""The whole of DNSSEC in one package. These names, and the modules sig0 and testing, are the public interface."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rootward import sig0
    from rootward.api.authority import Authority
    from rootward.api.zones import sign_zone, verify_zone
    from rootward.client.answer import Answer
    from rootward.client.legacy import LegacyResolver
    from rootward.client.lookup import lookup
    from rootward.client.proofs import verify_proof
    from rootward.client.resolver import Resolver
    from rootward.findings.errors import BogusError, Error, IndeterminateError, ZoneError
    from rootward.findings.model import Finding, Severity
    from rootward.keys.key import Key
    from rootward.keys.private_algorithms import register_algorithm
    from rootward.validator.verdict import Security
    from rootward.zone.zone import Zone
    from rootward.zonecheck.verify import Report

__version__ = "0.2.0"
__all__ = [
    "Answer",
    "Authority",
    "BogusError",
    "Error",
    "Finding",
    "IndeterminateError",
    "Key",
    "LegacyResolver",
    "Report",
    "Resolver",
    "Security",
    "Severity",
    "Zone",
    "ZoneError",
    "lookup",
    "register_algorithm",
    "sig0",
    "sign_zone",
    "verify_proof",
    "verify_zone",
]
_HOMES = {
    "client.answer": ("Answer",),
    "api.authority": ("Authority",),
    "client.legacy": ("LegacyResolver",),
    "client.lookup": ("lookup",),
    "client.proofs": ("verify_proof",),
    "client.resolver": ("Resolver",),
    "api.zones": ("sign_zone", "verify_zone"),
    "findings.errors": ("BogusError", "Error", "IndeterminateError", "ZoneError"),
    "findings.model": ("Finding", "Severity"),
    "keys.key": ("Key",),
    "keys.private_algorithms": ("register_algorithm",),
    "zonecheck.verify": ("Report",),
    "validator.verdict": ("Security",),
    "zone.zone": ("Zone",),
}

if not TYPE_CHECKING:

    def __getattr__(name):
        """Names are imported on first use, so that the command starts quickly."""
        if name == "sig0":
            return import_module("rootward.sig0")
        for module, names in _HOMES.items():
            if name in names:
                globals()[name] = value = getattr(import_module(f"rootward.{module}"), name)
                return value
        raise AttributeError(f"module 'rootward' has no attribute {name!r}")

    def __dir__():
        return [*__all__, "__version__"]
