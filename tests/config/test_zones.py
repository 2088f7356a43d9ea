from ipaddress import IPv4Network

import pytest
from click.testing import CliRunner

from tests.config.test_loader import CAR, GROUND, load  # noqa: F401
from trainrouterd.cli.init import init
from trainrouterd.config import zone_checks, zone_plan
from trainrouterd.config.changes import compare
from trainrouterd.errors import UserError

# ruff: noqa: F811

CCTV = '[zones.cctv]\ninterface = "eth0.20"\nnetwork = "192.168.CAR.0/24"\n'
GUESTS = '[zones.guests]\ninterface = "eth0.30"\nnetwork = "172.16.0.0/20"\nguests = true\n'
POOL = GROUND + 'pool.networks = "100.64.0.0/12"\n'
RECORDERS = '[zones.cctv]\ninterface = "eth0.20"\nnetwork = "198.51.101.0/24"\n'
OWN_BLOCKS = 'blocks = "100.80.0.0/12"\n'


def zone(network, more=""):
    return f'[zones.x]\nnetwork = "{network}"\n{more}\n'


def allow(one, other, more=""):
    return f'[[allow]]\nfrom = "{one}"\nto = "{other}"\n{more}\n'


def networks(*texts):
    return list(map(IPv4Network, texts))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (CAR + zone("192.CAR.1.0/24"), "CAR can only be the third number"),
        (CAR + zone("192.168.CAR.0/23"), "each car's network is from /24 to /30"),
        (CAR + zone("10.0.0.0/15"), "from /16 to /30"),
        (CAR + zone("192.168.1.0"), "is a /32"),
        (CAR + zone("192.168.car.1/24"), 'did you mean "192.168.CAR.0/24"'),
        (CAR + zone("239.1.0.0/24"), "no host can have an address"),
        (CAR + zone("10.20.0.0/16"), "lower formation.max_formations"),
        (CAR + "[zones.x]\n", "zones.x.network: this key is required"),
        (CAR + zone("10.0.0.0/18", 'address = "10.1.0.1"'), "a host's address in 10.0.0.0/18"),
        (CAR + zone("10.0.0.0/18", 'address = "10.0.CAR.1"'), "a host's address in 10.0.0.0/18"),
        (CAR + zone("10.0.0.0/18", 'gateway = "10.0.0.2"'), "it is for a ground router"),
        (CAR + zone("10.0.0.0/18", 'interface = "eth1"'), "eth1 is already formation.low"),
        (CAR + CCTV + zone("10.0.0.0/18", 'interface = "eth0.20"'), "is already zones.cctv"),
        (CAR + '[guard]\nlan = "eth0.20"\n' + CCTV, "the kernel routes by eth0.20"),
        (CAR + CCTV + "guests = true", "a guest keeps one address in every car"),
        (CAR + CCTV + 'guest_rate = "1 Mbit/s"', "add guests = true"),
        (CAR + GUESTS + "couplings = true", "guests never pass a coupling"),
        (CAR + CCTV + 'hosts.camera = "10.64.1.10"', "give its address in 192.168.CAR.0/24"),
        (CAR + CCTV + 'name_servers = "198.51.101.1"', "add [dns]"),
        (CAR + CCTV + 'couplings = false\nmulticast.train = "239.1.1.1"', "ends at the couplings"),
        (CAR + '[zones.main]\nnetwork = "10.0.0.0/18"', "its table takes only couplings"),
        (CAR + CCTV.replace("cctv", "Main"), 'write "main" for the LAN'),
        (CAR + CCTV.replace("cctv", "low"), "is the name of a port"),
        (CAR + "".join(zone("10.0.0.0/18").replace("x", f"x{n}") for n in range(17)), "most is 16"),
        (CAR + CCTV + allow("cvtv", "main"), 'did you mean "cctv"'),
        (CAR + CCTV + allow("cctv", "cctv"), "a rule joins two zones"),
        (CAR + GUESTS + allow("main", "guests"), "nothing may ask a guest"),
        (CAR + GUESTS + allow("guests", "main"), "name what guests may reach"),
        (CAR + CCTV + allow("cctv", "main", 'protocol = "icmp"\nport = 1'), "has no ports"),
        (CAR + CCTV + allow("cctv", "main", 'source = "10.64.1.10"'), "10.64.1.10/32 is in main"),
        (CAR + CCTV + zone("192.168.7.0/24") + allow("cctv", "x"), "could not tell one zone's"),
        (CAR + zone("10.64.CAR.0/24") + allow("x", "main"), "could not tell one zone's"),
        (CAR + zone("10.20.0.0/16", "couplings = false") + allow("x", "main"), "already reaches"),
        (CAR + CCTV + '[classes.x]\nzone = "ccvt"', 'there is no zone "ccvt"'),
        (CAR + '[[limits]]\nport = "low"\nzone = "x"\nrate = "1 Mbit/s"', 'there is no zone "x"'),
        (CAR + "offset = 3", "give 63 to 192, or lower formation.max_formations"),
        (CAR + "max_formations = 65", "the most is 64"),
        (POOL + CCTV, "without CAR"),
        (POOL + RECORDERS + 'gateway = "198.51.101.1"', "give another router's address"),
        (POOL + RECORDERS + 'blocks = "100.80.0.0/16"', "holds the pool and [blocks]"),
        (POOL + RECORDERS.replace("198.51", "100.64"), "where this zone sees the trains"),
        (POOL + RECORDERS + 'hosts.camera = "192.168.2.10"', "it is for a car router"),
        (
            POOL + RECORDERS + allow("main", "cctv", 'destination = "100.64.2.10"'),
            "give zones.cctv.blocks other addresses",
        ),
    ],
)
def test_what_cannot_work_is_refused_with_its_cause(load, text, words):
    with pytest.raises(UserError) as raised:
        load(text)
    assert words in str(raised.value)


