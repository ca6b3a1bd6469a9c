"""The first stage: its relaxed and integer master problems, and rounding."""
