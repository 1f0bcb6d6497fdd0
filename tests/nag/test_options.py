import io

import numpy as np
import pytest

from dfno_jax import nag
from dfno_jax._adapters.nag.options import TABLE, Integer, Real

TEXT = "Clé\nBegin * été\n\tdfo max objective calls\t= 77 * coût\nTASK=maximize\nEnd\nnonsense\n"


@pytest.fixture
def handle():
    return nag.handle_init(2)


def values(handle):
    return {option.name: nag.handle_opt_get(handle, option.name)["value"] for option in TABLE}


def errno_of(call, *arguments):
    with pytest.raises(nag.NagValueError) as caught:
        call(*arguments)
    return caught.value.errno, caught.value.msg


@pytest.mark.parametrize(
    ("line", "name", "value"),
    [
        ("dfomaxobjectivecalls=7", "DFO Max Objective Calls", 7),
        ("DFO Max Obj Calls = +7 * few", "dfo max objective calls", 7),
        ("DFO Max Slow Steps = 0", "DFO Maximum Slow Steps", 0),
        ("DFO Noise Level = 1.0D-3", "DFO Noise Level", 1e-3),
        ("DFNO Objective Limit = \N{MINUS SIGN}.5", "DFNO Objective Limit", -0.5),
        ("task = feasible  point", "Task", "FEASIBLE POINT"),
        ("Stats Time = WallClock", "Stats Time", "WALL CLOCK"),
    ],
)
def test_setting_getting_and_resetting(handle, line, name, value):
    default = nag.handle_opt_get(handle, name)
    for reset in (f"{name} = Default", "defaults"):
        nag.handle_opt_set(handle, line)
        assert nag.handle_opt_get(handle, name) == {"value": value, "annotation": "U"}
        nag.handle_opt_set(handle, reset)
        assert nag.handle_opt_get(handle, name) == default
    assert default["annotation"] == "d"


@pytest.mark.parametrize(
    ("line", "errno", "named"),
    [
        ("Speed = 3", 11, "unknown"),
        ("DFO Max S R = x", 13, "integer"),
        ("Print Level 3", 12, "Name = value"),
        ("Print Level = 1.5", 13, "integer"),
        ("Time Limit = nan", 13, "real number"),
        ("Time Limit = 1,5", 13, "comma"),
        ("Time Limit =", 13, "real number"),
        ("Print Level = 6", 15, "from 0 to 5"),
        ("DFO Number Interp Points = -1", 15, "from 0"),
        ("Print File = " + "9" * 9000, 15, "to 2147483647"),
        ("Time Limit = 0", 16, "above 0"),
        ("Infinite Bound Size = 999", 16, "at least 1000"),
        ("DFO Starting Trust Region = 1e999", 16, "finite"),
        ("Task = M", 17, "MINIMIZE, MAXIMIZE"),
        ("Print Options =", 17, "YES, NO"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_bad_settings(handle, line, errno, named):
    number, message = errno_of(nag.handle_opt_set, handle, line)
    assert (number, named in message) == (errno, True)


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("mode", [None, "r", "rb"])
def test_files_as_people_save_them(handle, tmp_path, encoding, newline, mode):
    path, expected = tmp_path / "options", values(handle)
    path.write_bytes(TEXT.replace("\n", newline).encode(encoding))
    with open(path, mode or "r") as file:
        nag.handle_opt_set_file(handle, file if mode else path)
    assert values(handle) == expected | {"DFO Max Objective Calls": 77, "Task": "MAXIMIZE"}


@pytest.mark.parametrize(
    ("text", "errno", "named"),
    [
        ("Begin\nPrint Level = 0\nTime Limit = 2,5\nEnd", 13, "line 3: Time Limit"),
        ("Begin\nPrint Level = 0\n", 14, "End"),
        ("Print Level = 0\n", 14, "Begin"),
        ("Begin\n" + " " * 2**21 + "\nEnd", 14, "too large"),
    ],
    ids=["comma", "no end", "no begin", "huge"],
)
def test_a_bad_file_changes_nothing(handle, text, errno, named):
    before = values(handle)
    number, message = errno_of(nag.handle_opt_set_file, handle, io.StringIO(text))
    assert (number, named in message, values(handle)) == (errno, True, before)


def test_a_missing_file(handle, tmp_path):
    assert errno_of(nag.handle_opt_set_file, handle, tmp_path / "missing")[0] == 14


def random_value(option, rng):
    if isinstance(option, Integer):
        return int(rng.integers(option.least, min(option.most, 999), endpoint=True))
    if isinstance(option, Real):
        return float(f"{rng.uniform(1, 9):.3f}e{rng.integers(3, 30)}")
    return str(rng.choice(option.choices))


def mistyped(text, rng):
    blanks = ["", "", "", " ", "\t", "\N{NO-BREAK SPACE}"]
    return "".join(rng.choice([c.lower(), c.upper()]) + rng.choice(blanks) for c in text)


@pytest.mark.parametrize("seed", range(25))
def test_any_spelling_is_read_and_the_list_reads_back(handle, seed):
    rng = np.random.default_rng(seed)
    expected = {option.name: random_value(option, rng) for option in TABLE}
    lines = [mistyped(f"{name}={value}", rng) for name, value in expected.items()]
    nag.handle_opt_set_file(handle, io.StringIO("\n".join(["Begin", *lines, "End"])))
    assert values(handle) == expected
    other = nag.handle_init(2)
    nag.handle_opt_set_file(other, io.StringIO("\n".join(handle.settings.listing())))
    assert values(other) == expected


@pytest.mark.parametrize("seed", range(100))
def test_a_garbled_file_is_read_or_refused_whole(handle, seed):
    rng, before = np.random.default_rng(seed), values(handle)
    content = np.frombuffer(TEXT.encode(rng.choice(["utf-8", "utf-16"])), np.uint8).copy()
    content[rng.integers(len(content), size=2)] = rng.integers(256, size=2)
    try:
        nag.handle_opt_set_file(handle, io.BytesIO(content.tobytes()))
    except nag.NagValueError:
        assert values(handle) == before
    else:
        changed = {name for name, value in values(handle).items() if value != before[name]}
        assert changed <= {"DFO Max Objective Calls", "Task"}
