"""Import all that a daemon may ever need, before it gives up its privileges.

Python and Rootward may be installed where the daemon's user cannot read, such as root's home.
"""

import contextlib
import importlib
import pkgutil
import warnings

import dns.rdata

_PACKAGES = (
    "rootward",
    "asyncio",
    "concurrent.futures",
    "cryptography",
    "encodings",
    "filelock",
    "idna",
    "lmdb",
    "msgspec",
    "multiprocessing",
    "pkcs11",
    "uvloop",
)
"""These packages are imported with all of their modules, since they import some only on first use."""

_MODULES = ("_strptime", "dns.resolver", "prometheus_client", "xml.etree.ElementTree")
"""The modules that some function imports only when it is called."""

_LEFT_OUT = frozenset(
    {
        "lmdb.cffi",  # Importing it runs a C compiler.
        "lmdb.tool",
        "rootward.cli",
        "rootward.lab",
        "rootward.testing",
        "uvloop._testbase",
    }
)


def import_everything() -> None:
    with warnings.catch_warnings(action="ignore"):  # Some of the modules are deprecated.
        for name in _PACKAGES:
            _import_package(name)
        for name in _MODULES:
            importlib.import_module(name)
    dns.rdata.load_all_types(disable_dynamic_load=False)  # type: ignore[no-untyped-call]


def _import_package(name: str) -> None:
    if name in _LEFT_OUT or name.endswith(".__main__"):
        return
    with contextlib.suppress(ImportError):  # An extra that is not installed, or a module for another system.
        package = importlib.import_module(name)
        for module in pkgutil.iter_modules(getattr(package, "__path__", []), f"{name}."):
            _import_package(module.name)
