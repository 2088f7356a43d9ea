"""A packet socket on a LAN's interface: a zone's port, or multicast beside a TUN.

It is bound to every protocol, because the kernel then shows it each frame without a copy. A filter
in the kernel turns away all but IGMP, the groups that leave the car, and what a gateway needs.
"""

import ctypes
import socket
import struct
from collections.abc import Iterator
from contextlib import suppress
from ipaddress import IPv4Network

from trainrouterd.system import udp
from trainrouterd.system.edges import edge

ETH_P_ALL, ARPHRD_ETHER = 3, 1
SO_ATTACH_FILTER, SOL_PACKET = 26, 263
PACKET_ADD_MEMBERSHIP, PACKET_VNET_HDR, PACKET_IGNORE_OUTGOING = 1, 15, 23
PACKET_MR_ALLMULTI, PACKET_MR_UNICAST = 2, 3
MAX_FILTERED = 64  # ranges. The kernel limits a filter's size, so with more the fast path chooses.

_MEMINFO = struct.Struct("32xI")  # SK_MEMINFO_DROPS is the ninth word

# Classic BPF, and where it finds things
LOAD_WORD, LOAD_HALF, LOAD_BYTE, AND, IF_EQUAL, IF_ANY_BIT, RETURN = 32, 40, 48, 84, 21, 69, 6
AT_TYPE, AT_PROTOCOL, AT_GROUP = 12, 23, 30
AT_VLAN, AT_HAS_VLAN = 0xFFFFF000 + 44, 0xFFFFF000 + 48

Instruction = tuple[int, int, int, int]  # code, how many to skip if true and if false, operand
REFUSE: Instruction = RETURN, 0, 0, 0
ACCEPT: Instruction = RETURN, 0, 0, 0xFFFFFFFF


@edge
def opened(interface: str, groups: list[IPv4Network], is_gateway: bool) -> socket.socket:
    """Raises OSError. All that it does to the interface ends when it is closed."""
    lan = socket.socket(socket.AF_PACKET, socket.SOCK_RAW | socket.SOCK_NONBLOCK, 0)
    try:
        set_filter(lan, groups, is_gateway)
        lan.setsockopt(SOL_PACKET, PACKET_VNET_HDR, 1)
        lan.setsockopt(SOL_PACKET, PACKET_IGNORE_OUTGOING, 1)
        with suppress(PermissionError):
            lan.setsockopt(socket.SOL_SOCKET, udp.SO_RCVBUFFORCE, udp.RECEIVE_BUFFER)
            lan.setsockopt(socket.SOL_SOCKET, udp.SO_SNDBUFFORCE, udp.SEND_BUFFER)
        lan.bind((interface, ETH_P_ALL))
        if lan.getsockname()[3] != ARPHRD_ETHER:
            raise OSError("it is not Ethernet")
        every_group = struct.pack("iH10x", socket.if_nametoindex(interface), PACKET_MR_ALLMULTI)
        lan.setsockopt(SOL_PACKET, PACKET_ADD_MEMBERSHIP, every_group)
    except OSError:
        lan.close()
        raise
    return lan


def mac_of(lan: socket.socket) -> bytes:
    return bytes(lan.getsockname()[4])


@edge
def listen_for(lan: socket.socket, mac: bytes) -> None:
    """Have the interface take frames for another address too."""
    number = socket.if_nametoindex(lan.getsockname()[0])
    request = struct.pack("iHH8s", number, PACKET_MR_UNICAST, len(mac), mac)
    lan.setsockopt(SOL_PACKET, PACKET_ADD_MEMBERSHIP, request)


def overflows(lan: socket.socket) -> int:
    """Frames that the kernel dropped because we did not read them in time."""
    return int(_MEMINFO.unpack(lan.getsockopt(socket.SOL_SOCKET, udp.SO_MEMINFO, _MEMINFO.size))[0])


def set_filter(lan: socket.socket, groups: list[IPv4Network], is_gateway: bool) -> None:
    program = [struct.pack("HBBI", *each) for each in _program(groups, is_gateway)]
    code = ctypes.create_string_buffer(b"".join(program))
    header = struct.pack("HP", len(program), ctypes.addressof(code))
    lan.setsockopt(socket.SOL_SOCKET, SO_ATTACH_FILTER, header)


def _program(groups: list[IPv4Network], is_gateway: bool) -> Iterator[Instruction]:
    to_group = [(LOAD_WORD, 0, 0, 0), (AND, 0, 0, 0xFFFFFF80), (IF_EQUAL, 1, 0, 0x01005E00), REFUSE]
    yield from [] if is_gateway else to_group  # first, since it sees all of main's traffic
    # A VLAN on this interface is another network. A tag that only gives a priority is not.
    yield from [(LOAD_WORD, 0, 0, AT_HAS_VLAN), (IF_EQUAL, 3, 0, 0)]
    yield from [(LOAD_WORD, 0, 0, AT_VLAN), (IF_ANY_BIT, 0, 1, 0xFFF), REFUSE]
    yield LOAD_HALF, 0, 0, AT_TYPE
    yield from [(IF_EQUAL, 0, 1, 0x0806), ACCEPT] if is_gateway else []
    yield from [(IF_EQUAL, 1, 0, 0x0800), REFUSE]
    if is_gateway:
        yield from [(LOAD_BYTE, 0, 0, 0), (IF_ANY_BIT, 1, 0, 1), ACCEPT, *to_group]
    yield from [(LOAD_BYTE, 0, 0, AT_PROTOCOL), (IF_EQUAL, 0, 1, socket.IPPROTO_IGMP), ACCEPT]
    for each in groups if len(groups) <= MAX_FILTERED else [IPv4Network("224.0.0.0/4")]:
        yield from [(LOAD_WORD, 0, 0, AT_GROUP), (AND, 0, 0, int(each.netmask))]
        yield from [(IF_EQUAL, 0, 1, int(each.network_address)), ACCEPT]
    yield REFUSE
