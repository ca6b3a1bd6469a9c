"""What a plan leaves unserved, which limits it breaks, and why."""
