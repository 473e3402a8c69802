import io
import pickle
import runpy
import tarfile
import tracemalloc
import zipfile
from functools import partial

import pytest

from ryu_vnf_app.formats import load_problem
from ryu_vnf_app.formats.traces import load_trace
from ryu_vnf_app.model import InputError, Node
from tests.formats.files import assert_refused

NODES = [Node(id="a"), Node(id="b"), Node(id="c", label="Cologne")]
HEADER = "time_s,src,dst,rate_mbps\n"
AB, BA, CC = ("a", "b"), ("b", "a"), ("c", "c")
load = partial(load_trace, nodes=NODES)


def plain(trace):
    return [(matrix.time_s, dict(matrix.mbps)) for matrix in trace.matrices], trace.end_s


def test_a_rate_holds_until_its_pairs_next_row(write):
    rows = "700,a,b,0\n100,A,b,1.5\n160,Cologne,c,2\n100,b,a,3\n220,b,a,4\n"
    trace = load(write("t.csv", HEADER + rows), scale=2)
    steps = [(0, {AB: 3, BA: 6}), (60, {AB: 3, BA: 6, CC: 4}), (120, {AB: 3, BA: 8, CC: 4})]
    assert plain(trace) == ([*steps, (600, {BA: 8, CC: 4})], 660)
    assert trace.peaks == {AB: 3, BA: 8, CC: 4}
    assert pickle.loads(pickle.dumps(trace)) == trace


def test_a_single_matrix_lasts_an_hour(write):
    assert plain(load(write("t.csv", HEADER + "5,a,b,1"))) == ([(0, {AB: 1})], 3600)
    assert plain(load(write("m.txt", native("", {AB: 1})))) == ([(0, {AB: 1})], 3600)


@pytest.mark.parametrize(
    ("heading", "first", "second", "step"),
    [
        ("Time (min)", "0", "1,5", 90),
        ("hours", "2", "3", 3600),
        ("timestamp_ms", "1700000000000", "1700000000500", 0.5),
        ("timestamp", "1700000000,1", "1700000300,2", 300.1),
        ("Time (UTC)", "2004-03-01T23:55:00", "2004-03-02 0:00", 300),
        ("time", "2004-03-28T01:30+01:00", "2004-03-28 01:30:00 UTC", 3600),
        ("date", "20040228", "20040301", 2 * 86400),
        ("date", "1.2.2004 00:00", "02.02.2004 00:00", 86400),
        ("time", "23:55", "24:00:30", 330),
    ],
)
def test_times_and_rates_in_other_units(write, heading, first, second, step):
    text = f"From;To;Rate (Gbit/s);{heading}\na;b;0,5;{second}\na;b;2;{first}\n"
    assert plain(load(write("t.csv", text))) == ([(0, {AB: 2000}), (step, {AB: 500})], 2 * step)


@pytest.mark.parametrize(
    ("text", "line", "words"),
    [
        (HEADER + "0,a,b,1\n5,a,b,1\n0,A,B,2", 4, "line 2 already gives the rate from 'a' to 'b'"),
        (HEADER + "0,a,b,-1", 2, "from 0 up, not -1"),
        (HEADER + "0,a,b,1e999", 2, "from 0 up, not inf"),
        (HEADER + "0,a,b,", 2, "`rate_mbps` is empty"),
        (HEADER + "0,a,Colonge,1", 2, "unknown node 'Colonge'"),
        (HEADER + "01/02/2004 10:00,a,b,1", 2, "write seconds, or a date as"),
        (HEADER + "1700000000000,a,b,1", 2, "as `time_ms`"),
        (HEADER + "0,a,b,1\n2004-03-01,a,b,1", 3, "that of the first row is a number"),
        (HEADER + "2004-03-01T10:00Z,a,b,1\n2004-03-01T11:00,a,b,1", 3, "without a time zone"),
        ("time,src,dst,rate (MB/S)\n0,a,b,1", 1, "the unit of 'rate (MB/S)' is not understood"),
        ("time (weeks),src,dst,rate\n0,a,b,1", 1, "the unit of 'time (weeks)' is not understood"),
        ("src,dst,rate\na,b,1", 1, "no header row with the columns `time_s`"),
        ("Date,src,dst,rate\n38047.5,a,b,1", 1, "head the column `time_s` or `days`"),
        (HEADER, None, "no rows"),
        ("\n", None, "the file is empty"),
    ],
)
def test_a_fault_in_a_table_has_its_line(write, text, line, words):
    assert_refused(load, write("t.csv", text), line, words)


