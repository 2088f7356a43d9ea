"""Checks the box against what its config needs, and a running daemon too. It changes nothing."""

import os
import re
import socket
import stat
from collections.abc import Iterator, Sequence
from contextlib import suppress
from ipaddress import ip_address
from pathlib import Path
from typing import TYPE_CHECKING, Any

from trainrouterd.config import zone_plan
from trainrouterd.config.models import Config
from trainrouterd.config.values import NamedAddress
from trainrouterd.daemon import zone_doctor
from trainrouterd.daemon.guard import Guard, Sides, lan_interface, ours_of
from trainrouterd.daemon.named_files import NamedFiles
from trainrouterd.fastpath.core import INTER_CAR_OVERHEAD, ZONE_OVERHEAD_ON_CABLES
from trainrouterd.management import health
from trainrouterd.management.health import Finding, Topics, Verdict, judge
from trainrouterd.system import database, disk, interfaces, sandbox, udp
from trainrouterd.system.streams import reason_of

if TYPE_CHECKING:
    from trainrouterd.system.device import Device

CAPABILITIES = {"CAP_NET_ADMIN": 12, "CAP_NET_BIND_SERVICE": 10, "CAP_NET_RAW": 13}
TUNNEL_OVERHEAD = {4: 80, 6: 100}
EXPIRING_DAYS = 30
RESOLV_CONF = Path("/etc/resolv.conf")


def expiring(files: NamedFiles) -> list[str]:
    ends = files.identity.expiries() if files.identity else []
    return [f"trust.{end.key}: {end}" for end in ends if end.days < EXPIRING_DAYS]


def examine(
    config: Config,
    files: NamedFiles,
    topics: Topics | None = None,
    device: "Device | None" = None,
    sockets: Sequence[udp.PortSocket] = (),
) -> list[dict[str, str]]:
    """`topics` and all that follows it are the running daemon's."""
    findings = [*_secrets(config, files), *_storage(config)]
    if config.is_router:
        links = topics["links"]() if topics else []
        findings += [*_privileges(config), *_kernel(config, device), *_ports(config, bool(device))]
        findings += [*_sockets(sockets), *_host_names(config, links), *_strangers(config)]
        findings += [*_lan(config), *_sandbox(config), *zone_doctor.examine(config, bool(device))]
    elif config.sensornet:
        radio = config.sensornet.radio
        usable = (
            os.access(radio.serial, os.W_OK)
            if radio.serial
            else interfaces.look_up(radio.interface or "")
        )
        where = radio.serial or radio.interface
        findings.append(judge("radio", usable, f"{where} is there", "fault", f"cannot use {where}"))
    findings += health.examine(config, topics) if topics else ()
    return [finding._asdict() for finding in findings]


def _storage(config: Config) -> Iterator[Finding]:
    folder, trouble = config.state_dir, disk.trouble_at(config.state_dir)
    good, bad = f"{folder} can be written", f"{folder}: {trouble}"
    yield judge("storage", not trouble, good, "warning", bad)
    yield from (Finding("storage", "warning", each) for each in database.problems())


def _secrets(config: Config, files: NamedFiles) -> Iterator[Finding]:
    if files.identity and (problem := files.identity.problem):
        yield Finding("certificate", "fault" if files.identity.fault else "warning", problem)
    for end in files.identity.expiries() if files.identity else []:
        good = f"trust.{end.key} lasts until {end.end:%F}"
        verdict: Verdict = "fault" if end.days < 0 else "warning"
        yield judge("expiry", end.days >= EXPIRING_DAYS, good, verdict, f"trust.{end.key}: {end}")
    paths = (
        config.trust and config.trust.key,
        config.http and config.http.token_file,
        config.sensornet and config.sensornet.key_file,
    )
    for path in (path for path in paths if path and path.exists()):
        bad = f"anyone can read {path}; chmod o-r it"
        private = not path.stat().st_mode & stat.S_IROTH
        yield judge("secrets", private, f"{path} is private", "warning", bad)


