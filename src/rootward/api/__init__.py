"""The library's entry points for zones: sign, verify and answer from them."""
