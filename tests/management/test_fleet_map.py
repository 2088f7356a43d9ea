"""From the ground's coverage to what a train expects."""

import asyncio

import pytest

from trainrouterd.config.railway import Direction
from trainrouterd.management import wire
from trainrouterd.management.coverage import Coverage
from trainrouterd.management.map_copy import MapCopy
from trainrouterd.management.wire import At, Run, Sounding, Tile, Wish
from trainrouterd.ritp.choice.fleet_map import FleetMap
from trainrouterd.ritp.choice.outlook import Place
from trainrouterd.ritp.media.signal import Signal

AT = At("main", 25_000, Direction.UP, 100)


def test_a_tunnel_across_two_tiles_is_expected_from_either_side(tmp_path):
    async def tiles():
        coverage = Coverage(tmp_path)
        coverage.add(Run("main", "lte", 180, "6" * 15 + "0" * 10 + "6" * 15))  # 9k750 to 10k250
        coverage.close()
        return [coverage.tile("main", number) for number in (0, 1, 2)]

    sent = wire.Notice(router="a1", tiles=tuple(asyncio.run(tiles())))
    data = wire.encode(sent)
    assert len(data) < 100
    known = FleetMap()
    known.tiles = {(t.line, t.number): t.grades for t in wire.decode(wire.Notice, data).tiles}
    for post_m, way in ((9250, Direction.DOWN), (10_749, Direction.UP)):
        place = Place("main", post_m, way, 25)
        assert known.gaps_ahead(["lte"], place) == [(20, 40)]
        assert known.gaps_ahead(["lte", "wlan"], place) == []
        assert list(known.reach_ahead("lte", place)) == [(0, 20, 1e7, True), (40, 70, 1e7, False)]
        assert known.dead_spot("lte", place) is None
        assert known.dead_spot("lte", place._replace(post_m=post_m + 470 * way)) is not None
        assert known.dead_spot("lte", place._replace(post_m=10_000, speed_mps=0)) is None


@pytest.mark.parametrize("ground_is_older", [False, True])
def test_a_train_asks_once_for_each_tile_and_keeps_them(tmp_path, ground_is_older):
    async def run():
        copy, asked = MapCopy(tmp_path, FleetMap()), []
        while wish := copy.wish(AT, is_metered=True):
            asked.append(wish)
            tiles = tuple(Tile("main", n, {"lte": "0"}) for n in wish.numbers[:3])
            copy.take(wish, None if ground_is_older else tiles)
        assert copy.wish(AT, is_metered=False).numbers[:2] == (-1, 5)
        copy.close()
        copy = MapCopy(tmp_path, later := FleetMap())
        while not later.tiles and not ground_is_older:
            copy.recall()
            await asyncio.sleep(0.01)
        copy.close()
        return asked, len(later.tiles)

    first = Wish("main", (2, 1, 3, 0, 4))
    expected = ([first], 0) if ground_is_older else ([first, Wish("main", (0, 4))], 5)
    assert asyncio.run(asyncio.wait_for(run(), 30)) == expected


def test_a_stretch_shows_its_weakest_signal(tmp_path):
    async def rows():
        coverage = Coverage(tmp_path)
        coverage.add(Run("main", "lte", 150, "6" * 100))
        for number, cell, rsrp_dbm in ((151, "old", -120), (155, "A", -90), (230, "B", -105)):
            signal = Signal(cell=cell, rsrp_dbm=rsrp_dbm)
            coverage.add_sounding(Sounding("main", "lte", number, signal))
        coverage.close()
        return await coverage.describe({})

    assert [(row["cell"], row["rsrp_dbm"]) for row in asyncio.run(rows())] == [("B", -105)]
