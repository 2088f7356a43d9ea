"""A line, read from its file: its track, its posts and its beacons. See docs/position.md."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from hashlib import sha256
from itertools import pairwise
from pathlib import Path
from weakref import WeakValueDictionary

from trainrouterd.config.textfile import read_bytes
from trainrouterd.config.worker import apart
from trainrouterd.errors import SettingError, UserError
from trainrouterd.position import marking, signs
from trainrouterd.position.drawing import Drawing, Notes, some
from trainrouterd.position.formats import line_files
from trainrouterd.position.layout import Layout
from trainrouterd.position.posts import Posts
from trainrouterd.position.route.chain import chain, is_single, rejoins
from trainrouterd.position.route.finder import find_route
from trainrouterd.position.track import Track, spell_place


@dataclass(frozen=True, eq=False)
class Line:
    name: str
    layout: Layout
    posts: Posts
    beacons: dict[str, float]
    """The distance of each along the track."""
    notes: Notes

    @property
    def track(self) -> Track:
        """The main route."""
        return self.layout.track


_in_use: WeakValueDictionary[tuple[Path, bytes], Line] = WeakValueDictionary()


def load_lines(paths: Sequence[Path]) -> list[Line]:
    """The lines of a config."""
    try:
        lines = [load_line(path) for path in paths]
    except UserError as error:
        raise SettingError(("position", "lines"), str(error)) from None
    for one, other in pairwise(sorted(line.name for line in lines)):
        if one == other:
            raise SettingError(("position", "lines"), f"two lines are named {one}; rename one")
    return lines


def load_line(path: Path) -> Line:
    """A file that has not changed gives the same object, so a reload costs little and keeps it."""
    data = read_bytes(path, line_files.MAX_MIB)
    if not (line := _in_use.get(key := (path, sha256(data).digest()))):
        _in_use[key] = line = apart(path, _line_in, data, path)
    return line


def _line_in(data: bytes, path: Path) -> Line:
    return line_of(line_files.read(data, path), path)


def line_of(drawing: Drawing, path: Path) -> Line:
    try:
        return _line(signs.label(drawing.name or path.stem, "the line's name"), drawing)
    except ValueError as error:
        raise UserError(f"{path}: {error}") from None


def _line(name: str, drawing: Drawing) -> Line:
    notes = drawing.notes
    if drawing.pieces and drawing.others:
        notes.ignored.append(f"Tagged as no track: {some([p.where for p in drawing.others])}.")
    layout, posts = _marked(drawing, list(signs.signs(drawing)))
    track = layout.track
    if track.length_m < 1:
        raise ValueError("it has no length")
    notes.warnings += [
        f"The line turns back at {spell_place(track.place(at_m))}, which is taken as a switchback."
        for at_m in track.turns_m
    ]
    notes.warnings += [
        f"The line meets itself at {spell_place(track.place(at_m))}; its posts go round that loop."
        for _, at_m in rejoins(track)
    ]
    spots = signs.beacons(drawing.spots)
    beacons = {beacon: marking.distance_of(layout, spot) for beacon, spot in spots.items()}
    return Line(name, layout, posts, beacons, notes)


def _marked(drawing: Drawing, given: list[signs.Sign]) -> tuple[Layout, Posts]:
    pieces, notes = drawing.pieces or drawing.others, drawing.notes
    joined = chain([piece.points for piece in pieces])
    as_drawn = Layout(joined.points) if joined else None
    if joined and as_drawn and not joined.overlaps and is_single(as_drawn.track):
        return marking.mark(as_drawn, given, notes)
    found = Notes()
    route = find_route(pieces, [sign.place for sign in given], found)
    try:
        marked = marking.mark(Layout(*route), given, found)
    except ValueError:
        if as_drawn and sum(sign.rank is signs.Rank.OWN for sign in given) > 1:
            with suppress(ValueError):
                marked = marking.mark(as_drawn, given, notes)
                notes.warnings.append(
                    "The track runs beside itself, and its posts count each pass."
                )
                return marked
        raise
    notes.ignored += found.ignored
    notes.warnings += found.warnings
    return marked
