"""Keeps one table in the kernel's nftables, by netlink, so that the box needs no `nft`.

A rule is a row of expressions, each of which is bytes. Numbers are from
linux/netfilter/nf_tables.h. A dictionary's keys are attribute numbers.
"""

import socket
import sys
import zlib
from collections.abc import Callable
from contextlib import AbstractContextManager
from ipaddress import IPv4Network, IPv6Network
from typing import Literal, NamedTuple

from trainrouterd.system import netlink

FAMILY = 1  # inet: IPv4 and IPv6 together
SUBSYSTEM = 10
EVENTS = 1 << 6  # NFNLGRP_NFTABLES
BATCH_BEGIN, BATCH_END = 16, 17
NEW_TABLE, GET_TABLE, DELETE_TABLE, NEW_CHAIN, NEW_RULE, GET_RULE = 0, 1, 2, 3, 6, 7
TABLE_FLAGS = 2
RULE_CHAIN, RULE_EXPRESSIONS, RULE_COMMENT = 2, 4, 7
HOOKS = {"prerouting": (0, -300), "input": (1, 0), "forward": (2, 0), "output": (3, 0)}
"""Each one's number and our priority on it. The first is ahead of connection tracking."""
VERDICT_REGISTER, REGISTER = 0, 1
META_KEYS = {"iifname": 6, "oifname": 7, "nfproto": 15, "l4proto": 16}
NETWORK_HEADER, TRANSPORT_HEADER = 1, 2
ADDRESS_OFFSETS = {("saddr", 4): 12, ("daddr", 4): 16, ("saddr", 6): 8, ("daddr", 6): 24}
NFPROTO = {4: 2, 6: 10}
PORT_OFFSETS = {"sport": 0, "dport": 2}
CT_DIRECTION, CT_STATUS = 1, 2
REPLY, SOURCE_NAT = 1, 0x10
NAME_BYTES = 16
GENERIC_HEADER = 4

Fields = dict[int, "int | str | bytes | Fields"]
Chains = dict[str, list[bytes]]
"""The rules of each chain. A chain with a hook's name is on that hook."""


def _encode(fields: Fields) -> bytes:
    def one(kind: int, value: int | str | bytes | Fields) -> bytes:
        if isinstance(value, dict):
            return netlink.attribute(kind | netlink.NESTED, _encode(value))
        if isinstance(value, int):
            return netlink.attribute(kind, value.to_bytes(4, signed=True))
        return netlink.attribute(kind, value.encode() + b"\0" if isinstance(value, str) else value)

    return b"".join(one(*field) for field in fields.items())


def _expression(name: str, fields: Fields) -> bytes:
    return _encode({1: {1: name, 2: fields}})


def _is(value: bytes, equal: bool = True) -> bytes:
    return _expression("cmp", {1: REGISTER, 2: int(not equal), 3: {1: value}})


def _masked(mask: bytes) -> bytes:
    fields: Fields = {1: REGISTER, 2: REGISTER, 3: len(mask), 4: {1: mask}}
    return _expression("bitwise", fields | {5: {1: bytes(len(mask))}})


def _meta(key: str) -> bytes:
    return _expression("meta", {1: REGISTER, 2: META_KEYS[key]})


def _payload(header: int, offset: int, length: int) -> bytes:
    return _expression("payload", {1: REGISTER, 2: header, 3: offset, 4: length})


def _verdict(fields: Fields) -> bytes:
    return _expression("immediate", {1: VERDICT_REGISTER, 2: {2: fields}})


def interface(key: Literal["iifname", "oifname"], name: str, *, equal: bool = True) -> bytes:
    return _meta(key) + _is(name.encode().ljust(NAME_BYTES, b"\0"), equal)


def address(key: Literal["saddr", "daddr"], network: IPv4Network | IPv6Network) -> bytes:
    first = network.network_address.packed
    return (
        _meta("nfproto")
        + _is(bytes([NFPROTO[network.version]]))
        + _payload(NETWORK_HEADER, ADDRESS_OFFSETS[key, network.version], len(first))
        + _masked(network.netmask.packed)
        + _is(first)
    )


def udp(*, equal: bool = True) -> bytes:
    return _meta("l4proto") + _is(bytes([socket.IPPROTO_UDP]), equal)


def tcp() -> bytes:
    return _meta("l4proto") + _is(bytes([socket.IPPROTO_TCP]))


def port(key: Literal["sport", "dport"], number: int, *, equal: bool = True) -> bytes:
    """A later fragment has no port, and never matches."""
    return _payload(TRANSPORT_HEADER, PORT_OFFSETS[key], 2) + _is(number.to_bytes(2), equal)


