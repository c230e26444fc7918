"""The packages that only some features need."""

import importlib

from rootward.findings import files as faults
from rootward.findings.errors import Error

_EXTRAS = {"doh": ("rootward.net.http2", "DNS over HTTPS"), "redis": ("rootward.net.redis_backend", "A shared cache")}


def require(extra: str) -> None:
    """Import what an optional feature needs. Raises Error if the package is not installed.

    Call this while the settings are read: the error then shows at once, and the import precedes any loss of privileges.
    """
    module, feature = _EXTRAS[extra]
    try:
        importlib.import_module(module)
    except ImportError:
        raise Error(faults.EXTRA_MISSING(feature=feature, extra=extra)) from None
