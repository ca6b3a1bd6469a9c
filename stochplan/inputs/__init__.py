"""What a case refers to, read once: its hours, series, weather, sessions, futures and given plans."""
