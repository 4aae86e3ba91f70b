"""Whether a point is a solution: statuses, when to pause, and the check."""
