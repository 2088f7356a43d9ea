"""Draws a line over all that its file holds. It needs matplotlib."""

import math
from collections.abc import Iterable, Sequence

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from trainrouterd.config.railway import spell_post
from trainrouterd.position.drawing import Drawing
from trainrouterd.position.line import Line
from trainrouterd.position.track import Point, degrees_of


def draw(drawing: Drawing, line: Line | None) -> Figure:
    """With no line, it shows the file alone, to help with mending it."""
    figure = Figure(figsize=(10, 10), layout="constrained")
    axes = figure.subplots()

    def plot(parts: Iterable[Sequence[Point]], style: str, label: str, size: float) -> None:
        gap = math.nan, math.nan
        if places := [place for part in parts if part for place in (*map(degrees_of, part), gap)]:
            north, east = zip(*places, strict=True)
            axes.plot(east, north, style, label=label, linewidth=size, markersize=size)

    pieces = drawing.pieces + drawing.others
    plot((piece.points for piece in pieces), "C1-", "Track in the file", 4 if line else 1)
    plot([[spot.place for spot in drawing.spots]], "C7x", "Points in the file", 5)
    if not line:
        plot(([piece.points[0], piece.points[-1]] for piece in pieces), "k.", "Ends of pieces", 3)
    else:
        track, posts = line.track, line.posts
        plot((loop.points(0, loop.length_m) for loop in line.layout.loops), "C0--", "Loops", 1)
        plot([track.points(0, track.length_m)], "C0-", "Main route", 1.5)
        plot([[track.place(mark.distance_m) for mark in posts.known]], "C2o", "Posts given", 8)
        plot([list(map(track.place, line.beacons.values()))], "C3^", "Beacons", 8)
        ends_m = [0, track.length_m][: 2 - track.is_ring]
        ticks = MaxNLocator(12, steps=[1, 2, 5, 10]).tick_values(
            *map(posts.post_at, (0, track.length_m))
        )
        ticks_m = [at_m for tick in ticks for at_m in posts.distances_of(tick)]
        for at_m in ends_m + [m for m in ticks_m if 0.03 < m / track.length_m < 0.97]:
            north, east = degrees_of(track.place(at_m))
            axes.plot(east, north, "ks" if at_m in ends_m else "k.")
            text = spell_post(posts.post_at(at_m))
            axes.annotate(text, (east, north), (6, 4), textcoords="offset points")
        axes.set_title(f"{track.length_m / 1000:.3f} km")
    latitude = degrees_of(pieces[0].points[0])[0]
    axes.set_aspect(1 / max(0.01, math.cos(math.radians(latitude))), adjustable="datalim")
    axes.set(xlabel="Longitude", ylabel="Latitude")
    axes.ticklabel_format(useOffset=False)
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.06), ncols=6)
    return figure
