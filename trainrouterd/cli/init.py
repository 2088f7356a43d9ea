"""`trainrouterctl init`."""

from pathlib import Path

import click

from trainrouterd.cli.output import is_standard_output
from trainrouterd.config import values
from trainrouterd.errors import UserError

HEAD = 'name = "{name}"\nrole = "{role}"\n'
CERTIFICATE = """
# ca.crt, {name}.crt and {name}.key lie beside this file. To make them:
#   trainrouterctl cert ca FOLDER    (once for the fleet)
#   trainrouterctl cert issue {name} --role {role}{of_formation} --ca FOLDER
"""
FORMATION = """
formation.name = "{formation}"  # unique in the fleet
formation.car = {car}
formation.low = "eth1"  # the inter-car ports, toward each end
formation.high = "eth2"
ritp.routes = ["198.51.100.0/24"]  # what lies on the ground
"""
SENSORNET = """
[sensornet]
key_file = "fleet.key"  # openssl rand -hex 24; the same in the whole fleet
radio.serial = "/dev/ttyUSB0"
"""
BOND = """
# All that no class above this one takes goes over every link at once. Keep it last, and give the
# trains and the ground the same classes.
[classes.rest]
mode = "bond"
# That uses metered media even while a free one is up. To use only the cheapest that are up:
# prefer = "cost"
"""
ZONE_CLASSES = """
[classes.control]  # main is the control network
zone = "main"
dscp = "EF"
mode = "duplicate"
priority = 0

[classes.cctv]
zone = "cctv"
mode = "bond"
priority = 4

[classes.passengers]
zone = "passengers"
mode = "bond"
priority = 6
"""
ZONES_ON_BOARD = """
[zones.cctv]
interface = "eth0.20"
network = "192.168.CAR.0/24"  # CAR stands for the car's number
couplings = false  # it ends at the formation
best_priority = 3  # whatever its devices mark

[zones.passengers]
interface = "eth0.30"
network = "172.16.0.0/20"
guests = true  # they reach only the ground's port for this zone
# guest_rate = "5 Mbit/s"

[[allow]]  # cameras may ask car 1 for the time
from = "cctv"
to = "main"
destination = "10.64.1.1"
protocol = "udp"
port = 123
"""
ZONES_ON_GROUND = """
[zones.cctv]
interface = "eth0.20"
network = "198.51.101.0/24"  # this router is .1; the recorders route 100.64.0.0/10 to it
best_priority = 3

[zones.passengers]
interface = "eth0.30"
network = "198.51.102.0/24"
gateway = "198.51.102.2"  # the NAT toward the Internet
guests = true
"""
ZONES = {"car": ZONES_ON_BOARD, "radio-car": ZONES_ON_BOARD, "ground": ZONES_ON_GROUND}
READINGS = 'udp = "127.0.0.1"  # takes lines such as "axle_temp 41.5"\n'
BODIES = {
    "car": FORMATION,
    "radio-car": CERTIFICATE + FORMATION + """
[media.lte]
interface = "wwan0"
connect = "203.0.113.1"  # the ground router
metered = true
""" + BOND,
    "wayside": CERTIFICATE + """
local.address = "198.18.1.1"  # this box on its LAN
ritp.serves = ["198.18.1.0/24"]
ritp.routes = ["198.51.100.0/24"]
media.calls.listen = 4780  # trains call here
media.fibre.connect = "203.0.113.1"  # the ground router
""",
    "ground": CERTIFICATE + """
local.address = "198.51.100.1"  # this box on the office LAN
media.calls.listen = 4780
pool.networks = ["100.64.0.0/10"]  # each formation is leased a block from here
pool.prefix = 18  # cars 1 to 63, for 256 formations; 20 gives cars 1 to 15, for 1,024
dns.zone = "trains.example"
""" + BOND,
    "sensor": SENSORNET + READINGS + 'relay = "r1"  # its car\'s\n',
    "relay": SENSORNET + READINGS,
    "host": SENSORNET + 'consist = "consist.csv"  # columns: order, car, relay\n',
}  # fmt: skip
NAMES = {"wayside": "w1", "ground": "ground", "sensor": "s1", "relay": "r1", "host": "cab"}


@click.command()
@click.argument("role", type=click.Choice(list(BODIES)))
@click.option("--name", type=values.name, metavar="NAME", help="This box's.")
@click.option("--formation", type=values.name, default="a", metavar="NAME", help="A car's.")
@click.option("--car", type=click.IntRange(1, 255), default=1, metavar="N")
@click.option("--zones", is_flag=True, help="With control, CCTV and passengers kept apart.")
@click.option("-o", "--output", type=Path, metavar="FILE", help="Else standard output.")
def init(
    role: str, name: str | None, formation: str, car: int, zones: bool, output: Path | None
) -> None:
    """Write a short config for a role, to be edited."""
    body = BODIES[role]
    if zones and role not in ZONES:
        raise click.UsageError("--zones is for a car, radio-car or ground; a wayside needs nothing")
    if zones:
        body = body.removesuffix(BOND) + ZONES[role] + ZONE_CLASSES + BOND * body.endswith(BOND)
    text = (HEAD + body).format(
        name=name or NAMES.get(role, f"{formation}{car}"),
        role=role.removeprefix("radio-"),
        of_formation=f" --formation {formation}" * role.endswith("car"),
        formation=formation,
        car=car,
    )
    if not output or is_standard_output(output):
        click.echo(text, nl=False)
        return
    try:
        is_stream = output.is_fifo() or output.is_char_device()
        with output.open("w" if is_stream else "x", encoding="utf-8") as file:
            file.write(text)
    except OSError as error:
        raise UserError(f"cannot make {output}: {error.strerror}") from None
    click.echo(f"wrote {output}")
