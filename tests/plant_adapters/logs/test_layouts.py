"""Long tables, header blocks, sections and footers. The files imitate exports, with invented values."""

from pathlib import Path

import numpy as np
import pytest
from hybridloop.models import InputError, ModelFile
from hybridloop.plant_adapters import LogOptions, read_experiments, read_log

from ...support import hybridloop, write

LAYOUTS = Path(__file__).parent / "layouts"
SIX = np.arange(6)


@pytest.fixture
def read(tmp_path):
    return lambda text, **options: read_log(write(tmp_path / "log.csv", text), LogOptions(**options))


def samples(log):
    return {name: values[~np.isnan(values)].tolist() for name, values in log.columns.items()}


def rows(template, count=12):
    return "".join(template(i) + "\n" for i in range(count))


@pytest.mark.parametrize(
    ("name", "starts"),
    [
        ("home_assistant", {"sensor.flow_temp": 55, "sensor.outdoor_temp": 5}),
        ("influx", {"level": 40, "temp": 20}),
        ("influx_start_stop", {"level": 40, "temp": 20}),
        ("influx_two_keys", {"level.A1": 40, "level.B2": 70, "temp.A1": 20, "temp.B2": 25}),
        ("factorytalk", {"0": 55, "1": 5}),
        ("factorytalk_sql", {"0": 55, "1": 5}),
    ],
)
@pytest.mark.parametrize("sample_time", [None, 60])
def test_long_exports(name, starts, sample_time):
    log = read_log(LAYOUTS / f"{name}.csv", LogOptions(sample_time=sample_time))
    assert samples(log) == {tag: (start + SIX / 2).tolist() for tag, start in starts.items()}
    assert log.time.dtype.kind == "M"


def test_a_long_table_may_have_several_values_a_row(read):
    log = read("time,room,T,RH\n" + rows(lambda i: f"{i // 2},{'xy'[i % 2]},{20 + i},{50 + i}", 4))
    assert samples(log) == {"x.T": [20, 22], "y.T": [21, 23], "x.RH": [50, 52], "y.RH": [51, 53]}


def test_numbers_under_any_name_may_be_the_tags(read):
    log = read("time,k,x\n" + rows(lambda i: f"{i // 2},{7 + i % 2},{50 * (i % 2) + i // 2}.0"), sample_time=1)
    assert samples(log) == {"7": SIX.tolist(), "8": (50 + SIX).tolist()}


