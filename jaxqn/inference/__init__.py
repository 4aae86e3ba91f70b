"""What a fitted model says of its parameters: errors, intervals and tables."""
