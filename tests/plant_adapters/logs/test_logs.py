import json
from datetime import datetime, timedelta

import numpy as np
import polars as pl
import pytest
import xlsxwriter
from hybridloop.models import InputError, ModelFile
from hybridloop.plant_adapters import LogOptions, read_experiments, read_log
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from ...support import DATA, LAG, hybridloop, need_data, write

NAN = np.nan


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", **options):
        (tmp_path / "log.csv").write_bytes(text.encode(encoding))
        return read_log(tmp_path / "log.csv", LogOptions(**options))

    return read


def same(log, **columns):
    assert list(log.columns) == list(columns)
    for name, values in columns.items():
        np.testing.assert_array_equal(log[name], values)


def times(log):
    return np.datetime_as_string(log.time, "s").tolist()


@pytest.mark.parametrize(
    "text",
    [
        "time,a,b\n0,1.5,-2000\n1,2.5,3000\n",
        "\ufefftime;a;b\r\n0;1,5;-2.000\r\n1;2,5;3.000\r\n",
        'time,a,b\r0,"1,5",-2 000\r1,"2,5",3 000',
        'time,a,b\n0,1.5,"-2,000.0"\n1,2.5,"3,000"\n',
        "time,a,b\n0,１.５,(2000)\n1,2.5,3000\n",
        "time,a,b\n0,1.5,2000-\n1,2.5,3000\n",
        "sep=|\ntime|a|b\n0|1.5|−2e3\n1|2.5|3D+3\n",
        "time   a    b\n----  ---  ---\n  0   1,5  -2000\n  1   2,5   3000\n",
        "# time a b\n0 1.5 -2000\n1 2.5 3000\n",
        'Report of 5" line\nExported;2024-01-05\n\n time ; a ; b ;\n\n0;1.5;-2000;\n;;;\n1;2.5;3000;\nMean;2;500;\nEnd of report\n',
        ",Unnamed: 0,time,a,,b\n0,0,0,1.5,,-2000\n1,1,1,2.5,,3000\n",
        "time\ta\tb\n1\t2.5\t3000\ntime\ta\tb\n0\t9\t-2000\n0\t1.5\t\n",
        "tag,time,value\na,0,1.5\nb,0,-2000\na,1,2.5\nb,1,3000\n",
        'time,a,note,b\n0,1.5,"two\nlines",-2000\n1,2.5,fine,3000\n',
        "time,a,b\n0,1.5 m,-2000\n1,2.5 m,3000\n2,3.",
    ],
)
def test_spellings_of_one_table(read, text):
    log = read(text)
    same(log, a=[1.5, 2.5], b=[-2000, 3000])
    assert log.time.tolist() == [0, 1]


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("2024-03-13 13:05:00", "2024-03-13 13:05:30"),
        ("2024-03-13T14:05:00+01:00", "2024-03-13T13:05:30Z"),
        ("13/03/2024 13:05", "13/03/2024 13:05:30"),
        ("3/13/24 1:05:00 PM", "3/13/24 1:05:30 pm"),
        ("13-Mar-2024 13:05:00.000", "13-MAR-24 13:05:30"),
        ("Wednesday, March 13, 2024 1:05:00 PM", "Wed Mar 13 13:05:30 2024"),
        ("13. März 2024 13:05:00", "13.03.2024 13:05:30,0"),
        ("20240313T130500", "20240313T130530"),
        ("20240313130500", "20240313130530"),
        ("1710335100", "1710335130"),
        ("1710335100000", "1710335130000"),
        ("45364.545138889", "45364.545486111"),
    ],
)
def test_spellings_of_time(read, first, second):
    assert times(read(f"time;a\n{first};1\n{second};2\n")) == ["2024-03-13T13:05:00", "2024-03-13T13:05:30"]


