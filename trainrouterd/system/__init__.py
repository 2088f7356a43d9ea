"""The edge toward Linux: devices, sockets, netlink, timers and systemd."""