@pytest.mark.parametrize(
    "label",
    [lambda i: ("fill", "heat")[i // 5 % 2], lambda i: "checked" if i == 7 else "running", lambda i: str(i % 2)],
)
def test_phases_remarks_and_switches_are_no_tags(read, label):
    assert samples(read("time,mode,T\n" + rows(lambda i: f"{i},{label(i)},{i}.5", 40)))["T"] == [
        i + 0.5 for i in range(40)
    ]


def test_a_tag_that_is_rarely_sampled_is_still_its_own(read):
    log = read("who,x,time\n" + rows(lambda i: f"b,100,{i}" if i % 20 == 9 else f"a,{i},{i}", 60))
    assert samples(log) == {"a": [i for i in range(60) if i % 20 != 9], "b": [100] * 3}


def test_a_switch_beside_a_value_is_a_tag_itself(read):
    assert list(read("time,acid,value\n" + rows(lambda i: f"{i},{i % 2},{i % 2 * 9}.1")).columns) == ["acid", "value"]


def test_the_tag_column_can_be_named_or_denied(tmp_path, read):
    path, out = write(tmp_path / "in.csv", "time,k,x\n0,1,5\n1,1,6\n2,2,7\n3,2,8\n"), tmp_path / "out.csv"
    assert hybridloop("convert", path, "--tag-column", "k", "--out", out) == 0
    assert samples(read_log(out)) == {"1": [5, 6], "2": [7, 8]}
    assert list(read("time,id,value\n0,1,5\n1,1,6\n", tag_columns=[""]).columns) == ["id", "value"]
    with pytest.raises(InputError, match="no column 'kk'"):
        read_log(path, LogOptions(tag_columns=["kk"]))


def test_a_missing_key_is_asked_for_and_a_sample_time_is_not():
    with pytest.raises(InputError, match="--tag-column") as error:
        read_log(LAYOUTS / "influx_two_keys.csv", LogOptions(tag_columns=["_field"]))
    assert "--sample-time" not in str(error.value)


def test_a_value_with_no_tag_is_refused(read):
    with pytest.raises(InputError, match=r"line 3.*no tag"):
        read("tag,time,value\na,0,1\n,1,2\na,2,3\n")


@pytest.mark.parametrize("column", [None, "X_Value"])
def test_a_header_block_gives_the_time_and_the_units(column):
    spec = ModelFile.parse('[inputs]\nAirT = { unit = "degC" }\n[outputs]\ny = { equals = "AirT" }')
    (run,) = read_experiments(spec, [LAYOUTS / "run.lvm"], LogOptions(time_column=column, columns={"y": "AirT"}))
    np.testing.assert_allclose(run.seconds, SIX / 2)
    np.testing.assert_allclose(run.inputs[:, 0], 20 + SIX / 2)


def test_each_channel_may_have_its_own_start_and_step(read):
    block = "X_Dimension\tTime\tTime\nX0\t1\t0\nDelta_X\t0,5\t2\n***End_of_Header***\nX_Value\ta\tb\tComment\n"
    log = read(block + rows(lambda i: f"\t{i}\t{i + 5}", 3))
    assert {name: log.time[~np.isnan(v)].tolist() for name, v in log.columns.items()} == {
        "a": [1, 1.5, 2],
        "b": [0, 2, 4],
    }


@pytest.mark.parametrize("line", ["Sampling interval,250ms", "# dt = 0.25 s", "Sample rate [Hz],4", "Interval:,0.25,s"])
def test_spellings_of_a_time_step(read, line):
    log = read(f"{line}\nflow,level\n" + rows(lambda i: f"{i},{-i}", 6))
    assert (log.time.tolist(), log.time_unit, list(log.columns)) == ((SIX / 4).tolist(), "s", ["flow", "level"])


def test_a_step_with_no_unit_is_not_guessed(read):
    with pytest.raises(InputError, match="--sample-time"):
        read("Interval,5\n\nflow,level\n" + rows(lambda i: f"{-i},{i}"))


def test_a_clock_a_channel(read):
    log = read_log(LAYOUTS / "scope.csv")
    assert samples(log) == {"Level": (50.5 + SIX).tolist(), "Pump": (10.5 + SIX).tolist()}
    assert (log.time[~np.isnan(log["Pump"])].tolist(), log.time_unit) == ((20 * SIX).tolist(), "ms")
    log = read("time,a,time.1,b\n0,1,0,4\n1,2,2,5\n,,4,6\n")
    assert (samples(log), log.time.tolist()) == ({"a": [1, 2], "b": [4, 5, 6]}, [0, 1, 2, 4])


def test_a_section_a_vessel():
    log = read_log(LAYOUTS / "control.csv")
    found = samples(log)
    assert [len(values) for values in found.values()] == [6] * 4
    for vessel in (1, 2):
        np.testing.assert_allclose(found[f"Unit {vessel}.T{vessel}.PV [°C]"], 30 + vessel + SIX / 10)
    assert any("lines 22 to" in note for note in log.notes)


def test_sections_that_share_a_name_are_one_tag_only_if_they_follow_each_other(read):
    text = "[A]\ntime,T\n0,1.0\n1,2.0\n\n[B]\ntime,T\n{},3.0\n{},4.0\n"
    assert samples(read(text.format(0, 1))) == {"A.T": [1, 2], "B.T": [3, 4]}
    assert samples(read(text.format(2, 3))) == {"T": [1, 2, 3, 4]}


def test_a_second_header_gives_new_names(read):
    assert samples(read("time,a,b\n0,1,2\n1,1,2\ntime,a,c\n2,1,3\n3,1,3\n")) == {"a": [1] * 4, "b": [2, 2], "c": [3, 3]}


def test_milliseconds_in_their_own_column():
    log = read_log(LAYOUTS / "recorder.csv")
    assert list(log.columns) == ["CH1", "CH2"]
    assert (log["CH1"].tolist(), log["CH2"][0]) == ([20.5 + i for i in range(10)], -0.125)
    assert set(np.diff(log.time) / np.timedelta64(1, "ms")) == {200}


DATED = "time,a,b\n" + rows(lambda i: f"2024-05-20 10:0{i},{i},{2 * i}", 10)


@pytest.mark.parametrize(
    "footer",
    ["Total,45,90", "Average (24 h),2.5,5\nMax,5,10", ",45,90", "Yhteensa,45,90", "\nPeak,5,10", "Printed 2024-05-21"],
)
def test_totals_and_remarks_are_footers(read, footer):
    log = read(DATED + footer + "\n")
    assert samples(log)["a"] == list(range(10))
    assert any("footer" in note for note in log.notes)


@pytest.mark.parametrize("row", ["2O24-05-20 10:10,6,12", ",6,12", "########,6,12", "late,6,12", "2O24-05-20,6,\nEnd"])
def test_a_last_row_with_data_and_a_damaged_time_is_no_footer(read, row):
    with pytest.raises(InputError, match="line 12"):
        read(DATED + row + "\n")


def test_a_section_may_end_with_empty_values(read):
    section = "[{0}]\ntime;{0}\n2024-05-20 10:00;1\n2024-05-20 10:01;2\n2024-05-20 10:02;3\n2024-05-20 10:03;\n\n"
    assert samples(read(section.format("a") + section.format("b"))) == {"a": [1, 2, 3], "b": [1, 2, 3]}


def test_one_channel_beside_an_empty_time_column(read):
    block = "Run 7\nX_Dimension\tTime\nDelta_X\t2\n***End_of_Header***\nX_Value\ta\n"
    assert read(block + rows(lambda i: f"\t{i}.5", 30)).time.tolist() == list(range(0, 60, 2))


def test_exports_of_one_entity_each_take_its_name_only_if_they_clash(tmp_path):
    def export(entity, states, second):
        lines = "".join(f"{entity},{state},2025-01-15T08:0{i}:{second}.000Z\n" for i, state in enumerate(states))
        return write(tmp_path / f"{second}.csv", f"entity_id,state,last_changed\n{lines}")

    def spec(column):
        return ModelFile.parse(f'[outputs]\ny = {{ equals = "1", column = "{column}" }}')

    flow, outdoor = export("sensor.flow", [55, "unavailable", 56, 57], 10), export("sensor.outdoor", [5, 6, 7], 20)
    assert samples(read_log([flow, outdoor])) == {"sensor.flow": [55, 56, 57], "sensor.outdoor": [5, 6, 7]}
    assert samples(read_log(outdoor)) == {"state": [5, 6, 7]}
    assert read_log(outdoor)["sensor.outdoor"].tolist() == [5, 6, 7]
    assert samples(read_log([outdoor, export("sensor.outdoor", [1, 2], 30)])) == {"state": [5, 1, 6, 2, 7]}
    for column in ("state", "sensor.outdoor"):
        assert read_experiments(spec(column), [outdoor])[0].outputs.ravel().tolist() == [5, 6, 7]
    with pytest.raises(InputError, match=r"'state' could be the column 'sensor\.flow' or 'sensor\.outdoor'"):
        read_experiments(spec("state"), [f"{flow}+{outdoor}"])


def test_a_state_among_other_columns_keeps_its_name(read):
    assert list(read("time,sensor,state,T\n" + rows(lambda i: f"{i},north,{i % 3},{20 + i}")).columns) == ["state", "T"]


def test_an_entity_named_like_a_quality_is_a_tag(read):
    log = read("entity_id,state,last_changed\n" + rows(lambda i: f"sensor.air_quality,{i},2025-01-15T08:0{i}:00Z", 3))
    assert log["sensor.air_quality"].tolist() == [0, 1, 2]
