"""Keeps the kernel from routing plain packets between the LAN and the outside.

The kernel forwards between all of a box's interfaces, so whoever shares a radio's network could
send through the box, and on through our device as if from the LAN. These rules hold:

- Nothing is forwarded from or to an outside interface, except by one of `guard.exits`.
- Nothing from outside reaches a LAN address of the box, or reaches the box from a LAN address,
  except on a medium's own port.
- The kernel neither takes nor sends anything on a zone's port but DHCP. The daemon reads that port
  before these rules apply. They hold even if the guard is turned off.

Rules go by an interface's name, so they are there before a modem is.
"""

import logging
import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from ipaddress import IPv4Network, IPv6Network, ip_network
from time import monotonic
from typing import Literal, NamedTuple

from trainrouterd.config.models import Config
from trainrouterd.errors import SettingError
from trainrouterd.system import interfaces, nftables
from trainrouterd.system.alarm import Alarm
from trainrouterd.system.edges import edge
from trainrouterd.system.streams import reason_of

log = logging.getLogger(__name__)

KEEP = "TRAINROUTERD_KEEP_GUARD"
RETRY_S = 1.0
DHCP_PORT = 67

Networks = list[IPv4Network | IPv6Network]


class Sides(NamedTuple):
    lan: list[str]
    outside: list[str] | None
    """None is every interface but the LAN's."""
    shared: list[str]
    """Those of the LAN that a medium names too."""
    exits: list[str]
    own_addresses: Networks
    lan_networks: Networks

    def is_outside(self, name: str) -> bool:
        return name not in self.lan if self.outside is None else name in self.outside


def sides_of(config: Config, addresses: list[interfaces.Address]) -> Sides:
    addresses = [each for each in addresses if each.interface not in ours_of(config)]
    media = _names(*(medium.interface for medium in config.media.values()))
    cables = _names(*config.formation.cables) if config.formation else set()
    exits = _names(*config.guard.exits)
    lan = _names(config.local.bridge, *config.guard.lan) | _lan(config, addresses, media | exits)
    everywhere = any(not medium.interface for medium in config.media.values())
    outside = None if everywhere else sorted((media | cables | exits) - lan)
    sides = Sides(sorted(lan - {"lo"}), outside, sorted(media & lan), sorted(exits - lan), [], [])

    inner = [each.address for each in addresses if each.interface in sides.lan]
    outer = [
        each.address.network
        for each in addresses
        if each.interface != "lo" and sides.is_outside(each.interface)
    ]
    own = {ip_network(config.address), *(ip_network(each.ip) for each in inner)}
    # Where a radio's network is numbered like the LAN, a source address proves nothing.
    networks = {each.network for each in inner if not any(map(each.network.overlaps, outer))}
    return sides._replace(
        own_addresses=sorted(own, key=str), lan_networks=sorted(networks, key=str)
    )


def ours_of(config: Config) -> set[str]:
    """The interfaces that are on neither side, since the daemon routes for them."""
    return {config.local.device, *_names(config.names_device, *config.zone_interfaces.values())}


def lan_interface(config: Config) -> str | None:
    """The trusted interface that has the router's address."""
    addresses = interfaces.addresses()
    holders = {each.interface for each in addresses if each.address.ip == config.address}
    return min(holders.intersection(sides_of(config, addresses).lan), default=None)


def _names(*names: str | None) -> set[str]:
    """A rule knows an interface only by its main name, and a config may use another."""
    return {each for name in names if name for each in (name, interfaces.main_name(name))}


def _lan(config: Config, addresses: list[interfaces.Address], modems: set[str]) -> set[str]:
    """A stranger's DHCP server can give a modem any address, so a lease is the last resort."""

    def doubt(each: interfaces.Address) -> tuple[bool, bool]:
        return each.is_leased, each.interface in modems

    near = [a for a in addresses if config.address in a.address.network and a.interface != "lo"]
    holders = [each for each in near if each.address.ip == config.address]
    if config.formation:
        holders = [each for each in holders if not (config.local.bridge or all(doubt(each)))]
    elif not holders:
        holders = [each for each in near if not each.is_leased]
    least = min(map(doubt, holders), default=None)
    return {each.interface for each in holders if doubt(each) == least} | {
        each.interface
        for each in addresses
        if each.address.network in config.ritp.serves and not any(doubt(each))
    }


def rules_for(config: Config, sides: Sides) -> nftables.Chains:
    chains = _for_zones(config)
    for name, rules in _for_strangers(config, sides).items() if config.guard.enabled else ():
        chains[name] = chains.get(name, []) + rules
    return chains


def _for_zones(config: Config) -> nftables.Chains:
    ports = sorted(_names(*config.zone_interfaces.values()))
    if not ports:
        return {}

    def only_dhcp(key: Literal["iifname", "oifname"], names: list[str]) -> list[bytes]:
        ours = nftables.port("dport" if key == "iifname" else "sport", DHCP_PORT)
        ends = nftables.ipv4() + nftables.udp() + ours + nftables.ACCEPT, nftables.DROP
        return [nftables.interface(key, name) + end for name in names for end in ends]

    # With br_netfilter, frames from one port of a bridge to another pass the first two chains.
    unbridged = [name for name in ports if interfaces.make_of(name).kind != "bridge"]
    ways: list[tuple[Literal["iifname", "oifname"], ...]] = [
        ("iifname", "oifname"),
        ("oifname", "iifname"),
    ]
    return {
        "prerouting": only_dhcp("iifname", unbridged),
        "forward": [
            nftables.interface(one, name)
            + nftables.interface(other, name, equal=False)
            + nftables.DROP
            for name in (*ports, *sorted(_names(config.names_device)))
            for one, other in ways
        ],
        "input": only_dhcp("iifname", ports),
        "output": only_dhcp("oifname", ports),
    }