def test_the_whole_file_decides_day_or_month(read):
    past_midnight = "time,a\n01/02/2024 23:50,1\n01/02/2024 23:55,1\n{} 00:00,1\n"
    assert times(read(past_midnight.format("02/02/2024")))[0] == "2024-02-01T23:50:00"
    assert times(read(past_midnight.format("01/03/2024")))[0] == "2024-01-02T23:50:00"
    assert times(read("time,a\n01/02/2024 10:00,1\n", day_first=False)) == ["2024-01-02T10:00:00"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,a\n01/02/2024 10:00,1\n01/02/2024 10:01,2\n", "line 2.*--day-first"),
        ("time;a\n0;998\n1;1.002\n", "line 3.*1.002.*--decimal"),
        ('time,a\n0,"1,234"\n1,"2,345"\n', "--decimal"),
        ("a,b\n5,1\n3,2\n", "--sample-time"),
        ("time,a\n0,1,5\n1,2,5\n", "line 2.*more fields"),
        ("time a b\n0 1 2\n1 2\n2 3 4\n3 3 4\n", "line 3.*not as many fields"),
        ("time,a\n0,1\n1,1\n2,1\nsoon,2\n4,3\n", "line 5.*'soon'"),
        ("time,a\n2024-01-30,1\n2024-02-30,2\n2024-03-01,2\n", "line 3"),
        ("time,a,a\n0,1,2\n1,2,3\n", "two columns are named 'a'"),
        ("time,a\n10:00,1\n10:01,2\n", "hours and minutes"),
        ("tag,time,value,status\na,0,1,0\na,1,2,1\n", "--good"),
        ("time,a\n" + "".join(f"{i // 6},{i}\n" for i in range(30)), "too coarse"),
        (
            "time,a\n2024-10-27 02:50,1\n2024-10-27 02:55,2\n2024-10-27 02:56,2\n"
            "2024-10-27 02:58,2\n2024-10-27 02:59,2\n2024-10-27 02:00,3\n",
            "--timezone",
        ),
        ("", "empty"),
        ("time,a\n", "no rows"),
        ("\x00\x01\x02binary\x00\x00\x01" * 9, "not text|cannot be read"),
        (",".join(["1"] * 6000), "over 5,000 columns"),
    ],
)
def test_what_is_ambiguous_or_broken_is_refused_with_the_remedy(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    "stamps",
    [
        ("10-27 01:30", "10-27 02:00", "10-27 02:30", "10-27 02:00", "10-27 02:30", "10-27 03:00"),
        ("03-31 01:00", "03-31 01:30", "03-31 03:00", "03-31 03:30"),
    ],
)
def test_a_clock_change_leaves_even_steps(read, stamps):
    log = read("time,a\n" + "".join(f"2024-{stamp},{i}\n" for i, stamp in enumerate(stamps)), timezone="Europe/Berlin")
    assert set(np.diff(log.time).astype("timedelta64[m]").astype(int)) == {30}
    same(log, a=range(len(stamps)))


@pytest.mark.parametrize(
    ("good", "bad"),
    [("Good", "Bad"), ("192", "24"), ("0", "2147483648"), ("0x80", "0x4C"), ("GoodLocalOverride", "Uncertain")],
)
def test_bad_quality_and_words_are_missing_never_zero(read, good, bad):
    long = read(f"Tag,Time,Value,Quality\na,0,1,{good}\na,1,7,{bad}\na,2,I/O Timeout,{good}\na,3,4,{good}\n")
    wide = read(f"time,a,a Quality\n0,1,{good}\n1,7,{bad}\n2,Bad Data,{good}\n3,4,{good}\n")
    for log in (long, wide):
        same(log, a=[1, NAN, NAN, 4])
        assert log.summary()["tags"]["a"]["bad"] == 2


def test_each_tag_may_have_a_time_column_of_its_own(read):
    same(
        read("a Time;a;b Time;b\n2024-01-01 00:00:00;1;2024-01-01 00:00:05;7\n2024-01-01 00:00:10;2;;\n"),
        a=[1, NAN, 2],
        b=[NAN, 7, NAN],
    )


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("Füllstand °C", "cp1252"), ("Температура реактора", "cp1251"), ("液位", "utf-16"), ("a", "utf-16-le")],
)
def test_encodings(read, name, encoding):
    assert list(read(f"time;{name}\n0;1\n1;2\n", encoding).columns) == [name]


def test_workbooks_and_parquet(tmp_path):
    moments = [datetime(2024, 1, 2, 23, 59, 30) + timedelta(seconds=20 * i) for i in range(3)]
    pl.DataFrame({"Timestamp": moments, "a": [0.1234567891234, None, 1.234]}).write_parquet(tmp_path / "log.parquet")
    with xlsxwriter.Workbook(tmp_path / "log.xlsx") as book:
        book.add_worksheet("Notes").write(0, 0, "Exported for you")
        sheet = book.add_worksheet("Data")
        sheet.write(0, 0, "Line 3")
        sheet.write_row(2, 0, ["Date", "Time", "a"])
        for row, (moment, value) in enumerate(zip(moments, (0.1234567891234, "Bad Data", 1.234)), 3):
            sheet.write_datetime(row, 0, moment.date(), book.add_format({"num_format": "dd/mm/yyyy"}))
            sheet.write_datetime(row, 1, moment.time(), book.add_format({"num_format": "hh:mm:ss"}))
            sheet.write(row, 2, value)
    for name in ("log.parquet", "log.xlsx"):
        log = read_log(tmp_path / name)
        same(log, a=[0.1234567891234, NAN, 1.234])
        assert log.time.tolist() == moments


