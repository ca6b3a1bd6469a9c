"""Models of the power flow. Each turns the declared injections into a `Network`."""
