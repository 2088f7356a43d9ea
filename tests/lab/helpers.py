import os
import random
import shlex
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import count

from netlab.namespaces import wait_for
from netlab.traffic.flows import DOWN, OFFICE, UP, Stream, finish_now, join_group
from tests.lab.forking import ForkingLab
from tests.packets import CHECKOUT

NO_OFFLOADS = {"offloads": {"local": False, "udp_segment": False, "udp_gro": False}}
_serials = count()


def lab_name():
    return f"test-{os.getpid()}-{next(_serials)}"


@contextmanager
def checked_lab(scenario, kind=ForkingLab):
    """A running lab, in which no daemon may log an exception."""
    with kind(lab_name()).running(scenario) as lab:
        yield lab
        print(lab.last_words())  # pytest shows it if the test has failed
        for router in scenario.routers:
            assert "Traceback" not in (log := lab.log(router).read_text()), log


def lab_command(name, *arguments, stdin="", **environment):
    """Run netns-lab/lab as a user would."""
    return subprocess.run(
        [CHECKOUT / "netns-lab" / "lab", *map(str, arguments)],
        env=os.environ | {"LAB_NAME": name} | environment,
        input=stdin,
        capture_output=True,
        text=True,
        timeout=300,
    )


def attempt(lab, host, command):
    """The output of a command that may fail."""
    words = shlex.split(command)
    if words[0] == "trainrouterctl":
        words[:1] = [lab.programs(host) / words[0], "--socket", lab.folder / f"{host}.sock"]
    done = subprocess.run(lab.command(host, *words), capture_output=True, text=True, timeout=60)
    return done.stdout + done.stderr


def pings(lab, host, address):
    return " 0% packet loss" in attempt(lab, host, f"ping -n -c 1 -W 2 {address}")


def drops(lab, router):
    return {row["reason"]: row["packets"] for row in lab.show(router, "drops")}


def links(lab, router):
    return {row["medium"]: row for row in lab.show(router, "links")}


def wait_until_chosen(lab, router, medium, use):
    def chosen():
        return [name for name, link in links(lab, router).items() if use in link["chosen_for"]]

    wait_for(lambda: chosen() == [medium], f"{router} to choose {medium} for {use}")


def streams(lab, rate=1000, dscp=0):
    """One each way, until `assert_whole`."""
    return [Stream(lab, *way, count=10**6, rate=rate, dscp=dscp) for way in (UP, DOWN)]


def assert_whole(running):
    for delivery in finish_now([stream.wait_until_sent(200) for stream in running]):
        assert (delivery.lost, delivery.duplicates) == (0, 0), (
            f"{delivery.lost} lost in {delivery.outage_ms:.0f} ms, {delivery.duplicates} twice;"
            f" the slowest took {max(delivery.delays_ms, default=0):.0f} ms"
        )


def restart(lab, router, *wrapper, patch=""):
    """Run the daemon under a command, or after a line of Python."""
    lab.stop(router, router)
    code = f"{patch}\nfrom trainrouterd.cli.daemon import main; main()"
    config = lab.folder / f"{router}.toml"
    lab.start(router, router, *wrapper, sys.executable, "-c", code, "--config", config)
    wait_for(lambda: pings(lab, "a1-pc", OFFICE), "traffic to return")
    lab.settle()


def arrives_intact(near, far, size):
    data = random.Random(size).randbytes(size)
    with ThreadPoolExecutor(1) as background, far.makefile("rb") as incoming:
        background.submit(near.sendall, data)
        return incoming.read(size) == data


def exchange(lab, sender, receiver, address, payload):
    """Send a datagram, and have it sent back. Returns the source that the receiver saw."""
    with lab.socket(sender) as near, lab.socket(receiver) as far:
        far.bind(("", 0))
        for end in (near, far):
            end.settimeout(10)
        near.sendto(payload, (address, far.getsockname()[1]))
        data, source = far.recvfrom(65535)
        far.sendto(data, source)
        assert near.recvfrom(65535) == (payload, (address, far.getsockname()[1]))
    return source[0]


def hops(lab, host, address):
    lines = attempt(lab, host, f"traceroute -n -q 1 -N 1 -m 5 {address}").splitlines()
    return [line.split()[1] for line in lines[1:]]


def dig(lab, host, question):
    """The answer's value or, if there is none, the status."""
    command = lab.with_resolver(
        host, "dig", "+tries=1", "+time=10", "+noall", "+comments", "+answer"
    )
    output = subprocess.run([*command, *question.split()], capture_output=True, text=True).stdout
    answers = [line.split()[-1] for line in output.splitlines() if line and line[0] != ";"]
    return answers[0] if answers else output.partition("status: ")[2].partition(",")[0]


def wait_for_name(lab, question, expected):
    wait_for(lambda: dig(lab, "office", question) == expected, f"{question} to give {expected}")


def member_of(lab, car, group):
    """A socket that keeps the car's terminal in the group, once its router knows."""
    join_group(member := lab.socket(f"{car}-pc"), group)
    wait_for_member(lab, car, group)
    return member


def wait_for_member(lab, router, group):
    def has_member():
        return any(row["group"] == group for row in lab.show(router, "multicast")["groups"])

    wait_for(has_member, f"{router} to hear of a member of {group}")
