"""Puts the local port in the LAN's way: a TUN by its routes, a TAP by joining the bridge.

pyroute2 runs an event loop of its own and fails on uvloop, so this is called before ours starts.
"""

import errno
import logging
import os
from contextlib import suppress
from ipaddress import IPv4Address, IPv4Network

from pyroute2 import IPRoute, NetlinkError

from trainrouterd.errors import Key, SettingError
from trainrouterd.system.device import QUEUE_PACKETS
from trainrouterd.system.interfaces import setting

log = logging.getLogger(__name__)

ALWAYS_A_ROUTER = 2  # a bridge port that gets every multicast group, whatever IGMP says


def route_through(
    device: str, mtu: int, address: IPv4Address, routes: dict[IPv4Network, Key]
) -> None:
    """Bring the TUN up, and send each network to it. A route's key is blamed if it fails."""
    _silence(device)
    try:
        setting("ipv4", device, "forwarding").write_text("1")
        # Our ICMP errors enter here from the router's own address, which the kernel accepts only
        # under these two. A loose filter on the device overrides a strict one on "all".
        setting("ipv4", device, "accept_local").write_text("1")
        setting("ipv4", device, "rp_filter").write_text("2")
    except OSError as error:
        log.warning(
            "cannot set %s (%s): senders get no ICMP errors", error.filename, error.strerror
        )
    if setting("ipv4", "all", "forwarding").read_text().strip() == "0":
        log.warning("net.ipv4.ip_forward is 0: the LAN reaches nothing until it is set to 1")

    with IPRoute() as netlink:
        [index] = netlink.link_lookup(ifname=device)
        netlink.link("set", index=index, mtu=mtu, txqlen=QUEUE_PACKETS, state="up")
        netlink.addr("add", index=index, address=str(address), prefixlen=32)
        for network, key in routes.items():
            try:
                netlink.route(
                    "add", dst=str(network), oif=index, prefsrc=str(address), scope="link"
                )
            except NetlinkError as error:
                why = os.strerror(error.code)
                if error.code == errno.EEXIST:
                    why = "another route holds it; remove that one, or give it a metric"
                raise SettingError(key, f"cannot route {network} to {device}: {why}") from None


def join_bridge(device: str, mtu: int, address: IPv4Address, bridge: str) -> None:
    _silence(device)
    with IPRoute() as netlink:
        found = netlink.link_lookup(ifname=bridge)
        if not found or netlink.get_links(*found)[0].get(("linkinfo", "kind")) != "bridge":
            raise SettingError(
                ("local", "bridge"), f"there is no bridge named {bridge}; make it first"
            )
        if any(entry.get("local") == str(address) for entry in netlink.get_addr()):
            raise SettingError(
                ("local", "kind"),
                f"with a TAP the daemon answers for {address}; take that address off this box",
            )
        [index] = netlink.link_lookup(ifname=device)
        # A bridge takes its lowest port's address as its own, so ours must be a high one.
        own = "fe:ff:" + address.packed.hex(":")
        netlink.link("set", index=index, address=own, mtu=mtu, txqlen=QUEUE_PACKETS)
        netlink.link("set", index=index, master=found[0], state="up")
        netlink.brport("set", index=index, multicast_router=ALWAYS_A_ROUTER)


def _silence(device: str) -> None:
    """Keep the kernel's own IPv6 chatter out of the drop counters, if we may."""
    with suppress(OSError):
        setting("ipv6", device, "disable_ipv6").write_text("1")
