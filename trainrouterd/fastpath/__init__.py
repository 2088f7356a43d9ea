"""The per-packet path. Python sets its tables and reads its counters."""
