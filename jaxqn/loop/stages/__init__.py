"""Which cheap iterations are tried on a square system, before the driver minimises ‖F‖?"""
