"""Per-source limits on outgoing ports, and the sharing of their capacity by priority."""
