"""How other programs talk to the daemon."""
