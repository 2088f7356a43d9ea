"""The devices that the daemon makes.

None is persistent. The kernel removes one, with its address and routes, when its descriptor
closes, however the daemon ends.
"""

import errno
import fcntl
import os
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from ipaddress import IPv4Interface
from pathlib import Path

import pytun

from trainrouterd.errors import SettingError, UserError
from trainrouterd.system import interfaces
from trainrouterd.system.edges import edge

QUEUE_PACKETS = 2000
NAMES_MTU = 1280

TUNSETOFFLOAD = 0x400454D0
IFF_VNET_HDR = 0x4000
CHECKSUM_AND_TCP = 0x01 | 0x02  # TUN_F_CSUM, TUN_F_TSO4
UDP = 0x20 | 0x40  # TUN_F_USO4 and TUN_F_USO6, which come only as a pair, since Linux 6.2


@dataclass(frozen=True)
class Device:
    name: str
    fd: int
    offloading: bool
    udp_offloading: bool

    @edge
    def queue_drops(self) -> int:
        """Packets that the kernel dropped because we did not read them in time."""
        for line in Path("/proc/net/dev").read_text().splitlines():
            name, _, counters = line.partition(":")
            if name.strip() == self.name:
                return int(counters.split()[11])  # the "drop" column under "Transmit"
        return 0


@contextmanager
def opened(name: str, *, tap: bool, offloads: bool) -> Iterator[Device]:
    if interfaces.look_up(name):
        raise SettingError(
            ("local", "device"),
            f"an interface named {name} exists; stop the daemon that made it, or use another name",
        )
    kind = pytun.IFF_TAP if tap else pytun.IFF_TUN
    if offloads:
        with closing(_create(name, kind | IFF_VNET_HDR)) as tun:
            udp = _enable(tun.fileno(), CHECKSUM_AND_TCP | UDP)
            if udp or _enable(tun.fileno(), CHECKSUM_AND_TCP):
                yield Device(name, tun.fileno(), offloading=True, udp_offloading=udp)
                return
    with closing(_create(name, kind)) as tun:
        yield Device(name, tun.fileno(), offloading=False, udp_offloading=False)


@contextmanager
def for_names(name: str, address: IPv4Interface) -> Iterator[Device]:
    """A TUN that is up, with this address."""
    if interfaces.look_up(name):
        raise SettingError(
            ("local", "device"), f"the zones' names need a device {name}, and one exists; rename it"
        )
    with closing(_create(name, pytun.IFF_TUN)) as tun:
        with suppress(OSError):
            interfaces.setting("ipv6", name, "disable_ipv6").write_text("1")
        tun.addr, tun.netmask, tun.mtu = str(address.ip), str(address.netmask), NAMES_MTU
        tun.up()
        yield Device(name, tun.fileno(), offloading=False, udp_offloading=False)


def _create(name: str, flags: int) -> pytun.TunTapDevice:
    try:
        tun = pytun.TunTapDevice(name=name, flags=pytun.IFF_NO_PI | flags)
    except pytun.Error as error:
        if error.errno in (errno.EPERM, errno.EACCES):
            raise UserError(
                f"not allowed to make {name}: run as root, or with CAP_NET_ADMIN and access to"
                " /dev/net/tun"
            ) from None
        raise UserError(
            f"cannot make {name} through /dev/net/tun: {error.strerror}. Try `modprobe tun`; in a"
            " container, pass the device in"
        ) from None
    os.set_blocking(tun.fileno(), False)
    return tun


def _enable(fd: int, offloads: int) -> bool:
    try:
        fcntl.ioctl(fd, TUNSETOFFLOAD, offloads)
    except OSError:
        return False
    return True
