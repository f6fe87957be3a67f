"""The schemas for editors, held against an independent validator."""

import json
import tomllib

import pytest
from hybridloop.models import InputError
from hybridloop.simulator import example_names, write_example
from hybridloop.workflows.editor_schemas import KINDS, kind_of, write_schemas
from jsonschema import Draft7Validator

from ..support import EXAMPLES, LAG, LAG_SERVICE, ROOT, edit, hybridloop, write

SOUND = {
    "model": LAG,
    "service": LAG_SERVICE,
    "scenario": 'plant = "plant.toml"\n',
    "study": 'model = "plant.toml"\n[optimize]\nmaximize = "y"\ndecide = ["u"]\n',
}


def strict_json(path):
    return json.loads(path.read_text(), parse_constant=lambda word: pytest.fail(f"{word} is not JSON"))


@pytest.fixture(scope="module")
def schemas(tmp_path_factory):
    return {kind: strict_json(path) for kind, path in write_schemas(tmp_path_factory.mktemp("unit")).items()}


def complaints(schema, text):
    return [error.message for error in Draft7Validator(schema).iter_errors(tomllib.loads(text))]


def parts(schema, place=""):
    yield place, schema
    for key, inner in schema.get("properties", {}).items():
        yield from parts(inner, f"{place}.{key}")
    for inner in (schema.get("items"), schema.get("additionalProperties"), *schema.get("anyOf", ())):
        if isinstance(inner, dict):
            yield from parts(inner, f"{place}.*")


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("kind", KINDS)
def test_a_schema_is_of_draft_7_and_closes_every_table(schemas, kind):
    Draft7Validator.check_schema(schemas[kind])
    # Pydantic writes a later draft, whose new words a validator of this one would pass over.
    words = {word for _, part in parts(schemas[kind]) for word in part}
    assert words <= {*Draft7Validator.META_SCHEMA["properties"]} - {"$ref"}
    assert all(part["additionalProperties"] is False for _, part in parts(schemas[kind]) if "properties" in part)


@pytest.mark.parametrize("kind", KINDS)
def test_every_key_has_a_description_of_one_line(schemas, kind):
    keys = {place: part for place, part in parts(schemas[kind]) if place and not place.endswith("*")}
    lacking = [place for place, part in keys.items() if len(part.get("description", "").splitlines()) != 1]
    assert keys
    assert lacking == [], "put a docstring under each of these fields"


@pytest.mark.parametrize("folder", [EXAMPLES, ROOT / "benchmarks" / "problems", ROOT / "tests" / "fixtures"])
def test_every_file_of_the_project_is_valid(schemas, folder):
    texts = {path: path.read_text() for path in folder.rglob("*.toml")}
    assert texts
    assert {path: found for path, text in texts.items() if (found := complaints(schemas[kind_of(text)], text))} == {}


@pytest.mark.parametrize(
    ("kind", "addition", "accepted"),
    [
        ("model", '[inputs.v]\ndead_time = "load"', True),
        ("model", "[inputs.v]\ndead_time = 3\nmin = -inf\nmax = inf", True),
        ("model", "[inputs.v]\ndead_time = -3", False),
        ("model", "[inputs.v]\ndead_time = true", False),
        ("model", "[inputs.v]\nmaximum = 3", False),
        ("model", '[inputs.v]\nmax = "3"', False),
        ("model", "[states.c]\ninitial = 1", False),
        ("model", "[parameter.k]", False),
        ("model", '[closures.q]\nfamily = "network"', False),
        ("service", "[controlled.a]\nprofile = [[0, 1], [60, 2.5]]", True),
        ("service", "[controlled.a]\nprofile = [0, 1]", False),
        ("service", "[controlled.a]\nset_point = 1", False),
        ("service", "[nmpc]\nintervals = 2.5", False),
        ("service", "[nmpc]\nresponse_time = 0", False),
        ("service", '[nmpc]\ntargets = "false"', False),
        ("service", '[estimator]\nkind = "kalman"', False),
        ("scenario", 'events = [{ at = 1, set = { load = 2, "batch.running" = false } }]', True),
        ("scenario", 'events = [{ at = 1, fault = "link-down" }]', True),
        ("scenario", 'events = [{ at = 1, fault = "link_down" }]', False),
        ("scenario", "events = [{ request = 2 }]", False),
        ("scenario", "[events]\nat = 1\nrequest = 2", False),
        ("scenario", "request = 3", False),
        ("study", "fixed = { v = 1 }", True),
        ("study", 'fixed = ["v"]', False),
        ("study", "[flexibility]\nuncertain = {}", False),
    ],
)
def test_schema_and_loader_agree(schemas, kind, addition, accepted):
    text = f"{SOUND[kind]}\n{addition}"
    assert (complaints(schemas[kind], text) == []) == accepted
    if accepted:
        KINDS[kind].parse(text)
    else:
        with pytest.raises(InputError):
            KINDS[kind].parse(text)


def test_a_limit_may_be_null_as_taplo_reads_inf(schemas):
    assert Draft7Validator(schemas["model"]).is_valid({"inputs": {"u": {"max": None}}})
    assert not Draft7Validator(schemas["model"]).is_valid({"inputs": {"u": {"log_shift": None}}})


@pytest.mark.parametrize("example", example_names())
def test_each_file_of_init_points_to_its_schema(tmp_path, capfd, example):
    assert hybridloop("init", tmp_path, "--example", example, "--json") == 0
    assert json.loads(capfd.readouterr().out)["files"] == sorted(map(str, tmp_path.glob("*.toml")))
    for source in (EXAMPLES / example).glob("*.toml"):
        first, empty, rest = (tmp_path / source.name).read_text().split("\n", 2)
        word, target = first.split()
        assert (word, empty, rest) == ("#:schema", "", source.read_text())
        assert complaints(strict_json(tmp_path / target), rest) == []


@pytest.mark.parametrize("name", ["service.toml", "schemas", "schemas/study.schema.json"])
def test_init_writes_nothing_if_a_file_of_the_users_is_in_the_way(tmp_path, capfd, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    mine = write(tmp_path / name, "{}")
    assert hybridloop("init", tmp_path) == 2
    assert str(mine) in capfd.readouterr().err
    assert contents(tmp_path) == {mine: b"{}"}


def test_init_runs_again_also_on_files_with_no_directive(tmp_path):
    write_example(tmp_path)
    (tmp_path / "rig.toml").unlink()
    before = contents(tmp_path)
    assert [hybridloop("init", tmp_path) for _ in range(2)] == [0, 0]
    assert before.items() < contents(tmp_path).items()
    assert (tmp_path / "rig.toml").read_text().startswith("#:schema")


def test_schemas_refreshes_its_own_files_and_no_others(tmp_path, capfd):
    assert hybridloop("init", tmp_path) == 0
    edit(tmp_path / "service.toml", "sample_time", "# mine\nsample_time")
    wanted = contents(tmp_path)
    edit(tmp_path / "schemas" / "service.schema.json", '"horizon"', '"an_older_key"')
    (tmp_path / "schemas" / "model.schema.json").unlink()
    assert hybridloop("schemas", tmp_path) == 0
    assert contents(tmp_path) == wanted
    assert "#:schema ./schemas/service.schema.json" in capfd.readouterr().out
