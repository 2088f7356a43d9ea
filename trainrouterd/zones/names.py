"""Serves names in every zone but main. fastpath/zones/names.pxi brings their queries to us."""

from collections.abc import Callable
from contextlib import closing
from functools import partial
from ipaddress import IPv4Address, IPv4Interface

from dns import rcode
from dns.message import Message

from trainrouterd.config import zone_plan
from trainrouterd.config.values import SocketAddress
from trainrouterd.fastpath.core import (
    NAME_SERVICE_ADDRESS,
    LocalPort,
    Pipeline,
    stand_in_for_server,
    zone_of_stand_in,
)
from trainrouterd.feature import Context
from trainrouterd.formation.discovery import Discovery
from trainrouterd.ground import dns_server
from trainrouterd.ground.dns_server import Answerer
from trainrouterd.ground.dns_wire import Relayed
from trainrouterd.ground.forwarder import Forwarder
from trainrouterd.ground.onboard import OnBoard
from trainrouterd.system import device
from trainrouterd.system.edges import edge
from trainrouterd.system.readers import Reader

ADDRESS = IPv4Interface((NAME_SERVICE_ADDRESS, 8))


def on_board(context: Context, discovery: Discovery) -> Callable[[str], Answerer]:
    """The zones share one forwarder, so that they take no more sockets than main does."""
    config, forwarder = context.config, Forwarder()

    def servers(zone: str, client: IPv4Address) -> list[SocketAddress]:
        indexes = range(len(config.zones[zone].name_servers))
        found = (IPv4Address(stand_in_for_server(int(client), each)) for each in indexes)
        return [SocketAddress(each, dns_server.PORT) for each in found]

    def answerer(zone: str) -> Answerer:
        names = OnBoard(config, discovery, zone, forwarder, partial(servers, zone))
        context.on_reload(names.follow_settings, names.settings)
        return names.answer

    return answerer


@edge
async def start(context: Context, pipeline: Pipeline, answerer: Callable[[str], Answerer]) -> None:
    config, cleanup = context.config, context.cleanup
    assert config.names_device
    by_number = {
        number: answerer(name)
        for number, name in enumerate(zone_plan.names(config))
        if name in config.zone_interfaces
    }

    async def answer(query: Message, response: Message, client: IPv4Address) -> Relayed | None:
        if own := by_number.get(zone_of_stand_in(int(client))):
            return await own(query, response, client)
        response.set_rcode(rcode.REFUSED)
        return None

    tun = cleanup.enter_context(device.for_names(config.names_device, ADDRESS))
    pipeline.serve_names(port := LocalPort(pipeline.drops, tun.fd, False, False))
    cleanup.enter_context(closing(Reader(tun.fd, partial(pipeline.poll, port))))
    await cleanup.enter_async_context(dns_server.serving(str(ADDRESS.ip), tun.name, answer))
