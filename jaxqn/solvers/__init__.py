"""What can a user call?

Each public solver has a file here. It collects its keywords and passes them to `entry.run`.
"""
