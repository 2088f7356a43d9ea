from typing import get_args

import pytest

from trainrouterd.ritp.choice.selection import USES
from trainrouterd.ritp.link.advert_format import Advert, Router, Use, View
from trainrouterd.ritp.link.wire import decode, encode

FIRM = {use: (("ground", f"m{n}"),) for n, use in enumerate(USES.values())}
SPARE = {"rate": (("w1", "wlan"),), "delay": (("w2", "wlan"),)}
VIEW = View.of("a", FIRM, SPARE, rescues=True)
ROUTER = Router(name="w1", is_ground=False, neighbours={}, serves=(), bonds=True, filters=True)


def test_a_view_keeps_new_uses_where_the_first_release_does_not_look():
    view = decode(encode(Advert(serial=1, incarnation=1, about=VIEW))).about
    assert (view.all_firm, view.all_spare, view.rescues) == (FIRM, SPARE, True)
    assert set(view.firm) == set(get_args(Use)) == {"duplicate", "rate", "loss", "cost"}
    assert set(view.spare) == {"rate"}


@pytest.mark.parametrize(
    ("about", "unknown"),
    [
        (VIEW, {"more_firm", "more_spare", "rescues"}),
        (ROUTER, {"bonds", "filters"}),
        (ROUTER, {"filters"}),
    ],
)
def test_a_copy_that_an_older_router_stripped_ranks_just_below_the_whole(about, unknown):
    whole = Advert(serial=5, incarnation=1, about=about)
    stripped = Advert.model_validate(whole.model_dump(exclude={"about": unknown}))
    assert stripped.rank < whole.rank < stripped.model_copy(update={"serial": 6}).rank
