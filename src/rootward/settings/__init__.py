"""Read settings from TOML files."""
