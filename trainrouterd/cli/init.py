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
@click.option("-o", "--output", type=Path, metavar="FILE", help="Else standard output.")
def init(role: str, name: str | None, formation: str, car: int, output: Path | None) -> None:
    """Write a short config for a role, to be edited."""
    text = (HEAD + BODIES[role]).format(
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
