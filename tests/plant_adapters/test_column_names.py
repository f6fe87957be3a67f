import polars as pl
import pytest
from hybridloop.models import InputError, ModelFile

from ..support import hybridloop, write


@pytest.mark.parametrize(("header", "flags"), [("time", []), ("time [s]", []), ("time", ["--time-column", "time"])])
def test_an_input_may_read_the_time_column(tmp_path, header, flags):
    model = write(tmp_path / "m.toml", '[inputs]\nu = {}\nt = { column = "time" }\n[outputs]\ny = { equals = "t*u" }')
    log = write(tmp_path / "log.csv", f"{header},u\n" + "".join(f"{t},{t - 2}\n" for t in range(6)))
    assert hybridloop("predict", model, log, "--out", tmp_path / "o.csv", *flags) == 0
    assert pl.read_csv(tmp_path / "o.csv")["y"].to_list() == [0, -1, 0, 3, 8, 15]


@pytest.mark.parametrize("name", ["T.in", "FIC101.PV.raw"])
def test_a_dotted_name_is_told_that_names_have_no_dots(name):
    with pytest.raises(InputError, match=f"line 2: .*a name has no dots.*Write {name.replace('.', '_')} "):
        ModelFile.parse(f'[inputs]\n{name} = {{ column = "u" }}\n[outputs]\ny = {{ equals = "{name}" }}')
