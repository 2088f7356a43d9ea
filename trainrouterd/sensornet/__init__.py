"""Sensor data relayed by radio along cars that have no through wiring."""
