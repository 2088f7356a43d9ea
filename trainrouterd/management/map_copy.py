"""A train's copy of the fleet's map: which tiles to ask the ground for, and keeping them."""

import json
from pathlib import Path
from typing import NamedTuple

from pydantic import TypeAdapter

from trainrouterd.management.wire import MAX_TILES, At, Tile, Wish
from trainrouterd.ritp.choice.fleet_map import FleetMap, tile_at
from trainrouterd.system.edges import wall_time
from trainrouterd.system.records import Records

FRESH_S = 86_400.0
NEAR_TILES, FAR_TILES = 2, 30  # each way: on a metered link, and on a free one
MAX_HELD = 1000  # 10,000 km


class Held(NamedTuple):
    tile: Tile
    at: float
    """By the wall clock. If that steps, a tile is only fetched early."""


class MapCopy:
    def __init__(self, folder: Path, fleet_map: FleetMap) -> None:
        self._store, self._map = Records(folder / "map.sqlite", TypeAdapter(Held)), fleet_map
        self._fetched_at: dict[tuple[str, int], float] = {}

    def close(self) -> None:
        self._store.close()

    def recall(self) -> None:
        for tile, at in self._store.newly_recalled().values():
            if (key := (tile.line, tile.number)) not in self._map.tiles:
                self._map.tiles[key], self._fetched_at[key] = tile.grades, at

    def wish(self, at: At | None, *, is_metered: bool) -> Wish | None:
        """The nearest tiles that we lack or have had for long, those ahead first."""
        if not at:
            return None
        own, way, now = tile_at(at.post_m), at.direction or 1, wall_time()
        steps = range(1, 1 + (NEAR_TILES if is_metered else FAR_TILES))
        near = [own, *(own + side * way * step for step in steps for side in (1, -1))]
        old = [
            n for n in near if abs(now - self._fetched_at.get((at.line, n), -FRESH_S)) >= FRESH_S
        ]
        return Wish(at.line, tuple(old[:MAX_TILES])) if old else None

    def lacks_own_tile(self, wish: Wish | None, at: At | None) -> bool:
        return bool(wish and at and tile_at(at.post_m) in wish.numbers)

    def take(self, wish: Wish | None, tiles: tuple[Tile, ...] | None) -> None:
        """An older ground router gives None, and is not asked again so soon."""
        now = wall_time()
        if wish and tiles is None:
            self._fetched_at |= {(wish.line, number): now for number in wish.numbers}
        for tile in tiles or ():
            key, held = (tile.line, tile.number), self._map.tiles
            self._fetched_at[key] = now
            if key in held or (tile.grades and len(held) < MAX_HELD):
                held[key] = tile.grades
                self._store.put(json.dumps(key), Held(tile, now))
