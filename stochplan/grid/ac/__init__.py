"""The AC power flow, for many cases at once."""