SPEC = ModelFile.parse("""time_unit = "min"
[inputs]
flow = { unit = "m3/s" }
[states]
T = { rate = "flow", unit = "K" }
[outputs]
TI = { equals = "T", column = "Reactor temp" }""")


def test_names_units_and_held_inputs(tmp_path):
    log = write(tmp_path / "log.csv", "Time;  FLOW ;REACTOR  TEMP\n[s];[L/s];[°F]\n0;;32\n30;2;\n60;;212\n90;Bad;\n")
    (run,) = read_experiments(SPEC, [log])
    np.testing.assert_allclose(
        np.column_stack([run.seconds, run.inputs, run.outputs]), [[0, 0.002, NAN], [30, 0.002, 373.15]]
    )


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("time,flow [kg/s],Reactor temp", "kg/s.*m3/s"),
        ("time,flows,Reactor temp", "Did you mean 'flows'"),
        ("time,flow,Reactor tmp", "Did you mean 'Reactor tmp'"),
    ],
)
def test_a_wrong_unit_or_name_names_both_sides(tmp_path, header, message):
    with pytest.raises(InputError, match=message):
        read_experiments(SPEC, [write(tmp_path / "log.csv", f"{header}\n0,1,2\n1,1,2\n")])


def test_files_merge_and_gaps_and_windows_split(tmp_path):
    minutes = [*range(20), *range(500, 520)]
    online = write(tmp_path / "online.csv", "time,pump\n" + "".join(f"{t},{t}\n" for t in minutes))
    lab = write(tmp_path / "lab.csv", "time,Reactor temp\n" + "".join(f"{t + 0.5},300\n" for t in minutes[::2]))
    options = {"columns": {"flow": "pump"}}
    runs = read_experiments(SPEC, [f"{online}+{lab}"], LogOptions(**options))
    assert [run.time[0] for run in runs] == [0, 500]
    assert runs[0].inputs[:3, 0].tolist() == [0, 0, 1]
    assert np.isfinite(runs[0].outputs).sum() == 10
    runs = read_experiments(
        SPEC, [online, lab], LogOptions(merge=True, start="2", end="19", exclude=["9..11"], **options)
    )
    assert [(run.time[0], run.time[-1]) for run in runs] == [(2, 8.5), (12, 19)]


def test_tag_names_stay_text_and_come_back(tmp_path):
    log = write(tmp_path / "log.csv", 'time,"=cmd|calc",@x,"a,""b"""\n0,1,2,3\n')
    assert hybridloop("convert", log, "--out", tmp_path / "out.csv") == 0
    assert (tmp_path / "out.csv").read_text().splitlines()[0] == 'time,\'=cmd|calc,\'@x,"a,""b"""'
    assert list(read_log(tmp_path / "out.csv").columns) == ["=cmd|calc", "@x", 'a,"b"']


def test_every_command_gives_the_same_numbers_from_each_spelling(tmp_path, capfd):
    random = np.random.default_rng(0)
    u, y = np.repeat(random.integers(3, 8, 6), 10), np.round(10 + np.cumsum(random.normal(0, 0.1, 60)), 2)
    plain = write(
        tmp_path / "plain.csv", "time,u,y\n" + "".join(f"{t},{a},{b}\n" for t, (a, b) in enumerate(zip(u, y)))
    )
    rows = [
        f"{tag};25.03.2024 10:00:{t:02};{str(v).replace('.', ',')};1"
        for t, pair in enumerate(zip(u, y))
        for tag, v in zip("UY", pair)
    ]
    (tmp_path / "long.txt").write_bytes(
        "\r\n".join(["VarName;TimeString;VarValue;Validity", *rows[::-1]]).encode("utf-16")
    )
    model = write(tmp_path / "model.toml", LAG.replace("[constants]\nload = 0.0", "[parameters]\nload = { guess = 0 }"))
    results = []
    for log in (plain, tmp_path / "long.txt"):
        assert hybridloop("identify", model, log, "--out", tmp_path / "bundle", "--jobs", 1, "--json") == 0
        results.append([json.loads(capfd.readouterr().out)["parameters"]])
        for command in ("predict", "estimate"):
            assert hybridloop(command, tmp_path / "bundle", log, "--out", tmp_path / "out.csv") == 0
            results[-1].append(pl.read_csv(tmp_path / "out.csv").drop("time").rows())
        capfd.readouterr()
    assert results[0] == results[1]


