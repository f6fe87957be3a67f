"""Units, zones, damaged months, late data, MATLAB files and the limits."""

import numpy as np
import pytest
import xlsxwriter
from hybridloop.models import InputError, ModelFile
from hybridloop.plant_adapters import LogOptions, read_experiments, read_log
from hybridloop.plant_adapters.logs import limits
from hybridloop.plant_adapters.logs.units import convert
from scipy.io import savemat

SPEC = ModelFile.parse('[inputs]\nAirT = { unit = "degC" }\n[outputs]\ny = { equals = "AirT", column = "AirT" }')
ROWS = "".join(f"2025-05-20 10:0{minute}:00,68.0,4.0,180\n" for minute in range(4))


def written(tmp_path, text):
    path = tmp_path / "log.csv"
    path.write_text(text, encoding="utf-8")
    return path


@pytest.mark.parametrize(
    "header",
    [
        "Timestamp,AirT,Gas,Head\n,deg F,SCFM,psig",
        "Timestamp,AirT,Gas,Head\n,deg F,whatsits,notches",
        "TOA5,Shed,CR1000,1001,Std.30,Min15\nTIMESTAMP,AirT,Gas,Dir\nTS,°F,miles/hour,Degrees\n,Avg,Min,Smp",
        'Time,"AirT, °F (LGR S/N: 111, SEN S/N: 111)",Gas,Head',
    ],
)
def test_fahrenheit_reaches_the_model_as_celsius(tmp_path, header):
    path = written(tmp_path, f"{header}\n{ROWS}")
    assert "Gas" in read_log(path).columns
    (run,) = read_experiments(SPEC, [path])
    np.testing.assert_allclose(run.inputs, 20)


def test_a_unit_that_cannot_be_read_is_pointed_out(tmp_path):
    notes = []
    read_experiments(SPEC, [written(tmp_path, f"Time,AirT (north wall),Gas,Head\n{ROWS}")], note=notes.append)
    assert any("no unit could be read" in note for note in notes)
    with pytest.raises(InputError, match="'warmth' is no unit"):
        read_experiments(SPEC, [written(tmp_path, f"Time,AirT,Gas,Head\n,warmth,SCFM,psig\n{ROWS}")])


@pytest.mark.parametrize(
    ("old", "new", "factor"),
    [
        ("psig", "bar(g)", 0.0689476),
        ("bara", "kPa", 100),
        ("Nm3/h", "NL/min", 1000 / 60),
        ("SCFM", "scfh", 60),
        ("RPM", "Hz", 1 / 60),
        ("RPM", "rad/s", np.pi / 30),
        ("barg", "bar", None),
        ("psig", "psia", None),
        ("Nm3/h", "m3/h", None),
        ("SCFM", "Nm3/h", None),
    ],
)
def test_industry_units(old, new, factor):
    result = convert(np.ones(1), old, new)
    assert result is None if factor is None else result[0] == pytest.approx(factor, rel=1e-5)


@pytest.mark.parametrize(
    ("name", "first"),
    [('"Date Time, GMT-05:00"', "15:00"), ("Time (UTC+5:30)", "04:30"), ("Time [Europe/Berlin]", "08:00")],
)
def test_a_zone_in_the_header(tmp_path, name, first):
    log = read_log(written(tmp_path, f"{name},a,b,c\n{ROWS}"))
    assert log.utc
    assert log.time[0] == np.datetime64(f"2025-05-20T{first}")


@pytest.mark.parametrize("month", ["août", "ao\ufffdt", "ao?t", "aoÃ»t", "aot"])
def test_a_month_without_its_accent(tmp_path, month):
    rows = [f"{day}-25 0{hour}:00:00;2{hour},25\n" for day in ("31-juil", f"01-{month}") for hour in range(3)]
    log = read_log(written(tmp_path, "date time value\n" + "".join(rows) + "Resize to show all;Resize to show all\n"))
    assert len(log.time) == 6
    assert log.time[-1] == np.datetime64("2025-08-01T02:00")


def test_data_after_many_empty_rows(tmp_path):
    rows = "".join(f'"Flow, net, [L/min]";"13/02/2025 08:00:{s:02}";{s},5;1\n' for s in range(60))
    text = "VarName;TimeString;VarValue;Validity\n" + ";;;\n" * 5000 + rows
    (values,) = read_log(written(tmp_path, text)).columns.values()
    np.testing.assert_array_equal(values, np.arange(60) + 0.5)
    with pytest.raises(InputError, match="line 5012"):
        read_log(written(tmp_path, text.replace("08:00:10", "08:77:10")))


def test_short_rows_under_a_wide_header_count_in_full(tmp_path):
    names = ",".join(f"x{i}" for i in range(4999))
    with pytest.raises(InputError, match="over 400,000,000 cells"):
        read_log(written(tmp_path, f"time,{names}\n" + "".join(f"{t},1\n" for t in range(90_000))))