def test_memory_grows_with_the_rows_and_not_with_times_by_pairs(write):
    nodes = [Node(id=f"n{index}") for index in range(30)]
    path = write("t.csv", HEADER + "".join(f"{t},n{t // 30},n{t % 30},1\n" for t in range(900)))
    tracemalloc.start()
    trace = load_trace(path, nodes)
    kept = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert len(trace.matrices[-1].mbps) == 900
    assert kept < 2e6  # a dictionary for each time takes 17 MB


def native(time, rates, unit="MBITPERSEC", links=""):
    demands = "".join(f"  {a}_{b} ( {a} {b} ) 1 {rate} UNLIMITED\n" for (a, b), rate in rates.items())
    return (
        f"?SNDlib native format; type: network; version: 1.0\nMETA (\n  time  = {time}\n  unit  = {unit}\n)\n"
        f"NODES (\n  a ( 1.0 2.0 )\n  b ( 2.0 3.0 )\n)\nLINKS (\n{links})\nDEMANDS (\n{demands})\n"
    )


def xml(time, rates, unit="MBITPERSEC"):
    demands = "".join(
        f'  <demand id="{a}_{b}">\n   <source>{a}</source>\n   <target>{b}</target>\n'
        f"   <demandValue> {rate} </demandValue>\n  </demand>\n"
        for (a, b), rate in rates.items()
    )
    return (
        '<?xml version="1.0"?>\n<network xmlns="http://sndlib.zib.de/network" version="1.0">\n'
        f" <meta><time>{time}</time><unit>{unit}</unit></meta>\n<demands>\n{demands}</demands>\n</network>\n"
    )


def collection(path, files):
    if path.suffix == ".zip":
        with zipfile.ZipFile(path, "w") as archive:
            for name, text in files.items():
                archive.writestr(name, text)
    elif path.suffix:
        with tarfile.open(path, "w" if path.suffix == ".tar" else "w:gz") as archive:
            for name, text in files.items():
                entry = tarfile.TarInfo(f"./{name}")
                entry.size = len(text)
                archive.addfile(entry, io.BytesIO(text.encode()))
    else:
        for name, text in files.items():
            (path / name).parent.mkdir(parents=True, exist_ok=True)
            (path / name).write_text(text)
    return path


@pytest.mark.parametrize("name", ["folder", "m.tgz", "m.tar.gz", "m.tar", "m.zip"])
def test_matrices_in_a_folder_or_an_archive(tmp_path, caplog, name):
    files = {
        "m/demandMatrix-x-5min-20040301-0100.xml": xml("20040301-0100", {BA: "5e0", AB: 1}),
        "m/demandMatrix-x-5min-20040301-0005.txt": native("", {BA: 2500000}, "BITPERSEC"),
        "m/demandMatrix-x-5min-20040301-0010.xml": xml("20040301-0010", {}),
        "m/first.xml": xml("20040301-0000", {AB: 1.25}),
        "m/README": "Measured in 2004.",
        "m/network.txt": native("2004", {AB: 9}, links="  l ( a b ) 0 0 0 0 ( )\n"),
        "__MACOSX/m/._demandMatrix-x-5min-20040301-0100.xml": "\0\5\26\7",
    }
    trace = load(collection(tmp_path / name, files), scale=2)
    assert plain(trace) == ([(0, {AB: 2.5}), (300, {BA: 5}), (600, {}), (3600, {AB: 2, BA: 10})], 3900)
    assert [message.partition("note: ")[2] for message in caplog.messages] == [
        "files that are no demand matrices are left out: README, network.txt",
        "matrices without traffic: demandMatrix-x-5min-20040301-0010.xml",
        "gaps in time: 1. The longest is 0:50:00 from demandMatrix-x-5min-20040301-0010.xml",
    ]


