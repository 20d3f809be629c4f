import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from packwatch.devices.errors import PackwatchError
from packwatch.devices.reading import Reading, Relays
from packwatch.firmware_bridge.bridge.lines import BadLine, Parser
from packwatch.firmware_bridge.bridge.port import MAX_LINE_BYTES, Line, Splitter

READING = Reading(cells_v=[3.301, None], current_a=-1.5, temps_c=[25.0], relays=Relays(True, False))


@pytest.mark.parametrize(
    "lines",
    [
        ["millis,cell_1_mv,cell_2_mv,current_ma,temp_f,charge,discharge", ",,,,,,", "81,3301,n/a,-1500,77,1.00,0.00"],
        ["\0\ufffdCell 2 (V);Cell 1 (V);Current (A);Temp;Charge;Discharge;fan", "ovf;3,301;-1,5;25;ON;off;x"],
        ["v1\tv2\tamps\tt1\tcharge\tdischarge\tfaults", "3.301\t\t-1.5\t25\ttrue\tfalse\t0"],
        ['{"ts":5,"cells_v":[3.301,nan],"current_a":-1.5,"temps_c":[25],"relays":{"charge":true,"discharge":false}}'],
        ['{"cells_mv": [3301, null], "current_ma": -1500, "temp": 25, "charge": 1, "discharge": 0, "x": {"y": 1}}'],
    ],
)
def test_headings_and_keys_give_the_quantity_and_its_unit(lines):
    parser = Parser()
    assert list(filter(None, map(parser.parse, lines))) == [READING]


def test_columns_stand_whatever_header_the_board_prints():
    parser = Parser("-,pack_mv,balancing,faults")
    assert parser.parse("soc,pack_v,a,b") is None
    assert parser.parse("x,13200,1|3,hot|wet") == Reading(pack_v=13.2, balancing=[1, 3], faults=["hot", "wet"])


@pytest.mark.parametrize(
    ("columns", "cause"), [("pack_v,curent", "'curent' is not known"), ("soc", "no voltage"), ("v1,v3", "cell 2")]
)
def test_unusable_columns_are_refused(columns, cause):
    with pytest.raises(PackwatchError, match=f"--columns.*{cause}"):
        Parser(columns)


@pytest.mark.parametrize(
    "line", ["BMS v1.2", "cell 3, balancing", "voltage", "3.3", "3.3,3.3,3.3", "3.3,3.x", '{"v":1']
)
def test_junk_is_refused_and_the_header_stands(line):
    parser = Parser(header="v1,v2")
    with pytest.raises(BadLine):
        parser.parse(line)
    assert parser.parse("3.3,3.4") == Reading(cells_v=[3.3, 3.4])


def test_a_row_is_refused_before_a_header_and_when_its_start_may_be_missing():
    with pytest.raises(BadLine, match="--columns"):
        Parser().parse("3301,3302")
    with pytest.raises(BadLine, match="beginning"):
        Parser("cell_1_mv,cell_2_mv").parse("01,3302", whole=False)


def test_half_of_a_repeated_header_does_not_replace_it():
    parser = Parser(header="current_a,pack_v")
    assert parser.parse("ent_a,pack_v", whole=False) is None
    assert parser.parse("2,13") == Reading(current_a=2, pack_v=13)


def test_the_first_line_is_whole_only_after_a_pause():
    assert Splitter().feed(b"01,2\n3,4\n5") == [Line("01,2", False), Line("3,4", True)]
    splitter = Splitter()
    assert [splitter.feed(data) for data in (b"", b"1,", b"", b"2\r")][-1] == [Line("1,2", True)]


@given(st.integers(1, 3 * MAX_LINE_BYTES))
@settings(derandomize=True, max_examples=30, deadline=None)
def test_no_part_of_an_overlong_line_comes_through_however_it_is_cut(size):
    data, splitter = b"a\n" + b"1" * (MAX_LINE_BYTES + 50) + b"\nb\n", Splitter()
    lines = [line.text for at in range(0, len(data), size) for line in splitter.feed(data[at : at + size])]
    assert lines == ["a", "b"]


PIECES = [
    *',;\t{}[]":|',
    '{"cells_v":',
    '{"pack_v":1,"faults":',
    '"\\ud800"',
    "v1",
    "pack_v",
    "1e999",
    "nan",
    "3.3",
    "²",
]


@given(st.lists(st.lists(st.sampled_from(PIECES) | st.text(max_size=2), max_size=8).map("".join), max_size=4))
@settings(derandomize=True, max_examples=100, deadline=None)
def test_any_line_is_a_reading_or_is_refused(lines):
    parser = Parser(header="pack_v,balancing")
    for line in lines:
        try:
            reading = parser.parse(line)
        except BadLine:
            continue
        assert reading is None or reading.pack_v is None or abs(reading.pack_v) < float("inf")
