"""The ways to carry a1-pc's packets to office that `lab bench` compares. Each tidies up."""

import os
import tomllib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import NamedTuple

import tomli_w

from netlab.configs import Settings, merged
from netlab.lab import Lab
from netlab.namespaces import daemon_folder, run, wait_for
from netlab.report import machine

MTU = 1400
ENDS = ("ground", "a1")
BEHIND = {"a1": "10.64.1.0/24", "ground": "198.51.100.0/24"}
OTHER = {"a1": "ground", "ground": "a1"}
INNER = {"ground": "203.0.113.1", "a1": "203.0.113.2"}


class Contender(NamedTuple):
    name: str
    version: Callable[[], str]
    carrying: Callable[[Lab], AbstractContextManager[None]]


def _outer(lab: Lab, host: str) -> str:
    return lab.state.scenario.link_address("veth", host)


@contextmanager
def _kernel(lab: Lab) -> Iterator[None]:
    for host in ENDS:
        far = OTHER[host]
        lab.ip(host, f"route add {BEHIND[far]} via {_outer(lab, far)} mtu {MTU}")
    yield
    for host in ENDS:
        lab.ip(host, f"route del {BEHIND[OTHER[host]]}")


@contextmanager
def _trainrouterd(changes: Settings, lab: Lab) -> Iterator[None]:
    files = {path: path.read_text() for path in (lab.folder / f"{host}.toml" for host in ENDS)}
    for path, text in files.items():
        path.write_text(tomli_w.dumps(merged(tomllib.loads(text), changes)))
    lab.start_routers(*ENDS)
    lab.settle()
    yield
    for host in ENDS:
        lab.stop(host, host)
    for path, text in files.items():
        path.write_text(text)


def _route_into(lab: Lab, host: str, device: str) -> None:
    wait_for(lambda: f" {device}:" in lab.run(host, "ip", "link"), f"{device} in {host}")
    lab.ip(
        host,
        f"link set {device} mtu {MTU} txqueuelen 2000 up",
        f"addr replace {INNER[host]}/30 dev {device}",
        f"route add {BEHIND[OTHER[host]]} dev {device}",
    )


@contextmanager
def _openvpn(lab: Lab) -> Iterator[None]:
    """With the same buffer sizes as ours, and its own speed option."""
    for host in ENDS:
        role = "--tls-server --dh none" if host == "ground" else "--tls-client"
        options = (
            f"{role} --cd {lab.folder} --dev tun0 --tun-mtu {MTU} --disable-dco --fast-io"
            f" --local {_outer(lab, host)} --remote {_outer(lab, OTHER[host])}"
            f" --ca ca.crt --cert {host}.crt --key {host}.key --data-ciphers AES-256-GCM"
            " --sndbuf 1048576 --rcvbuf 4194304"
        )
        lab.start(host, f"{host}-openvpn", "openvpn", *options.split())
        _route_into(lab, host, "tun0")
    yield
    for host in ENDS:
        lab.stop(host, f"{host}-openvpn")


@contextmanager
def _wireguard_go(lab: Lab) -> Iterator[None]:
    keys = {host: run(["wg", "genkey"]) for host in ENDS}
    for host in ENDS:
        far = OTHER[host]
        device = f"wg{os.getpid()}{host[0]}"  # it names a socket that all namespaces share
        lab.start(host, f"{host}-wireguard", "wireguard-go", "--foreground", device)
        _route_into(lab, host, device)
        wait_for(partial(os.path.exists, f"/run/wireguard/{device}.sock"), "wireguard-go")
        options = (
            f"listen-port 51820 private-key /dev/stdin peer {run(['wg', 'pubkey'], keys[far])}"
            f" endpoint {_outer(lab, far)}:51820 allowed-ips {BEHIND[far]}"
        )
        lab.run(host, "wg", "set", device, *options.split(), stdin=keys[host])
    yield
    for host in ENDS:
        lab.stop(host, f"{host}-wireguard")


def _our_version() -> str:
    return run([str(daemon_folder() / "trainrouterd"), "--version"]).split()[-1]


def _reported_version(program: str) -> str:
    return run([program, "--version"]).split()[1]


_NO_OFFLOADS = {"offloads": {"local": False, "udp_segment": False, "udp_gro": False}}

BASELINE = "OpenVPN"
CONTENDERS = (
    Contender("trainrouterd", _our_version, partial(_trainrouterd, {})),
    Contender("trainrouterd, offloads off", _our_version, partial(_trainrouterd, _NO_OFFLOADS)),
    Contender(BASELINE, partial(_reported_version, "openvpn"), _openvpn),
    Contender("wireguard-go", partial(_reported_version, "wireguard-go"), _wireguard_go),
    Contender("kernel, not sealed", lambda: machine().split(",")[0], _kernel),
)
