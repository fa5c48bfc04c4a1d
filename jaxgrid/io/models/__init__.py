"""Models as TOML files, and as the plain values that such a file holds."""
