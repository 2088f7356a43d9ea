"""A Debian 12 disk for the virtual box, made from this machine's own package sources."""

import shutil
from pathlib import Path

from netlab import releases
from netlab.namespaces import run

BASE = releases.CHECKOUT / ".venv" / "appliance"
PACKAGES = "linux-image-cloud-amd64,systemd,systemd-sysv,udev,dbus,iproute2,python3"
BUILD_LIMIT_S = 1800
VLANS = {"lan": 10, "high": 20, "lte": 30, "cctv": 40, "passengers": 50}

SHELL = """[Service]
ExecStartPre=stty -F /dev/ttyS1 raw -echo
ExecStart=sh -c 'exec sh </dev/ttyS1 >/dev/ttyS1 2>&1'
Restart=always
"""


def base() -> Path:
    """It is kept for the next run."""
    if not (BASE / "vmlinuz").exists():
        shutil.rmtree(draft := BASE.with_suffix(".new"), ignore_errors=True)
        sources = [Path("/etc/apt/sources.list"), *Path("/etc/apt/sources.list.d").glob("debian.*")]
        settings = "mkdir -p $1/etc/apt; cp -r /etc/apt/apt.conf.d $1/etc/apt"
        command = ["mmdebstrap", "--variant=apt", f"--include={PACKAGES}"]
        command += [f"--setup-hook={settings}", "bookworm", str(draft)]
        run(command + [str(path) for path in sources if path.exists()], limit_s=BUILD_LIMIT_S)
        draft.rename(BASE)
    return BASE


def make(disk: Path, files: list[Path], addresses: dict[str, str], release: str) -> None:
    """The box is set up as that release's manual says. `files` go into /root."""
    root = disk.with_suffix(".root")
    run(["cp", "--archive", str(base()), str(root)])
    for path in files:
        shutil.copy(path, root / "root")
    _set_up_with_pip(root, releases.built(release))
    network = root / "etc/systemd/network"
    trunk = "".join(f"VLAN={name}\n" for name in VLANS)
    (network / "trunk.network").write_text(
        f"[Match]\nDriver=virtio_net\n[Link]\nMTUBytes=1600\n[Network]\nLinkLocalAddressing=no\n{trunk}"
    )
    for name, number in VLANS.items():
        (network / f"{name}.netdev").write_text(
            f"[NetDev]\nName={name}\nKind=vlan\n[VLAN]\nId={number}\n"
        )
        address = f"Address={addresses[name]}\n" if name in addresses else ""
        (network / f"{name}.network").write_text(
            f"[Match]\nName={name}\n[Network]\nIPv6AcceptRA=no\n{address}"
        )
    (root / "etc/systemd/system/lab-shell.service").write_text(SHELL)
    (root / "etc/fstab").write_text("/dev/vda / ext4 defaults 0 0\n")
    systemctl = ["systemctl", f"--root={root}"]
    run([*systemctl, "enable", "systemd-networkd.service"])
    run([*systemctl, "add-wants", "multi-user.target", "lab-shell.service"])
    run([*systemctl, "mask", "systemd-networkd-wait-online.service"])
    run(["mke2fs", "-q", "-t", "ext4", "-d", str(root), str(disk), "3G"], limit_s=BUILD_LIMIT_S)
    shutil.rmtree(root)


def _set_up_with_pip(root: Path, release: releases.Release) -> None:
    venv, units = release.programs.parent, release.source / "systemd"
    run(["cp", "--archive", str(venv), str(root / "opt/trainrouterd")])
    for name in ("trainrouterd", "trainrouterctl"):
        script = root / "opt/trainrouterd/bin" / name
        script.write_text(script.read_text().replace(str(venv), "/opt/trainrouterd"))
    (root / "usr/local/bin/trainrouterctl").symlink_to("/opt/trainrouterd/bin/trainrouterctl")
    (root / "etc/sysusers.d").mkdir(exist_ok=True)
    shutil.copy(units / "trainrouterd.service", root / "etc/systemd/system")
    shutil.copy(units / "trainrouterd.sysusers", root / "etc/sysusers.d/trainrouterd.conf")
    shutil.copy(units / "trainrouterd.sysctl", root / "etc/sysctl.d/60-trainrouterd.conf")
