"""Another user of a link: a cubic transfer that shares its queue, with no tunnel."""

from contextlib import ExitStack, suppress
from time import monotonic, sleep

from netlab.lab import Lab
from netlab.namespaces import LabError
from netlab.traffic import transfers

STRETCH_S = 60


def run(lab: Lab, name: str) -> None:
    """Until it is stopped. If the link breaks the transfer, it begins again."""
    state = lab.state
    link = state.scenario.links[name]
    ends = link.router, link.far_ends[0], state.scenario.link_address(name, link.far_ends[0])
    while True:
        with suppress(LabError), ExitStack() as stack:
            connections = []
            for way in state.conditions[name].neighbours_ways:
                near, far = transfers.open_connection(stack, lab, ends, "cubic")
                connections.append((near, far) if way == "up" else (far, near))
            while True:
                transfers.transfer(connections, monotonic(), STRETCH_S)
        sleep(1)