STAMPS = [
    "%Y-%m-%d %H:%M:%S",
    "%Y-%m-%dT%H:%M:%SZ",
    "%d/%m/%Y %H:%M:%S",
    "%m/%d/%Y %I:%M:%S %p",
    "%d-%b-%y %H:%M:%S",
    "%b %d, %Y %H:%M:%S",
    "%d.%m.%Y|%H:%M:%S",
]
LAYOUTS = ["wide", "long", "any names", "two keys", "codes", "sections", "milliseconds", "step", "clocks"]


def laid_out(layout, heading, names, rows, moments):
    """The table in that layout, and the names and times that it should be read with."""
    n = len(heading)
    cells = [(i, row[:n], row[n + i]) for row in rows for i in range(len(names))]
    if layout == "long":
        return [["Tag", *heading, "Value"], *([names[i], *time, cell] for i, time, cell in cells)], names, moments
    if layout == "any names" and len(names) > 1:
        by_tag = ([names[i], cell, *time] for i, time, cell in sorted(cells, key=lambda cell: cell[0]))
        return [["Messstelle", "Istwert", *heading], *by_tag], names, moments
    if layout == "two keys" and len(names) == 3:
        keys = [("north", "level"), ("north", "flow"), ("south", "level")]
        body = ([*time, *keys[i], cell] for i, time, cell in cells)
        return [[*heading, "site", "what", "x"], *body], [".".join(key) for key in keys], moments
    if layout == "codes":
        body = ([*time, str(i), cell] for i, time, cell in cells)
        return [[*heading, "TagIndex", "Val"], *body], [str(i) for i in range(len(names))], moments
    if layout == "sections":
        table = []
        for i, name in enumerate(names):
            table += [[f"[Track{i}]"], [*heading, name], *([*row[:n], row[n + i]] for row in rows), []]
        return table, names, moments
    if layout == "milliseconds":
        body = ([*row[:n], "25", *row[n:]] for row in rows)
        return [[*heading, "msec", *names], *body], names, [m + timedelta(milliseconds=25) for m in moments]
    if layout == "step":
        block = [["X_Dimension", *["Time"] * len(names)], ["Delta_X", *["2"] * len(names)], ["***End_of_Header***"]]
        body = (["", *(cell or "NaN" for cell in row[n:])] for row in rows)
        return [*block, ["X_Value", *names], *body], names, list(range(0, 2 * len(rows), 2))
    if layout == "clocks":
        block = [[cell for name in names for cell in ("Name", name)], ["SampleTime[ms]", "5"] * len(names), []]
        ticks = {time: 5 * i for i, time in enumerate(moments)}
        stamps = {m.strftime(stamp): str(tick) for m, tick in ticks.items() for stamp in STAMPS}
        body = ([part for cell in row[n:] for part in (stamps["|".join(row[:n])], cell)] for row in rows)
        return [*block, *body], names, list(ticks.values())
    return [[*heading, *names], *rows], names, moments


@settings(max_examples=300, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck))
@given(
    seed=st.integers(0, 10**6), stamp=st.sampled_from(STAMPS), delimiter=st.sampled_from(",;\t"), comma=st.booleans(),
    thousands=st.booleans(), layout=st.sampled_from(LAYOUTS), title=st.booleans(), footer=st.booleans(), shuffled=st.booleans(),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]), end=st.sampled_from(["\n", "\r\n", "\r"]),
    gap=st.sampled_from(["", "NA", "Bad Data", "I/O Timeout", "#N/A"]), count=st.sampled_from([3, 40, 500]),
    units=st.booleans(), empty_rows=st.sampled_from([0, 0, 450]),
)  # fmt: skip
def test_random_logs_in_random_dialects_read_back(
    tmp_path,
    seed,
    stamp,
    delimiter,
    comma,
    thousands,
    layout,
    title,
    footer,
    shuffled,
    encoding,
    end,
    gap,
    count,
    units,
    empty_rows,
):
    random = np.random.default_rng(seed)
    names = ["Füllstand (m)", "FIC-101.PV", "T 3"][: random.integers(1, 4)]
    moments = [datetime(2024, 5, 17, 22) + timedelta(seconds=int(s)) for s in np.cumsum(random.integers(1, 900, count))]
    values = np.round(random.normal(0, 10.0 ** random.integers(0, 7, len(names)), (count, len(names))), 2)
    values[1:][random.random(values[1:].shape) < 0.15] = NAN

    def number(value):
        text = gap if np.isnan(value) else f"{value:{',' * thousands}.2f}"
        return text.translate(str.maketrans(",.", ".,")) if comma else text

    heading = ["Date", "Time"] if "|" in stamp else ["Timestamp"]
    rows = [[*moment.strftime(stamp).split("|"), *map(number, row)] for moment, row in zip(moments, values)]
    rows = [rows[i] for i in random.permutation(len(rows))] if shuffled and layout != "step" else rows
    table, names, moments = laid_out(layout, heading, names, rows, moments)
    if plain := table[0] == [*heading, *names]:
        table[1:1] = [[*[""] * len(heading), *["m", "SCFM", "deg F"][: len(names)]]] * units + [[]] * empty_rows
    lines = [delimiter.join(f'"{cell}"' if delimiter in cell else cell for cell in row) for row in table]
    (tmp_path / "log.txt").write_bytes(
        end.join(["Plant 7 export", ""] * title + lines + ["End of export"] * footer).encode(encoding)
    )
    log = read_log(tmp_path / "log.txt")
    assert log.time.tolist() == moments
    assert sorted(log.columns) == sorted(names)
    np.testing.assert_array_equal(np.column_stack([log[name] for name in names]), values)
    if plain and units:
        assert [log.units[name] for name in names] == ["m", "SCFM", "deg F"][: len(names)]


