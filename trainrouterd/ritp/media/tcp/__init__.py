"""A medium's way in by TCP, for networks that block UDP."""