def _privileges(config: Config) -> Iterator[Finding]:
    held = int(re.findall(r"CapEff:\s*(\w+)", Path("/proc/self/status").read_text())[0], 16)
    for name in ["CAP_NET_ADMIN"] + ["CAP_NET_BIND_SERVICE"] * bool(
        config.dns and config.dns.serve
    ):
        bad = f"{name} is missing; use the systemd unit, or run as root"
        yield judge("capabilities", held >> CAPABILITIES[name] & 1, f"it has {name}", "fault", bad)
    if config.zone_interfaces or (config.formation and config.local.kind == "tun"):
        lost = "no zone has a port" if config.zone_interfaces else "the LAN has no multicast"
        bad = f"CAP_NET_RAW is missing, so {lost}; use this version's systemd unit"
        verdict: Verdict = "fault" if config.zone_interfaces else "warning"
        has_it = held >> CAPABILITIES["CAP_NET_RAW"] & 1
        yield judge("capabilities", has_it, "it has CAP_NET_RAW", verdict, bad)
    bad = "cannot open /dev/net/tun; run `modprobe tun`, and give it mode 0666"
    yield judge("tun", os.access("/dev/net/tun", os.W_OK), "/dev/net/tun is usable", "fault", bad)


def _kernel(config: Config, device: "Device | None") -> Iterator[Finding]:
    if config.local.kind == "tun":
        forwards = interfaces.setting("ipv4", "all", "forwarding").read_text().strip() == "1"
        bad = "the LAN reaches nothing; set net.ipv4.ip_forward = 1"
        yield judge("forwarding", forwards, "net.ipv4.ip_forward is 1", "fault", bad)
    try:
        with socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as probe:
            options = {"udp_segment": udp.UDP_SEGMENT, "udp_gro": udp.UDP_GRO}
            offloads = {name: udp.offers(probe, option, 0) for name, option in options.items()}
    except OSError:
        yield Finding("ipv6", "fault", "the kernel has no IPv6, which every socket here uses")
        return
    for name, works in (offloads | ({"local": device.offloading} if device else {})).items():
        why = "the kernel lacks it" if getattr(config.offloads, name) else "the config rules it out"
        used = works and getattr(config.offloads, name)
        yield judge("offloads", used, f"{name} is in use", "warning", f"{name} is off: {why}")


def _ports(config: Config, is_running: bool) -> Iterator[Finding]:
    sides = config.formation.cables if config.formation else []
    overhead = INTER_CAR_OVERHEAD + ZONE_OVERHEAD_ON_CABLES * bool(zone_plan.named(config))
    needs = dict.fromkeys(sides, config.local.mtu + overhead)
    for medium in config.media.values():
        targets = [each for several in medium.connect.values() for each in several]
        is_ipv6 = any(isinstance(t, NamedAddress) or t.address.version == 6 for t in targets)
        version = 6 if is_ipv6 else 4
        needs |= (
            {medium.interface: config.ritp.mtu + TUNNEL_OVERHEAD[version]}
            if medium.interface
            else {}
        )
    for name, mtu in needs.items():
        if not (found := interfaces.look_up(name)):
            yield Finding("interfaces", "warning", f"there is no interface named {name}")
            continue
        fix = f"raise it to {mtu}" + ("" if name in sides else ", or lower ritp.mtu everywhere")
        bad = f"{name} has {found.mtu}, too little for a full packet; {fix}"
        yield judge("mtu", found.mtu >= mtu, f"{name} has {found.mtu}", "warning", bad)
    tun = [config.local.device] * (is_running and config.local.kind == "tun")
    for name in [*tun, *(name for name in needs if name not in sides and interfaces.look_up(name))]:
        strict = interfaces.reverse_path_filter(name) == 1
        good = f"the daemon will loosen it on {name}" if strict else f"it is not strict on {name}"
        bad = f"it is strict on {name}; set net.ipv4.conf.{name}.rp_filter = 2"
        yield judge("rp_filter", not (strict and is_running), good, "fault", bad)


def _lan(config: Config) -> Iterator[Finding]:
    name = config.local.bridge or lan_interface(config)
    if name and (found := interfaces.look_up(name)) and not found.carrier:
        yield Finding("lan", "fault", f"{name} has no carrier, so no terminal reaches this router")


def _sandbox(config: Config) -> Iterator[Finding]:
    decodes = config.formation and config.areas and config.http
    if decodes or config.cab.player or any(feed.rtsp for feed in config.feeds.values()):
        lacks = sandbox.shortfalls()
        bad = f"ffmpeg is not fully confined: {'; '.join(lacks)}"
        yield judge("sandbox", not lacks, "ffmpeg runs in a sandbox", "warning", bad)