@pytest.mark.parametrize(
    ("name", "rows", "tags", "start", "tag", "value", "bad"),
    [
        ("wincc_us.csv", 66, 7, "2023-02-10T17:45:20", "Tag6", 6429, 0),
        ("wincc_es.csv", 439, 47, "2025-11-10T00:00:57", "CauQ1_RCEa", -4.340278e-4, 908),
        ("pi_no_header.csv", 46414, 1, "2013-06-06T00:04:00", "pi_no_header", 43.25, 60),
        ("bioreactor_temperature.csv", 50881, 1, "2023-05-26T10:58:21", "Temperature Value (°C)", 21.01, 0),
        ("fermenter_online.csv", 313, 44, "2020-11-24T10:24:14", "TEMP", 31.995, 0),
        ("fermenter_offgas.dat", 1570, 3, "2020-11-24T10:08:21", "Pressure [Bar]", 1.02, 0),
        ("fermenter_lab.csv", 21, 6, "2020-11-24T10:06:00", "cX", NAN, 6),
        ("notebook_index_columns.csv", 800, 3, 0, "Q1", 50, 0),
    ],
)
def test_real_exports(name, rows, tags, start, tag, value, bad):
    need_data()
    log = read_log(DATA / "exports" / name)
    summary = log.summary()
    assert (summary["rows"], len(log.columns), summary["from"]) == (rows, tags, start)
    np.testing.assert_equal(log[tag][0], value)
    assert sum(facts["bad"] for facts in summary["tags"].values()) == bad


def test_the_fermenters_three_files_make_one_experiment():
    need_data()
    log = read_log(sorted((DATA / "exports").glob("fermenter*")))
    assert [np.isfinite(log[name]).sum() for name in ("cX", "TEMP", "Concentration [Vol.%]")] == [20, 312, 1570]


def test_every_missing_column_is_named_at_once(tmp_path):
    with pytest.raises(InputError, match=r"(?s)no column 'u'.*no column 'y'"):
        read_experiments(ModelFile.parse(LAG), [write(tmp_path / "log.csv", "time,p,q\n0,1,2\n1,2,3\n")])


@pytest.mark.parametrize(("values", "count"), [("2 -9999 3", 1), ("9990 9999 10020", 0)])
def test_a_number_that_looks_like_a_fault_marker_is_pointed_out(tmp_path, values, count):
    rows, notes = "".join(f"{time},1,{value}\n" for time, value in enumerate(values.split())), []
    read_experiments(ModelFile.parse(LAG), [write(tmp_path / "log.csv", "time,u,y\n" + rows)], note=notes.append)
    assert sum("--missing" in note for note in notes) == count


def test_a_column_of_nothing_but_ledger_negatives(read):
    same(read("time,a,b\n0,(1.5),20-\n1,(2.5),3.5-\n"), a=[-1.5, -2.5], b=[-20, -3.5])


@pytest.mark.parametrize("name", ["quality", "u_status"])
def test_a_column_that_the_model_asks_for_is_no_status(tmp_path, name):
    path = write(tmp_path / "log.csv", f"time,u,{name},{name}.q\n0,1,93.5,192\n1,2,95.1,0\n2,3,97.2,192\n")
    same(read_log(path, tags=["u", name]), u=[1, 2, 3], **{name: [93.5, NAN, 97.2]})
