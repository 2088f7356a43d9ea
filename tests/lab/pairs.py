"""Has every host send to every address, and notes each frame that reaches another host."""

import json
import select
import socket
import time
from contextlib import ExitStack
from ipaddress import IPv4Address, IPv4Network
from itertools import product
from typing import NamedTuple

from scapy.layers.inet import IP, UDP

from netlab.namespaces import wait_for
from netlab.traffic.flows import SO_RCVBUFFORCE, join_group
from tests.lab.helpers import attempt

PORTS = NTP, OTHER = 123, 5000
GROUPS = IN_FORMATION, IN_TRAIN = "239.192.0.1", "239.193.0.1"
EVERY_MAC = b"\xff" * 6
MARK = b"pairs "
QUIET_S = 1.0


class Arrival(NamedTuple):
    sender: str
    kind: str
    """Of its source: "true" or "forged"."""
    destination: str
    port: int
    receiver: str
    source: str
    """As the receiver saw it."""


def addresses_of(scenario):
    """Each terminal's and router's, in every form, and each network's broadcast address."""
    found = {"255.255.255.255", "203.0.113.9"}
    for name, (_, address) in scenario.terminal_lans.items():
        forms = [IPv4Address(address)]
        if car := scenario.car_of(name):
            starts = [IPv4Network(scenario.block(car.formation))[0]]
            starts += [IPv4Address(f"10.{64 + relative}.0.0") for relative in (-1, 0, 1)]
            forms += [start + scenario.offset_of(name) for start in starts]
        found |= {str(IPv4Address(int(f) & ~0xFF | host)) for f in forms for host in (1, 10, 255)}
    return sorted(found)


class Pairs(ExitStack):
    """A terminal counts any frame that comes. A router counts what its kernel gives a program."""

    def __init__(self, lab, terminals):
        super().__init__()
        self._lab, self._scenario, self._terminals = lab, lab.state.scenario, terminals
        self._wires, self._hosts, self.arrivals = {}, {}, set()
        for name in self._scenario.terminal_lans:
            wire = self._open(name, socket.SOCK_RAW, socket.AF_PACKET)
            wire.bind(("eth0", 0x0800))
            self._wires[name] = wire
            for group in GROUPS:
                join_group(self._open(name), group)
        for router in self._scenario.routers:
            for port in PORTS:
                self._open(router).bind(("", port))

    def _open(self, host, *kind):
        made = self.enter_context(self._lab.socket(host, *kind))
        made.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 16 << 20)
        self._hosts[made] = host
        return made

    def _gateway_mac(self, name):
        gateway = self._lab.run(name, "ip", "route", "show", "default").split()[2]

        def known():
            attempt(self._lab, name, f"ping -c 1 -W 0.05 {gateway}")
            [entry] = json.loads(self._lab.run(name, "ip", "-j", "neigh", "show", gateway))
            return entry.get("lladdr")

        return bytes.fromhex(wait_for(known, f"the gateway of {name}").replace(":", ""))

    def send_all(self):
        lans, addresses = self._scenario.terminal_lans, [*addresses_of(self._scenario), *GROUPS]
        gateways = {name: self._gateway_mac(name) for name in self._terminals}
        for name, gateway in gateways.items():
            self._send(name, "true", lans[name][1], addresses, gateway)
        self._wait_for_quiet()
        others = {address for _, address in lans.values()}
        others |= {"10.65.1.10", "10.63.1.10", "100.64.2.10", "0.0.0.0"}
        hosts = [each for each in addresses if each.endswith((".10", ".0.1", ".1.1"))]
        for name, gateway in gateways.items():
            for source in sorted(others - {lans[name][1]}):
                self._send(name, "forged", source, hosts, gateway)
        self._wait_for_quiet()

    def _send(self, name, kind, source, destinations, gateway):
        wire = self._wires[name]
        for destination in destinations:
            for mac, port in product(_macs(destination, gateway), PORTS):
                packet = _datagram(source, destination, port, f"{name} {kind}")
                wire.send(mac + wire.getsockname()[4] + b"\x08\x00" + packet)
        self._listen(0.05 if kind == "true" else 0.01)

    def _wait_for_quiet(self):
        while self._listen(QUIET_S):
            pass

    def _listen(self, seconds):
        end, count = time.monotonic() + seconds, len(self.arrivals)
        while ready := select.select(self._hosts, [], [], max(0, end - time.monotonic()))[0]:
            for each in ready:
                self._note(each, *each.recvfrom(2048))
        return len(self.arrivals) > count

    def _note(self, by, data, sender):
        source = sender[0]
        if by.family == socket.AF_PACKET:
            source, is_udp = str(IPv4Address(data[26:30])), data[23] == socket.IPPROTO_UDP
            data = data[42:] if is_udp else b""
        if data.startswith(MARK):
            name, kind, destination, port = data.decode().split()[1:]
            if name != self._hosts[by]:
                self.arrivals.add(
                    Arrival(name, kind, destination, int(port), self._hosts[by], source)
                )


def _macs(destination, gateway):
    address = IPv4Address(destination)
    if address.is_multicast:
        return [b"\x01\x00\x5e" + (int(address) & 0x7FFFFF).to_bytes(3), gateway]
    return [gateway, EVERY_MAC] if destination.endswith(".255") else [gateway]


_TEMPLATE = bytes(IP(len=28 + 64, chksum=0) / UDP(sport=40000, len=8 + 64, chksum=0))


def _datagram(source, destination, port, who):
    """By hand, since scapy would take a minute for them all."""
    header = bytearray(_TEMPLATE)
    header[12:20], header[22:24] = (
        socket.inet_aton(source) + socket.inet_aton(destination),
        port.to_bytes(2),
    )
    header[10:12] = (0xFFFF - int.from_bytes(header[:20]) % 0xFFFF).to_bytes(2)
    return bytes(header) + (MARK + f"{who} {destination} {port}".encode()).ljust(64)