def test_matlab_vectors_matrices_and_structs(tmp_path):
    path, time = tmp_path / "run.mat", np.arange(6.0)
    both = np.array([time / 7, time + 1.234])
    savemat(path, {"data": {"time": time, "X": both}, "check": {"t": time[:3], "y": -time[:3]}, "gain": 2.0})
    log = read_log(path)
    np.testing.assert_array_equal([log.time, log.columns["X.1"], log.columns["X.2"]], [time, *both])
    assert "check.t, check.y, gain" in log.notes[0]
    assert read_log(path, LogOptions(sheet="check")).columns["y"].tolist() == [0, -1, -2]
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(InputError, match="MATLAB"):
        read_log(path)


@pytest.mark.parametrize(
    ("sound", "damaged"),
    [
        ("2024-03-10", "2024-03-1O"),
        ("2024-03-10", "2024-03-1\u041e"),
        ("2024-03-10", "2024-03-10 abc"),
        ("13/03/2024", "l3/03/2024"),
        ("13/03/2024", "13/03x/2024"),
        ("13-Mar-2024", "1B-Mar-2024"),
        ("Wed 13 March 2024", "Wed 13 foo March 2024"),
    ],
)
def test_stray_letters_in_a_date_are_refused(tmp_path, sound, damaged):
    rows = "".join(f"{damaged if minute == 3 else sound} 10:0{minute}:00;{minute}\n" for minute in range(8))
    with pytest.raises(InputError, match=f"line 5: '{damaged} 10:03:00' is not a time"):
        read_log(written(tmp_path, f"time;a\n{rows}"))


def test_stray_letters_in_a_window_are_refused(tmp_path):
    with pytest.raises(InputError, match="--from: '2025-05-2O' is not a time"):
        read_log(written(tmp_path, f"Time,a,b,c\n{ROWS}"), LogOptions(start="2025-05-2O"))


@pytest.mark.parametrize(
    "dates",
    [
        ("March 11th, 2024", "March 12th, 2024", "March 21st, 2024"),
        ("lun. 11/03/2024", "mar. 12/03/2024", "jeu. 21/03/2024"),
        ("2024-03-11 Mon", "2024-03-12 Tue", "2024-03-21 Thu"),
        ("2024/03/11(月)", "2024/03/12(火)", "2024/03/21(木)"),
        ("11.03.2024г.", "12.03.2024г.", "21.03.2024г."),
        ("11.03.2024r.", "12.03.2024r.", "21.03.2024r."),
        ("Mar 11, 2024 at", "Mar 12, 2024 at", "Mar 21, 2024 at"),
        ("11MAR2024", "12MAR2024", "Thu 21.03.2024"),
    ],
)
def test_words_that_belong_to_a_date(tmp_path, dates):
    log = read_log(written(tmp_path, "time;a\n" + "".join(f"{date} 10:00:00;1\n" for date in dates)))
    assert np.datetime_as_string(log.time, "h").tolist() == [f"2024-03-{day}T10" for day in (11, 12, 21)]


def test_a_workbook_is_measured_before_it_is_unpacked(tmp_path, monkeypatch):
    path = tmp_path / "log.xlsx"

    def save(last_row):
        with xlsxwriter.Workbook(path) as book:
            sheet = book.add_worksheet()
            for row, cells in enumerate([("time", "a"), (0, 5), (1, 6)]):
                sheet.write_row(row, 0, cells)
            if last_row:
                sheet.write(last_row - 1, 999, 1)

    save(None)
    assert read_log(path)["a"].tolist() == [5, 6]
    monkeypatch.setattr("fastexcel.read_excel", lambda *_: pytest.fail("it was unpacked"))
    save(400_001)
    with pytest.raises(InputError, match="over 400,000,000 cells"):
        read_log(path)
    save(None)
    monkeypatch.setattr(limits, "MAX_BYTES", path.stat().st_size)
    with pytest.raises(InputError, match="unpacked, it has over"):
        read_log(path)


def test_a_matlab_file_is_measured_before_it_is_unpacked(tmp_path, monkeypatch):
    path = tmp_path / "run.mat"
    savemat(path, {"time": np.arange(100.0), "X": np.zeros((100, 9))}, do_compression=True)
    monkeypatch.setattr(limits, "MAX_CELLS", 1000)
    assert len(read_log(path).columns) == 9
    monkeypatch.setattr(limits, "MAX_CELLS", 999)
    monkeypatch.setattr("scipy.io.loadmat", lambda *_, **__: pytest.fail("it was unpacked"))
    with pytest.raises(InputError, match="over 999 cells"):
        read_log(path)


def test_the_arrays_inside_a_matlab_struct_count_too(tmp_path, monkeypatch):
    path = tmp_path / "run.mat"
    savemat(path, {"run": {"time": np.arange(100.0), "X": np.zeros((100, 9))}})
    monkeypatch.setattr(limits, "MAX_CELLS", 999)
    with pytest.raises(InputError, match="over 999 cells"):
        read_log(path)
