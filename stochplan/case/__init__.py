"""The typed, frozen case, and how it is read from and written to TOML."""
