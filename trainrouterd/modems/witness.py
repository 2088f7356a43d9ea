"""Asks a name server over a modem, to tell a modem that is deaf from a ground that is down."""

from collections.abc import Iterable
from ipaddress import IPv4Address, IPv6Address

from trainrouterd.fastpath.tables import Endpoint
from trainrouterd.ritp.media.asking import ask
from trainrouterd.ritp.media.own_medium import OwnMedium
from trainrouterd.system.edges import random_bytes

PORT, ANSWER_S = 53, 2.0
QUESTION = bytes.fromhex("0100 0001 0000 0000 0000  00 0006 0001")  # after its id: the root's SOA


async def answers(medium: OwnMedium, servers: Iterable[IPv4Address | IPv6Address]) -> bool:
    """Any answer will do, even a refusal."""
    for remote in (Endpoint.at(each, PORT) for each in servers):
        question = random_bytes(2) + QUESTION
        if (await ask(medium, remote, question, ANSWER_S))[:2] == question[:2]:
            return True
    return False
