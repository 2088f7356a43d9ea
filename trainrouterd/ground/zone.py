"""The ground's name server. It answers for the trains' zone and their blocks, and nothing else."""

from collections.abc import Callable, Iterable, Mapping
from ipaddress import IPv4Address, IPv4Network

from dns import flags, rcode, rdatatype, rrset
from dns.message import Message
from dns.name import Name, from_text

from trainrouterd.ground.registry import NAME_SERVER, Labels
from trainrouterd.ground.spelling import as_asked

REVERSE = from_text("in-addr.arpa")

Records = dict[rdatatype.RdataType, str]


def within(name: Name, origin: Name) -> Labels | None:
    """The labels of a name below an origin, as we spell them."""
    if not name.is_subdomain(origin):
        return None
    return tuple(map(as_asked, name.relativize(origin).labels))


def reversed_address(name: Name) -> tuple[IPv4Address, int] | None:
    """The address that a name under in-addr.arpa starts, and how many of its bytes are given."""
    labels = within(name, REVERSE) or ()
    try:
        text = b".".join([*labels[::-1], b"0"][:4]).decode()
        return IPv4Address(text), len(labels)
    except ValueError:
        return None


def fill(response: Message, records: Records | None, soa: rrset.RRset, ttl_s: int) -> None:
    """Answer with authority. None is a name that does not exist; others may lack the type."""
    question = response.question[0]
    response.flags |= flags.AA
    for kind, text in (records or {}).items():
        if question.rdtype in (kind, rdatatype.ANY):
            response.answer.append(rrset.from_text(question.name, ttl_s, "IN", kind, text))
    if not response.answer:
        response.authority.append(soa)
        response.set_rcode(rcode.NXDOMAIN if records is None else rcode.NOERROR)


def start_of_authority(apex: Name, zone: Name, serial: int, ttl_s: int) -> rrset.RRset:
    text = f"{NAME_SERVER.decode()}.{zone} hostmaster.{zone} {serial} 3600 600 86400 {ttl_s}"
    return rrset.from_text(apex, ttl_s, "IN", "SOA", text)


class Zone:
    def __init__(
        self,
        zone: str,
        ttl_s: int,
        own: IPv4Address,
        names: Callable[[], Mapping[Labels, IPv4Address]],
        blocks: Callable[[], Iterable[IPv4Network]],
    ) -> None:
        self._zone, self._ttl_s, self._own = from_text(zone), ttl_s, own
        self._current_names, self._blocks = names, blocks
        self._names: Mapping[Labels, IPv4Address] = {}
        self._parents: set[Labels] = set()
        self._permanent: dict[IPv4Address, Labels] = {}
        self._serial = 0

    def _refresh(self) -> None:
        if (names := self._current_names()) is not self._names:
            self._names, self._serial = names, self._serial + 1
            self._parents = {name[cut:] for name in names for cut in range(1, len(name))}
            self._permanent = {}

    async def answer(self, query: Message, response: Message, client: IPv4Address) -> None:
        self._refresh()
        name = query.question[0].name
        if (labels := within(name, self._zone)) is not None:
            apex, records = self._zone, self._forward(labels)
        elif (found := reversed_address(name)) and any(found[0] in b for b in self._blocks()):
            apex, records = name.split(len(REVERSE) + 3)[1], self._backward(*found)  # each /24
        else:
            response.set_rcode(rcode.REFUSED)
            return
        soa = start_of_authority(apex, self._zone, self._serial, self._ttl_s)
        if name == apex:
            server = f"{NAME_SERVER.decode()}.{self._zone}"
            records = {rdatatype.SOA: soa[0].to_text(), rdatatype.NS: server}
            if query.question[0].rdtype == rdatatype.NS:
                response.additional.append(
                    rrset.from_text(server, self._ttl_s, "IN", "A", str(self._own))
                )
        fill(response, records, soa, self._ttl_s)

    def _forward(self, labels: Labels) -> Records | None:
        if address := self._own if labels == (NAME_SERVER,) else self._names.get(labels):
            return {rdatatype.A: str(address)}
        return {} if labels in self._parents else None

    def _backward(self, address: IPv4Address, given: int) -> Records | None:
        if not self._permanent:  # only now, since few ask and it takes long for a fleet
            self._permanent = {each: name for name, each in reversed(list(self._names.items()))}
        labels = self._permanent.get(address) if given == 4 else None
        return {rdatatype.PTR: str(Name(labels) + self._zone)} if labels else None
