"""What `explain` says in each car, beside what happens to a real packet."""

import asyncio
import gc
from types import SimpleNamespace

from hypothesis import given, settings
from hypothesis import strategies as st
from scapy.layers.inet import IP

from tests.formation.test_forwarding import host, make_up, trains
from tests.formation.train import Forwarding, Train
from tests.packets import udp
from trainrouterd.daemon.explain import Explainer


def explain(network, car, source, destination):
    config = SimpleNamespace(
        formation=car.settings, ritp=SimpleNamespace(routes=[]), classes={}, zones={}
    )
    formation = SimpleNamespace(discovery=car.discovery, describe=lambda: {"ports": []})
    limits = SimpleNamespace(sensor_named=lambda _: None, limits=[], capacities={})
    pipeline = network.pipelines[car]
    explainer = Explainer(config, pipeline, formation, None, limits, {"main": pipeline.main})
    return asyncio.run(explainer.explain({"source": source, "destination": destination}))


def sent(pipeline):
    return {"low": pipeline.low.packets_sent, "high": pipeline.high.packets_sent}


@settings(max_examples=25)
@given(trains, st.randoms(use_true_random=False))
def test_it_gives_the_port_and_the_addresses_at_arrival(loopback, layout, chance):
    train = Train()
    row = make_up(train, layout)
    places = [(place, turned, car) for place, (cars, turned) in enumerate(row) for car in cars]
    with Forwarding(loopback, train) as network:
        network.settle()
        for _ in range(6):
            (here, turned, sender), (there, _, receiver) = chance.choices(places, k=2)
            if sender is receiver:
                continue
            ends = host(0, sender), host(here - there if turned else there - here, receiver)
            before = sent(network.pipelines[sender])
            said = explain(network, sender, *ends)
            [(car, data)] = network.send(sender, udp(*ends))
            used = [side for side, n in sent(network.pipelines[sender]).items() if n > before[side]]
            arrived = IP(data).src, IP(data).dst
            assert (car, said["dropped"], said["ports"]) == (receiver, None, used)
            assert (said["source"], said["destination"]) == arrived
            assert explain(network, receiver, *arrived)["ports"] == ["local"]
    del network
    gc.collect()  # or its descriptors would linger
