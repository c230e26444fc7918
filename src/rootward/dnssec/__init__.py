"""The parts of DNSSEC that signing and validating share: signatures, denial chains, trust anchors and ZONEMD."""
