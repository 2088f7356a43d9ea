import pytest
from hypothesis import given
from hypothesis import strategies as st

from trainrouterd.config import railway
from trainrouterd.config.railway import Direction


@pytest.mark.parametrize(
    "text",
    [
        *(
            "10k300m",
            "010K300M",
            "10.3km",
            "10+300",
            "10キロ300",
            "10300",
            "10300m",
            10300,
            10300.0,
        ),
        *(
            "１０ｋ３００ｍ",
            "１０＋３００",
            "10ｷﾛ300",
            "10㌔300㍍",
            "10 km 300 m",
            "10k300",
            " 10.3 K ",
        ),
    ],
)
def test_one_post_many_ways(text):
    assert railway.post(text) == 10_300


@pytest.mark.parametrize(
    ("text", "metres"),
    [
        ("-0k150m", -150),
        ("−1+005", -1005),
        ("▲0.15km", -150),
        ("10k", 10_000),
        ("10k030m", 10_030),
        ("10k300m50", 10_300.5),
        ("10k300.5m", 10_300.5),
    ],
)
def test_other_posts(text, metres):
    assert railway.post(text) == metres


@pytest.mark.parametrize(
    "text", ["", "-", "k", "10k1300m", "10,300", "10.3k200", "1e3", "nan", "9" * 400]
)
def test_what_is_no_post(text):
    with pytest.raises(ValueError, match="10k300m"):
        railway.post(text)


@given(st.integers(-2_000_000, 2_000_000))
def test_a_spelled_post_reads_back(metres):
    assert railway.post(railway.spell_post(metres)) == metres


def test_directions():
    assert [railway.direction(text) for text in ("up", "UP", "上り")] == [Direction.UP] * 3
    assert [railway.direction(text) for text in ("down", "ｄｏｗｎ", "下り")] == [
        Direction.DOWN
    ] * 3
    with pytest.raises(ValueError, match="toward the origin"):
        railway.direction("left")
