"""Per-source limits on outgoing ports."""
