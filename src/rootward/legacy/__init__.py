"""The first two generations of DNSSEC: KEY, SIG and NXT. No layer below knows of them."""