@pytest.mark.parametrize(
    ("stamps", "days"),
    [(["200401", "200402", "200403"], [0, 31, 60, 89]), (["20050228", "20050301"], [0, 1, 2])],
)
def test_monthly_and_daily_matrices_without_a_unit_get_one_note(tmp_path, caplog, stamps, days):
    files = {f"demandMatrix-x-{stamp}.txt": native(stamp, {AB: 1}, unit="") for stamp in stamps}
    trace = load(collection(tmp_path / "m", files))
    assert [time / 86400 for time in (*(matrix.time_s for matrix in trace.matrices), trace.end_s)] == days
    assert len(caplog.messages) == 1 and "states no unit" in caplog.text


def test_a_demand_in_a_comment_is_not_read(write):
    text = (
        xml("", {AB: 1, BA: 2})
        .replace("<demand ", "<!-- <demand ", 1)
        .replace("</demand>", "</demand> -->", 1)
    )
    assert load(write("m.xml", text)).peaks == {BA: 2}


@pytest.mark.parametrize(
    ("text", "line", "words"),
    [
        (native("200402", {AB: 1, ("a", "z"): 1}), 14, "unknown node 'z'"),
        (native("200402", {AB: 1, ("A", "b"): 1}), 14, "a second demand from 'A' to 'b'"),
        (xml("200402", {AB: 1, BA: -1}), 10, "from 0 up"),
        (xml("200402", {AB: 1})[:-12], 10, "bad XML"),
        (native("200402", {AB: 1})[:-2], 12, "ends before the DEMANDS section is closed"),
        (native("200402", {AB: 1}, "ERLANG"), 4, "the unit 'ERLANG' is not understood"),
        (native("200401", {AB: 1}), None, "has the same time as"),
        (native("soon", {AB: 1}), None, "nor its name has a time"),
    ],
)
def test_a_fault_in_a_matrix_names_its_file(tmp_path, text, line, words):
    path = collection(tmp_path / "m.zip", {"good.txt": native("200401", {AB: 1}), "bad.txt": text})
    assert_refused(lambda _: load(path), path / "bad.txt", line, words)


@pytest.mark.parametrize(("name", "kept"), [("m.tar", 2048), ("m.tgz", -9), ("m.zip", -30), ("m.tgz", 0)])
def test_an_archive_that_is_cut_off_is_refused(tmp_path, name, kept):
    path = collection(
        tmp_path / name, {f"{month}.txt": native(month, {AB: 1}) for month in range(200401, 200404)}
    )
    path.write_bytes(path.read_bytes()[:kept])
    assert_refused(load, path, None, "cannot read it")


def test_a_folder_of_other_files_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"no demand matrices of SNDlib's, only week\.csv"):
        load(collection(tmp_path / "m", {"week.csv": HEADER}))


def test_the_example_is_what_its_script_writes(pytestconfig):
    root = pytestconfig.rootpath
    rows = runpy.run_path(str(root / "scripts/example_trace.py"))["rows"]()
    assert (root / "examples/day.csv").read_text().splitlines() == list(rows)
    trace = load_trace(root / "examples/day.csv", load_problem(root / "examples/day.yaml").nodes)
    assert (len(trace.matrices), trace.end_s, len(trace.peaks)) == (24, 86400, 20)
    assert max(trace.peaks.values()) < 60


def test_a_long_gap_in_a_sampled_trace_is_cut_out(write, caplog):
    rows = "".join(f"{time_s},a,b,{n}\n" for n, time_s in enumerate([0, 300, 600, 90_000, 90_300, 90_600]))
    path = write("t.csv", HEADER + rows)
    assert plain(load(path)) == ([(300 * n, {AB: n} if n else {}) for n in range(6)], 1800)
    assert "long gaps" in caplog.text and "1, of 1 day, 0:45:00 in all" in caplog.text
    assert load(path, hold_gaps=True).end_s == 90_900


def test_in_a_trace_of_changes_a_rate_holds_for_however_long(write):
    rows = "".join(f"{time_s},a,b,1\n" for time_s in [0, 5, 20, 50, 90_000])
    assert load(write("t.csv", HEADER + rows)).matrices[-1].time_s == 90_000