def _sockets(sockets: Sequence[udp.PortSocket]) -> Iterator[Finding]:
    if sockets:
        names = ", ".join(filter(None, (each.unserved() for each in sockets)))
        bad = f"the daemon has no socket on {names}; see its log, and restart it"
        yield judge("sockets", not names, "each port's interface has its socket", "fault", bad)


def _host_names(config: Config, links: Sequence[dict[str, Any]]) -> Iterator[Finding]:
    """It asks no name server, since a dead one would keep the answer waiting."""
    for problem in dict.fromkeys(filter(None, (link["name_problem"] for link in links))):
        yield Finding("names", "warning", problem)
    targets = [t for m in config.media.values() for several in m.connect.values() for t in several]
    if targets and all(isinstance(each, NamedAddress) for each in targets):
        good = "a name server does not lie behind this router's own links"
        bad = (
            "connect has only host names, and every name server lies behind the links that need"
            " them; add an address to connect, or use the carrier's name server"
        )
        yield judge("names", not _resolves_by_ritp(config), good, "warning", bad)


def _resolves_by_ritp(config: Config) -> bool:
    servers = []
    with suppress(OSError, ValueError):
        for text in re.findall(r"(?m)^nameserver\s+(\S+)", RESOLV_CONF.read_text()):
            servers.append(ip_address(text))
    return bool(servers) and all(
        server == config.address or any(server in network for network in config.ritp.routes)
        for server in servers
    )


def _strangers(config: Config) -> Iterator[Finding]:
    if not config.guard.enabled:
        bad = "guard.enabled is false, so only a firewall of your own keeps strangers out"
        yield Finding("strangers", "warning", bad)
        return
    guard = Guard(config)
    try:
        sides = guard.sides()
        yield _rules(config, guard, sides)
    except PermissionError:
        yield Finding("strangers", "warning", "cannot read the rules without CAP_NET_ADMIN")
    except OSError as error:
        bad = f"the kernel refuses the rules ({reason_of(error)}); run `modprobe nf_tables`"
        yield Finding("strangers", "fault", bad)
    else:
        yield from _gaps(config, sides)


def _rules(config: Config, guard: Guard, sides: Sides) -> Finding:
    state = guard.table.compare(rules := guard.rules())
    if state.in_force:
        but = "every interface but " + ", ".join([*sides.lan, config.local.device])
        where = but if sides.outside is None else ", ".join(sides.outside)
        good = f"plain packets are stopped at {where}; {state.dropped:,} so far"
        return Finding("strangers", "ok", good if where else "no interface faces outside")
    guard.table.replace(rules, commit=False)
    if interfaces.look_up(config.local.device):
        bad = f"they can get in: the nftables table {guard.table.name} is missing or differs"
        return Finding("strangers", "fault", f"{bad}; see the daemon's log, and restart it")
    return Finding("strangers", "warning", "the rules are not in force until the daemon starts")


def _gaps(config: Config, sides: Sides) -> Iterator[Finding]:
    """What the rules leave open, or shut by mistake."""
    if sides.outside is None and not sides.lan:
        bad = f"no interface has {config.address}, so the LAN is shut out too; name it in guard.lan"
        yield Finding("strangers", "fault", bad)
    shared = sides.shared
    if sides.outside is None:
        inside = {*sides.lan, "lo", *ours_of(config)}
        if all(each.interface in inside for each in interfaces.addresses()):
            shared = sides.lan
    for name in shared:
        bad = f"{name} is both the LAN and a medium, so every host that can send to it is trusted"
        yield Finding("strangers", "warning", f"{bad}; let only the medium's port in from outside")
    for name in sides.exits:
        yield Finding("strangers", "ok", f"terminals may leave by {name}, as guard.exits says")
    for name in sorted(interfaces.with_default_routes() - {*sides.lan, *ours_of(config), "lo"}):
        if not sides.is_outside(name):
            bad = f"the default route by {name} is open both ways, since no medium names it"
            yield Finding("strangers", "warning", f"{bad}; add it to guard.exits or guard.lan")
