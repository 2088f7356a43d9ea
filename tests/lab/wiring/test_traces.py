import re
from itertools import groupby
from statistics import fmean

import pytest

from netlab.scenario import Scenario
from netlab.wiring import cellular, modems, recordings, sets
from trainrouterd.errors import UserError


@pytest.fixture
def read(tmp_path):
    def written(name, data):
        (tmp_path / name).write_bytes(data if isinstance(data, bytes) else data.encode())
        return recordings.read(tmp_path / name)

    return written


def test_each_line_is_1500_bytes_at_that_millisecond_and_the_recording_repeats(read):
    trace = read("x.up", "0\n250\n250\n1500\n2000\n")
    assert trace.rates_bps(0, 4) == [36_000, 12_000, 48_000, 12_000]
    totals = 1500, 1501, 4500, 4501, 7500, 9000, 9001
    assert [trace.time_of(total) for total in totals] == [0, 0.25, 0.25, 1.5, 2, 2, 2.25]


@pytest.mark.parametrize(
    "data",
    [
        "1.5,Mbits/sec\r\n0,bits/sec\r\n6.4E+02,Kbits/sec\r\n2,MBytes/sec",
        "rate,unit\n1.5 Mbit/s\n0 Mbit/s\n\n640 kbps\n16 Mbit/s\n,\n",
        '"1,5";"Mbits/sec"\n0;Mbits/sec\n0,640;Mbits/sec;\n16;Mbits/sec\n',
        "１.５\tMbits/sec\n0\tMbits/sec\n0.64\tMbits/sec\n0.016\tGbits/sec\n".encode("utf-16"),
    ],
)
def test_each_row_is_a_second_in_its_own_unit(read, data):
    assert read("x.csv", data).rates_bps(1, 4) == pytest.approx([0, 640e3, 16e6, 1.5e6])


@pytest.mark.parametrize(
    ("name", "text", "error"),
    [
        ("x.up", "", "x.up:1: the recording is empty"),
        ("x.up", "0\n0\n", "x.up:2: the recording ends with no time"),
        ("x.up", "5\n\n4\n", "x.up:3: 4 comes after 5"),
        ("x.up", "5\n6.5\n7\n", "x.up:2: '6.5' is not a whole number"),
        ("x.up", "-5\n7\n", "x.up:1: '-5' is not"),
        ("x.csv", "1\n2\n", "x.csv:1: '1' is not a rate and its unit"),
        ("x.csv", "1,Mbits/sec\n2,Mbi\n", "x.csv:2: '2,Mbi' is not"),
        ("x.csv", "1,Mbits/sec\n-2,Mbits/sec\n", "x.csv:2: "),
        ("x.csv", "1,Mbits/sec\n,Mbits/sec\n", "x.csv:2: "),
        ("x.csv", ",Mbits/sec\n1,Mbits/sec\n", "x.csv:1: "),
        ("x.csv", "nan,Mbits/sec\n1,Mbits/sec\n", "x.csv:1: "),
        ("x.csv", "1,Mbits/sec\n#N/A,Mbits/sec\n", "x.csv:2: "),
        ("x.csv", "1,234;Kbits/sec\n", "x.csv:1: "),
        ("x.csv", "0,5,Mbits/sec\n1,7,Mbits/sec\n", "x.csv:1: "),  # a second, then a rate?
        ("x.csv", "0,Mbits/sec\n", "x.csv:1: the recording ends with no time or no capacity"),
    ],
)
def test_a_bad_recording_is_refused_by_file_and_line(read, name, text, error):
    with pytest.raises(UserError, match=re.escape(error)):
        read(name, text)


@pytest.mark.skipif(not sets.RECORDINGS.exists(), reason="../shared/data is absent")
@pytest.mark.parametrize(
    ("name", "way", "mbit_s"),
    [("carriers", "up", 16.6), ("carriers", "down", 24.5), ("rail", "up", 16.8)],
)
def test_the_real_recordings_have_their_known_capacity(name, way, mbit_s):
    scenario = Scenario(formations={"a": {"cars": [1]}}, links=sets.links_of(name))
    total_bps = sum(
        fmean(modems.trace_of(scenario, each, way).rates_bps(link.trace.start, 100))
        for each, link in scenario.links.items()
    )
    assert total_bps / 1e6 == pytest.approx(mbit_s, abs=0.05)


@pytest.mark.parametrize("seed", ["1 lte", "2 lte"])
def test_a_generated_link_swings_tenfold_and_stalls_one_way_at_a_time(seed):
    up, down = (cellular.generate(seed, way, 6e6) for way in ("up", "down"))
    assert up == cellular.generate(seed, "up", 6e6) != cellular.generate("other", "up", 6e6)
    assert fmean(up.rates_bps(0, 300)) == pytest.approx(6e6)
    ups, downs = (
        [trace.bytes_before((n + 1) / 10) - trace.bytes_before(n / 10) for n in range(3000)]
        for trace in (up, down)
    )
    assert all(map(max, ups, downs))
    for tenths in (ups, downs):
        stalls = [len(list(run)) for moving, run in groupby(tenths, bool) if not moving]
        assert len(stalls) >= 3 and 15 <= max(stalls) <= 30
        seconds = [tenths[n : n + 10] for n in range(0, 3000, 10)]
        assert sum(max(second) > 10 * min(second) > 0 for second in seconds) >= 10
