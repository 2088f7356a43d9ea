import zlib
from ipaddress import IPv4Address, IPv6Address

import pytest

from trainrouterd.config import values
from trainrouterd.config.models import Config
from trainrouterd.fastpath.tables import Endpoint
from trainrouterd.lending import offers, wire
from trainrouterd.lending.cars import Car

MEDIUM = {"connect": {"w1": ["192.0.2.1", "[2001:db8::1]:99"]}, "metered": True, "shape": "2mbit"}
SETTINGS = {
    "media": {"wlan": MEDIUM | {"probe_budget": "1 GB/month", "antenna": "3m"}},
    "sections": [
        {"name": "東", "router": "w1", "medium": "wlan", "start": "1k000m", "end": "2k000m"}
    ],
    "limits": [{"port": "wlan", "source": "10.64.2.0/24", "rate": "1mbit", "burst": "10 kB"}],
    "ports": {"wlan": {"capacity": "100 pps"}},
}
CONFIG = Config(name="a3", role="car", formation={"name": "a", "car": 3}, **SETTINGS)
ADDRESSES = [
    Endpoint.at(IPv4Address("192.0.2.1"), 4780),
    Endpoint.at(IPv6Address("2001:db8::1"), 99),
]


def status():
    made = {"wlan": offers.offer_of(CONFIG, "wlan", {"w1": ADDRESSES})}
    return wire.Status(role="calling", has_heard=True, offers=made, digest=wire.digest_of(made))


def test_the_borrower_gets_what_the_lenders_file_says():
    offer = wire.decode(wire.encode(status())).offers["wlan"]
    medium, sections, limits, capacity = offers.take(offer, "wlan")
    assert dict(medium) == dict(CONFIG.media["wlan"]) | {"antenna": None}
    assert offer.antenna_m == -7
    assert [dict(each) for each in (*sections, *limits, capacity)] == [
        dict(each) for each in (*CONFIG.sections, *CONFIG.limits, CONFIG.ports["wlan"])
    ]


def test_another_formation_is_steered_and_gets_none_of_the_owners_limits():
    medium, sections, *limits = offers.take(
        offers.for_other_formations(status().offers["wlan"]), "wlan"
    )
    assert (medium.shape, medium.shape_back, limits) == ("measured", "measured", [[], None])
    assert sections


def test_a_borrowed_medium_has_a_name_however_long_its_parts():
    names = {offers.borrowed_name(Car("あ" * 21, car, 0), "m" * 64) for car in (1, 2)}
    assert len(names) == 2 and all(values.name(name) == name for name in names)


@pytest.mark.parametrize(
    "data",
    [b"", b"{}", zlib.compress(b"{}"), zlib.compress(b" " * 10**7), wire.encode(status())[:-1]],
)
def test_a_bad_status_is_refused(data):
    with pytest.raises(ValueError):  # noqa: PT011
        wire.decode(data)
