from rootward.testing import dnssec_lab  # noqa: F401
