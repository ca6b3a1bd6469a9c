"""One grid type, its importers, and the AC power flow."""