def ipv4() -> bytes:
    return _meta("nfproto") + _is(bytes([NFPROTO[4]]))


def go_to(chain: str) -> bytes:
    return _verdict({1: -4, 2: chain})


ACCEPT = _verdict({1: 1})
DROP = _verdict({1: 0})
COUNT_AND_DROP = _expression("counter", {}) + DROP
REPLY_THROUGH_NAT = (  # it turns connection tracking on, as the NAT has done already
    _expression("ct", {1: REGISTER, 2: CT_DIRECTION})
    + _is(bytes([REPLY]))
    + _expression("ct", {1: REGISTER, 2: CT_STATUS})
    + _masked(SOURCE_NAT.to_bytes(4, sys.byteorder))
    + _is(bytes(4), equal=False)
)


def _comment(rule: bytes) -> bytes:
    """The kernel gives a rule back in other bytes, so it is known by a checksum in its comment."""
    text = b"%08x\0" % zlib.crc32(rule)
    return bytes([0, len(text)]) + text


def _dropped(expressions: bytes) -> int:
    for _, each in netlink.attributes(expressions):
        if (fields := dict(netlink.attributes(each)))[1] == b"counter\0":
            return int.from_bytes(dict(netlink.attributes(fields[2]))[2])
    return 0


class State(NamedTuple):
    in_force: bool
    dropped: int = 0


class Table:
    """Each method raises OSError if the kernel refuses."""

    def __init__(self, name: str) -> None:
        self.name = name

    def replace(self, chains: Chains, *, commit: bool = True) -> None:
        """In one step, so that no packet finds it empty. Without `commit` it is only tried."""
        steps = [(NEW_TABLE, b""), (DELETE_TABLE, b""), (NEW_TABLE, b"")]
        for chain in chains:
            hook: Fields = (
                {4: dict(enumerate(HOOKS[chain], 1)), 7: "filter"} if chain in HOOKS else {}
            )
            steps.append((NEW_CHAIN, _encode({3: chain, **hook})))
        steps += [
            (NEW_RULE, _encode({RULE_CHAIN: chain, RULE_EXPRESSIONS: r, RULE_COMMENT: _comment(r)}))
            for chain, rules in chains.items()
            for r in rules
        ]
        self._change(steps, commit)

    def remove(self) -> None:
        self._change([(NEW_TABLE, b""), (DELETE_TABLE, b"")], commit=True)

    def exists(self) -> bool:
        return self._flags() is not None

    def compare(self, chains: Chains) -> State:
        if self._flags() != 0:  # absent or dormant
            return State(False)
        rules = self._get(GET_RULE, netlink.DUMP)
        found: dict[bytes, list[bytes | None]] = {}
        for rule in rules:
            found.setdefault(rule[RULE_CHAIN].rstrip(b"\0"), []).append(rule.get(RULE_COMMENT))
        wanted = {name.encode(): [*map(_comment, each)] for name, each in chains.items() if each}
        return State(found == wanted, sum(_dropped(r.get(RULE_EXPRESSIONS, b"")) for r in rules))

    def _flags(self) -> int | None:
        try:
            return int.from_bytes(self._get(GET_TABLE, netlink.ACK)[0][TABLE_FLAGS])
        except FileNotFoundError:
            return None

    def _message(self, kind: int, flags: int, fields: bytes = b"") -> bytes:
        body = bytes([FAMILY, 0, 0, 0]) + _encode({1: self.name}) + fields
        return netlink.message(SUBSYSTEM << 8 | kind, flags, body)

    def _get(self, kind: int, flags: int) -> list[dict[int, bytes]]:
        answers = netlink.ask(netlink.NETFILTER, self._message(kind, flags))
        return [dict(netlink.attributes(body[GENERIC_HEADER:])) for body in answers]

    def _change(self, steps: list[tuple[int, bytes]], commit: bool) -> None:
        """The kernel reports every error ahead of the last step's ACK."""
        subsystem = SUBSYSTEM.to_bytes(GENERIC_HEADER)
        batch = [netlink.message(BATCH_BEGIN, 0, subsystem)]
        for number, (kind, fields) in enumerate(steps, 1):
            flags = 0 if kind == DELETE_TABLE else netlink.CREATE | netlink.APPEND
            batch.append(self._message(kind, flags | netlink.ACK * (number == len(steps)), fields))
        batch += [netlink.message(BATCH_END, 0, subsystem)] * commit
        netlink.ask(netlink.NETFILTER, b"".join(batch))


def watched(on_change: Callable[[], None]) -> AbstractContextManager[None]:
    """Call back whenever anyone changes any table."""
    return netlink.watched(netlink.NETFILTER, EVENTS, on_change)