@pytest.mark.parametrize(
    "text",
    [
        CAR + zone("10.0.0.0/18"),
        CAR + zone("10.64.CAR.0/24") + CCTV + GUESTS,
        CAR + zone("192.168.CAR.128/25", 'address = "192.168.CAR.254"'),
        CAR + zone("10.20.0.0/16", "couplings = false"),
        CAR + 'max_formations = 4\n[ritp]\nroutes = "10.20.0.0/16"\n' + zone("10.30.0.0/16"),
        CAR + "max_formations = 2\noffset = 254",
        CAR
        + "".join(zone("10.0.0.0/18").replace("x", f"x{n}") for n in range(16))
        + "[zones.main]",
        POOL + zone("192.168.CAR.0/24", "couplings = false"),
    ],
)
def test_what_can_work_is_taken(load, text):
    assert load(text).is_router


def test_fewer_formations_take_fewer_addresses(load):
    plan = load(CAR + "max_formations = 4").formation.plan
    assert plan.networks() == networks("10.61.0.0/16", "10.62.0.0/15", "10.64.0.0/14")


@pytest.mark.parametrize(
    ("text", "source", "destination"),
    [
        (CAR + CCTV + allow("cctv", "main"), "192.168.0.0/16", "10.64.0.0/16"),
        (
            CAR + CCTV + allow("main", "cctv", 'source = "10.0.0.0/8"'),
            "10.64.0.0/16",
            "192.168.0.0/16",
        ),
        (
            POOL + RECORDERS + allow("cctv", "main", 'destination = "198.51.100.9"'),
            "198.51.101.0/24",
            "198.51.100.9",
        ),
        (
            POOL + RECORDERS + OWN_BLOCKS + allow("main", "cctv", 'source = "198.51.100.9"'),
            "198.51.100.9",
            "100.80.0.0/12 198.51.101.0/24",
        ),
    ],
)
def test_a_rule_holds_only_for_addresses_that_are_surely_in_its_zones(
    load, text, source, destination
):
    config = load(text)
    expected = networks(source), networks(*destination.split())
    assert zone_plan.reach_of(config, config.allow[0]) == expected


def test_a_rule_that_is_for_another_router_gets_a_note(load):
    config = load(CAR + CCTV + allow("cctv", "main", 'destination = "198.51.100.9"'))
    [(kind, text)] = zone_checks.remarks(config)
    assert (kind, text.endswith("it does nothing here")) == ("note", True)


def test_rules_and_priorities_change_at_a_reload_and_ports_do_not(load):
    new = CAR + CCTV.replace("20", "21") + "best_priority = 3\n" + allow("cctv", "main")
    changes = compare(load(CAR + CCTV), load(new + "[zones.main]\ncouplings = false\n" + GUESTS))
    assert changes.needs_restart == ["zones.cctv.interface: changed", "zones.guests: added"]
    assert changes.applied == [
        "zones.cctv.best_priority: added",
        "zones.main: added",
        "allow: changed",
    ]


@pytest.mark.parametrize("role", ["car", "radio-car", "ground"])
def test_init_writes_zones_that_load(load, role):
    config = load(CliRunner().invoke(init, [role, "--zones"]).output)
    assert config.zone_interfaces.keys() == {"cctv", "passengers"}
    assert list(config.classes)[:3] == ["control", "cctv", "passengers"]
    assert not list(zone_checks.remarks(config))
