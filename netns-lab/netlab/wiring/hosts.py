"""Makes a scenario's hosts, with the interfaces and addresses that a real box would have.

Every inter-car and radio interface is one end of a veth. The other end, its plug, lies in the
namespace `wiring`, where bridges stand in for cables. So a router keeps its interfaces when
formations couple, and sees only their carrier change.
"""

from functools import partial
from itertools import count

from netlab import releases
from netlab.namespaces import Namespaces
from netlab.scenario import Car, Scenario

WIRING = "wiring"
BRIDGE = "br0"


def build(spaces: Namespaces, scenario: Scenario) -> None:
    terminals = [car.terminal for car in scenario.cars] + [
        *{lan.terminal for lan in scenario.fixed_lans.values()}
    ]
    terminals += scenario.zone_terminals
    spaces.create([WIRING, *scenario.routers, *terminals, *scenario.terminals])
    spaces.sysctl(
        WIRING,
        "net.ipv6.conf.default.disable_ipv6=1",
        "net.bridge.bridge-nf-call-iptables=0",
        "net.bridge.bridge-nf-call-ip6tables=0",
    )
    if most := scenario.tcp_buffer_bytes:
        sizes = f"net.ipv4.tcp_wmem=4096 16384 {most}", f"net.ipv4.tcp_rmem=4096 131072 {most}"
        for host in (*scenario.routers, *terminals, *scenario.terminals):
            spaces.sysctl(host, *sizes)
    # Linux puts off a veth's carrier news by up to a second if both its ends have one index.
    indexes = count(1000)

    def veth(plug: str, host: str, interface: str, mtu: int = 1500) -> str:
        peer = f"peer name {interface} mtu {mtu} netns {spaces.full_name(host)}"
        return f"link add {plug} index {next(indexes)} mtu {mtu} type veth {peer}"

    def lan(router: str, terminal: str, network: str, *, bridged: bool = False) -> None:
        spaces.ip(terminal, veth("eth0", router, "lan"))
        if bridged:  # the daemon is host 1, so the box is host 2
            spaces.ip(router, f"link add {BRIDGE} type bridge", f"link set lan master {BRIDGE} up")
            bring_up(spaces, router, BRIDGE, f"{network}.2/24")
        else:
            spaces.sysctl(router, "net.ipv4.ip_forward=1")
            bring_up(spaces, router, "lan", f"{network}.1/24")
        _plug_in(spaces, terminal, network, bridged=bridged)

    for car in scenario.cars:
        formation, plugs = scenario.formations[car.formation], plugs_of(scenario, car)
        spaces.ip(WIRING, *(veth(plug, car.router, plugs[plug], formation.mtu) for plug in plugs))
        spaces.ip(car.router, *(f"link set {name} up" for name in plugs.values()))
        lan(car.router, car.terminal, f"10.64.{car.number}", bridged=car.number in formation.tap)

    for router, (terminal, network, place) in scenario.fixed_lans.items():
        others = {name: t.host for name, t in scenario.terminals.items() if t.router == router}
        if others or (terminal == scenario.office and scenario.grounds > 1):  # its eth0 is a switch
            if place == 1:
                spaces.ip(terminal, "link add eth0 type bridge")
                _plug_in(spaces, terminal, network)
            spaces.ip(terminal, veth(router, router, "lan"), f"link set {router} master eth0 up")
            spaces.sysctl(router, "net.ipv4.ip_forward=1")
            bring_up(spaces, router, "lan", f"{network}.{place}/24")
            for name, number in others.items():
                spaces.ip(terminal, veth(name, name, "eth0"), f"link set dev {name} master eth0 up")
                _plug_in(spaces, name, network, number)
        else:
            lan(router, terminal, network)
    for name, each in scenario.zone_terminals.items():
        routers = [each.router] if scenario.car_of(name) else scenario.ground_routers
        if len(routers) == 1:
            spaces.ip(name, veth("eth0", each.router, each.zone))
        else:
            spaces.ip(name, "link add eth0 type bridge")
        for router in routers if len(routers) > 1 else ():
            spaces.ip(name, veth(router, router, each.zone), f"link set {router} master eth0 up")
        for router in filter(partial(knows_zones, scenario), routers):
            spaces.ip(router, f"link set dev {each.zone} up")
        bring_up(spaces, name, "eth0", str(each.address))
        spaces.ip(name, f"route add default via {each.gateway}")
        spaces.write(f"{name}.resolv.conf", f"nameserver {each.gateway}\n")
    for name, link in scenario.links.items():
        if link.is_played:  # its player makes its devices
            continue
        ends = [link.router, *link.far_ends]
        if link.bare:
            spaces.ip(link.to[0], veth(name, link.router, name))
        else:
            spaces.ip(WIRING, *(veth(f"{name}.{n}", host, name) for n, host in enumerate(ends)))
        for host in ends:
            bring_up(spaces, host, name, f"{scenario.link_address(name, host)}/28")


def knows_zones(scenario: Scenario, router: str) -> bool:
    """One of an older release gets no zones in its config, and their interfaces stay down."""
    release = scenario.releases.get(router)
    return not release or (releases.built(release).source / "trainrouterd" / "zones").exists()


def plugs_of(scenario: Scenario, car: Car) -> dict[str, str]:
    """A car's plugs, each with its interface."""
    formation = scenario.formations[car.formation]
    ports = ("high", "low") if car.number in formation.swapped else ("low", "high")
    return {
        plug_of(car.router, meant): name
        for side, port in zip(("low", "high"), ports, strict=True)
        for meant, name in zip(*map(formation.interfaces, (side, port)), strict=True)
    }


def plug_of(router: str, interface: str) -> str:
    """A name has room for 15 letters, and a bridge's adds one to its plug's."""
    return f"{router}-{interface.replace('high2', 'hi2')}"


def _plug_in(
    spaces: Namespaces, terminal: str, network: str, host: int = 10, *, bridged: bool = False
) -> None:
    bring_up(spaces, terminal, "eth0", f"{network}.{host}/24")
    spaces.ip(terminal, f"route add default via {network}.1")
    spaces.write(f"{terminal}.resolv.conf", f"nameserver {network}.{1 + bridged}\n")


def bring_up(spaces: Namespaces, host: str, name: str, address: str) -> None:
    spaces.ip(host, "link set lo up", f"addr add {address} dev {name}", f"link set dev {name} up")


def cable(bridge: str, *plugs: str) -> list[str]:
    """The `ip` commands that join plugs in `wiring`."""
    return [
        f"link add {bridge} up type bridge mcast_snooping 0",
        *(f"link set {plug} master {bridge}" for plug in plugs),
        *(f"link set {plug} up" for plug in plugs),
    ]
