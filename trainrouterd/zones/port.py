"""A zone's port: an interface on which the daemon is the gateway, and the kernel is nothing."""

from trainrouterd.config import zone_plan
from trainrouterd.config.models import Config
from trainrouterd.fastpath.core import Pipeline, TapPort
from trainrouterd.formation.lan_port import LanSocket
from trainrouterd.system import interfaces, lan_socket

SHARED_MAC_PREFIX = b"\x02\x74"  # and then the address, as in fastpath/ports/lan.pxi
HAVE_ONE_MAC = "macvlan", "macvtap", "ipvlan"
KERNEL_SETTINGS = {
    "arp_ignore": ("1", "the kernel answers ARP there for its addresses in main"),
    "forwarding": ("0", "only the daemon's nftables rules keep the kernel from routing the zone"),
}


class ZonePort:
    """Guests see one MAC address in every car, so one who walks on need not ask for it again."""

    def __init__(self, config: Config, name: str, pipeline: Pipeline) -> None:
        zone = config.zones[name]
        assert zone.interface and zone.network
        self._interface, self.address = zone.interface, zone.own_address(zone_plan.car_of(config))
        self._has_guests = zone.guests and bool(config.formation)
        self._shares_mac, self._mac = False, b""
        self.tap = TapPort(
            pipeline.drops,
            -1,
            offloading=True,
            udp_offloading=False,
            router=int(self.address),
            mtu=config.local.mtu,
            prefix=zone.network.network.prefixlen,
            next_hop=int(zone.gateway or 0),
            is_for_guests=self._has_guests,
        )
        self.lan = LanSocket(pipeline, self.tap, f"packet of zone {name}")
        self.lan.on_open.append(self._take_over)
        self._number: int | None = None

    def follow_interface(self) -> None:
        found = interfaces.look_up(self._interface)
        if found and found.number != self._number:
            self._number, name = found.number, interfaces.main_name(self._interface)
            for key, rest in KERNEL_SETTINGS.items():  # they stay when the daemon stops
                interfaces.Override(interfaces.setting("ipv4", name, key), *rest).apply()
        self.lan.follow(self._interface, f"there is no interface named {self._interface}")
        self._follow_mac()

    def _take_over(self) -> None:
        assert self.lan.socket
        kind = interfaces.make_of(self._interface).kind
        self._shares_mac = self._has_guests and kind not in HAVE_ONE_MAC
        if self._shares_mac:
            lan_socket.listen_for(self.lan.socket, SHARED_MAC_PREFIX + self.address.packed)
        self._mac = b""
        self._follow_mac()

    def _follow_mac(self) -> None:
        if self.lan.socket and (mac := lan_socket.mac_of(self.lan.socket)) not in (self._mac, b""):
            self._mac = mac
            self.tap.use_mac(mac, not self._shares_mac)
            self.tap.announce()
