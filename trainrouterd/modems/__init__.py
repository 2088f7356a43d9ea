"""What lies behind a medium's interface: a modem or a WLAN card, its signal, and its recovery."""
