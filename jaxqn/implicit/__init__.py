"""What is the solution's derivative? The implicit function theorem gives it."""
