"""Debian's ModemManager, polkit and system bus, in one car of a lab, with emulated modems.

They share mounts of their own, in which `/dev` and `/sys` show each modem as a USB device, and the
user database has the package's user. The bus has Debian's policy, and the one that we ship.
"""

import shutil
import subprocess
from pathlib import Path

from netlab.namespaces import wait_for
from tests.lab.at_modem import AtModem
from tests.packets import CHECKOUT

USER = 64_123
MOUNTS = """set -e; cd "$0"
mount --bind /dev/pts dev/pts
for name in null urandom random; do touch dev/$name; mount --bind /dev/$name dev/$name; done
mount --rbind dev /dev; mount --bind passwd /etc/passwd; mount --bind rules /etc/polkit-1/rules.d
mount --bind policy /etc/dbus-1/system.d; touch ready; exec sleep 3600
"""
READ_ONLY_SYS = """set -e  # by which NetworkManager knows that there is no udev
mount -o remount,bind,ro /sys; mount --bind "$0" /etc/NetworkManager
for folder in /run/NetworkManager /var/lib/NetworkManager; do
    mkdir -p $folder; mount -t tmpfs none $folder
done; exec "$@"
"""
WITH_FALSE_SYS = 'mount --bind "$0" /sys; exec "$@"'


class ModemBox:
    def __init__(self, lab, host, *media):
        self._lab, self._host, self.folder = lab, host, lab.folder / f"{host}.modems"
        self.events, self.modems = [], {}
        self.on_event = lambda medium, event: None
        for name in ("dev/pts", "rules", "sys/bus/usb/drivers/cdc_acm", "sys/class/tty"):
            (self.folder / name).mkdir(parents=True)
        (self.folder / "sys/class/net").mkdir()
        for number, medium in enumerate(media):
            self._plug(number, medium)
        user = f"trainrouterd:x:{USER}:{USER}::/:/bin/false\n"
        (self.folder / "passwd").write_text(Path("/etc/passwd").read_text() + user)
        shutil.copytree("/etc/dbus-1/system.d", self.folder / "policy")
        shutil.copy(CHECKOUT / "systemd/trainrouterd.dbus", self.folder / "policy/ours.conf")
        shutil.copy(CHECKOUT / "systemd/trainrouterd.polkit", self.folder / "rules/60-ours.rules")
        lab.folder.chmod(0o711)  # polkit gives up being root
        lab.start(host, "mounts", "unshare", "--mount", "sh", "-c", MOUNTS, self.folder)
        wait_for((self.folder / "ready").exists, "the mounts")
        self._enter = "nsenter", "--mount", "--target", lab.pid(host, "mounts")
        self.start_bus()

    def close(self):
        for modem in self.modems.values():
            modem.close()

    def _plug(self, number, medium):
        def note(event):
            self.events.append((medium, event))
            self.on_event(medium, event)

        scenario = self._lab.state.scenario
        ends = (scenario.link_address(medium, each) for each in (self._host, "ground"))
        self.modems[medium] = modem = AtModem(number, *ends, note)
        (self.folder / f"dev/ttyACM{number}").symlink_to(modem.path)
        device = self.folder / f"sys/devices/usb1/1-{number + 1}"
        for index, (kind, name) in enumerate([("tty", f"ttyACM{number}"), ("net", medium)]):
            (port := device / f"1-{number + 1}:1.{index}" / kind / name).mkdir(parents=True)
            (function := port.parent.parent).joinpath("bInterfaceClass").write_text("02")
            (function / "bInterfaceNumber").write_text(f"{index:02}")
            (function / "driver").symlink_to("/sys/bus/usb/drivers/cdc_acm")
            (function / "subsystem").symlink_to("/sys/bus/usb")
            (port / "device").symlink_to("../..")
            (port / "subsystem").symlink_to(f"/sys/class/{kind}")
            (self.folder / f"sys/class/{kind}/{name}").symlink_to(
                f"/{port.relative_to(self.folder)}"
            )
        (device / "subsystem").symlink_to("/sys/bus/usb")
        (device / "idVendor").write_text("1546")
        (device / "idProduct").write_text("11ff")

    def start(self, label, *command):
        self._lab.start(self._host, label, *self._enter, *command)

    def attempt(self, *command, user=0):
        as_user = "setpriv", f"--reuid={user}", f"--regid={user}", "--clear-groups"
        bus = "env", f"DBUS_SYSTEM_BUS_ADDRESS={self._lab.bus(self._host)}"
        words = self._lab.command(self._host, *self._enter, *bus, *as_user, *command)
        done = subprocess.run(words, capture_output=True, text=True, timeout=90)
        return done.stdout + done.stderr

    def _wait_for_name(self, name):
        ask = "dbus-send", "--system", "--print-reply", "--dest=org.freedesktop.DBus", "/"
        wait_for(lambda: name in self.attempt(*ask, "org.freedesktop.DBus.ListNames"), name)

    def start_bus(self):
        config = Path("/usr/share/dbus-1/system.conf").read_text()
        for starts_services in ("<standard_system_servicedirs/>", "<user>messagebus</user>"):
            config = config.replace(starts_services, "")
        config = config.replace("<includedir>system.d", "<includedir>/usr/share/dbus-1/system.d")
        (self.folder / "bus.conf").write_text(config)
        options = "--nofork", "--nopidfile", "--nosyslog", f"--address={self._lab.bus(self._host)}"
        self.start("bus", "dbus-daemon", f"--config-file={self.folder}/bus.conf", *options)
        self._wait_for_name('org.freedesktop.DBus"')
        self.start("polkit", "/usr/lib/polkit-1/polkitd")
        self._wait_for_name("org.freedesktop.PolicyKit1")

    def start_manager(self):
        (events := self.folder / "events").write_text(
            "".join(
                f"action=add,subsystem={kind},name={name}\n"
                for number, medium in enumerate(self.modems)
                for kind, name in (("tty", f"ttyACM{number}"), ("net", medium))
            )
        )
        hidden = "unshare", "--mount", "sh", "-c", WITH_FALSE_SYS, self.folder / "sys"
        options = "--debug", "--no-auto-scan", "--test-no-udev", "--test-no-suspend-resume"
        self.start(
            "manager", *hidden, "ModemManager", *options, f"--initial-kernel-events={events}"
        )
        self._wait_for_name("org.freedesktop.ModemManager1")

    def mmcli(self, medium, *options, user=0):
        uid = f"/sys/devices/usb1/1-{list(self.modems).index(medium) + 1}"
        return self.attempt("mmcli", "--modem", uid, *options, user=user)

    def connect(self, medium):
        options = "--simple-connect", "apn=internet"
        wait_for(lambda: "success" in self.mmcli(medium, *options), f"{medium} to connect", 90)

    def start_network_manager(self, *connections):
        """It manages the modems alone, and leaves name servers and the host's name be."""
        (folder := self.folder / "NetworkManager/system-connections").mkdir(parents=True)
        for path in connections:
            Path(shutil.copy(path, folder)).chmod(0o600)
        (folder.parent / "NetworkManager.conf").write_text(
            "[main]\nplugins=keyfile\ndns=none\nrc-manager=unmanaged\nhostname-mode=none\n"
            "systemd-resolved=false\n[keyfile]\nunmanaged-devices=*,except:interface-name:ttyACM*\n"
        )
        hidden = "unshare", "--mount", "--uts", "sh", "-c", READ_ONLY_SYS, folder.parent
        self.start("network", *hidden, "NetworkManager", "--debug")
