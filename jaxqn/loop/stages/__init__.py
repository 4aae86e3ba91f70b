"""What is tried on a square system, before the driver minimises ‖F‖?"""