def _to_tcp_ports(config: Config) -> Iterator[bytes]:
    """At the box's other addresses, that port may be a service for the LAN."""
    for medium in config.media.values():
        if medium.listen and medium.tcp_port:
            own = medium.listen.address
            where = b"" if own.is_unspecified else nftables.address("daddr", ip_network(own))
            yield where + nftables.tcp() + nftables.port("dport", medium.tcp_port) + nftables.ACCEPT


def _for_strangers(config: Config, sides: Sides) -> nftables.Chains:
    def outside(key: Literal["iifname", "oifname"], but: list[str]) -> list[bytes]:
        if sides.outside is not None:
            return [nftables.interface(key, name) for name in sides.outside if name not in but]
        inside = [config.local.device, "lo", *sides.lan, *but]
        return [b"".join(nftables.interface(key, name, equal=False) for name in inside)]

    ports = sorted({medium.listen.port for medium in config.media.values() if medium.listen})
    other_ports = nftables.udp() + b"".join(nftables.port("dport", n, equal=False) for n in ports)
    not_sealed = [nftables.udp(equal=False), other_ports] if ports else [b""]
    private = [nftables.address("daddr", each) for each in sides.own_addresses]
    private += [nftables.address("saddr", each) for each in sides.lan_networks]
    replies = [nftables.interface("iifname", e) + nftables.REPLY_THROUGH_NAT for e in sides.exits]
    crossing = outside("iifname", []) + outside("oifname", sides.exits)
    return {
        "forward": [each + nftables.ACCEPT for each in replies]
        + [each + nftables.COUNT_AND_DROP for each in crossing],
        "input": [each + nftables.go_to("from_outside") for each in outside("iifname", [])],
        "from_outside": sorted(set(_to_tcp_ports(config)))
        + [where + what + nftables.COUNT_AND_DROP for where in private for what in not_sealed],
    }


class Guard:
    def __init__(self, config: Config) -> None:
        self._config = config
        self.table = nftables.Table("trainrouterd_" + re.sub(r"\W", "_", config.local.device))
        self._set: nftables.Chains | None = None
        self._retry = Alarm(self._mend)

    @property
    def is_needed(self) -> bool:
        return self._config.guard.enabled or bool(self._config.zone_interfaces)

    def sides(self) -> Sides:
        return sides_of(self._config, interfaces.addresses())

    def rules(self) -> nftables.Chains:
        return rules_for(self._config, self.sides())

    @edge
    def follow_settings(self) -> None:
        try:
            if self.is_needed:
                self._enforce()
            else:
                self._remove()
        except OSError as error:
            if self._config.zone_interfaces:
                raise SettingError(
                    ("zones",),
                    f"cannot set the rules that keep zones from the kernel: {reason_of(error)}."
                    " It needs nftables (`modprobe nf_tables`)",
                ) from None
            raise SettingError(
                ("guard", "enabled"),
                f"cannot set the rules that keep strangers out: {reason_of(error)}. The kernel"
                " needs nftables (`modprobe nf_tables`); or set this to false, and keep them out"
                " with a firewall of your own",
            ) from None

    @contextmanager
    def raised(self) -> Iterator[None]:
        """The rules outlast a kill, and a failure too unless this start made them."""
        was_there = False
        with suppress(OSError):
            was_there = self.table.exists()
        self.follow_settings()
        keep = os.environ.get(KEEP) == "1"
        try:
            yield
        except BaseException:
            keep |= was_there
            raise
        finally:
            if not keep:
                self._remove()

    @edge
    @contextmanager
    def kept_up(self) -> Iterator[None]:
        """Follow the box's addresses, and undo what others do to the table."""
        with ExitStack() as parts:
            parts.callback(self._retry.cancel)
            parts.enter_context(interfaces.watched(self._mend))
            try:
                parts.enter_context(nftables.watched(self._mend))
            except OSError:
                if self.is_needed:
                    raise
            self._mend()
            yield

    def _mend(self) -> None:
        try:
            if self.is_needed:
                self._enforce()
        except OSError as error:
            log.error("strangers may get in: cannot set the rules: %s", reason_of(error))
            self._retry.set(monotonic() + RETRY_S)

    def _enforce(self) -> None:
        rules = rules_for(self._config, sides := self.sides())
        if rules == self._set:
            if self.table.compare(rules).in_force:
                return
            log.warning("the nftables table %s was changed; putting it back", self.table.name)
        elif self._config.guard.enabled and sides.outside is None and not sides.lan:
            log.warning("no interface has local.address: until one does, name the LAN in guard.lan")
        self.table.replace(rules)
        self._set = rules

    def _remove(self) -> None:
        self._set = None
        with suppress(OSError):  # a kernel with no nftables has no table
            self.table.remove()
