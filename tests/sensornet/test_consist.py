import pytest

from trainrouterd.errors import UserError
from trainrouterd.sensornet.consist import Car, parse

CARS = [Car("コキ107-1", "r7"), Car("コキ107-2", None), Car("コキ106-3", "0042")]
CSV = "order,car,relay\n1,コキ107-1,r7\n2,コキ107-2,\n3,コキ106-3,0042\n"
EXCEL = (
    "編成表 第５１列車;;\r\n;;\r\n連結順;車両番号;中継装置ＩＤ\r\n３;ｺｷ106-3;'００４２\r\n;;\r\n"
    '１;"コキ１０７-１";r7\r\n２;コキ107-2;-\r\n'
)
JSON = """{"cars": [{"car": "コキ107-1", "relay": "r7"}, {"car": "コキ107-2", "relay": null},
{"order": 3, "car_number": "コキ106-3", "relay_id": "0042"}]}"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp932"])
@pytest.mark.parametrize("text", [CSV, EXCEL, JSON], ids=["csv", "excel", "json"])
def test_lists_as_people_save_them(text, encoding):
    assert parse(text.encode(encoding), "list") == CARS


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (CSV + "4,コキ107-1,r9\n", "car コキ107-1 is listed more than once: line 2, line 5"),
        (CSV + "4,x,r7\n", "relay r7 is listed more than once: line 2, line 5"),
        (CSV + "3,x,r9\n", "order 3 is listed more than once"),
        (CSV + "4,3.18E+11,r9\n", "line 5: a spreadsheet has rounded"),
        (CSV + "last,x,r9\n", "not a whole number"),
        (CSV + "#N/A,x,r9\n", "'#N/A' is not a whole number"),
        (CSV + "4,x\n", "list:5: 2 cells under 3 headings"),
        ("order,car,relay\n", "it lists 0 cars"),
        ("<html>", "neither JSON, nor CSV"),
        ('[{"car": "x"}]', 'entry 1 has no "relay"'),
        pytest.param("[" * 100_000, "nested too deeply", id="deep"),
    ],
)
def test_a_fault_is_named(text, cause):
    with pytest.raises(UserError, match=cause):
        parse(text.encode(), "list")
