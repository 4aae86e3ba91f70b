"""What an iteration does: the driver, its history, callbacks and checkpoints."""
