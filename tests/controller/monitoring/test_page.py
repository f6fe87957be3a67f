"""A service with more than 40 variables and display units, on a tablet's browser."""

import json
import re
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from ...support import need_program, wait_until, write
from .made_up import PLANT, SERVICE
from .test_monitoring import TOKEN, Served, fetch

TRAYS = [f"tray{number}" for number in range(40)]


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    folder = tmp_path_factory.mktemp("heater")
    trays = "".join(f'{name} = {{ equals = "T", unit = "K" }}\n' for name in TRAYS)
    write(folder / "plant.toml", PLANT.replace("[outputs]", f"{trays}[outputs]"))
    display = '[display]\nF = "L/min"\nTI = "degF"\npurity = "%"\n' + "".join(f'{name} = "degC"\n' for name in TRAYS)
    write(folder / "service.toml", f"{SERVICE}[lab.purity]\n{display}")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("HYBRIDLOOP_TOKEN", TOKEN)
        with Served(folder) as served:
            yield served


@pytest.fixture(scope="module")
def browser():
    need_program("chromium")
    expect.set_options(timeout=60_000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"))


@pytest.fixture
def page(browser):
    page, errors = browser.new_page(viewport={"width": 768, "height": 1024}, has_touch=True, is_mobile=True), []
    page.on("pageerror", lambda error: errors.append(error))
    yield page
    page.close()
    assert not errors


def number(locator):
    expect(locator).to_have_text(re.compile(r"\d"))
    return float(locator.inner_text())


def test_what_an_operator_types_is_converted_once(served, page):
    controller = served.stand.service.controller
    assert served.post("setpoint", {"name": "TI", "value": 350})[0] == 200  # Another test may have moved it.
    page.goto(f"{served.url}/?view=plots&filter=TI+purity")
    page.fill("#token", TOKEN)

    def enter(name, form, value, answer):
        page.fill(f"[data-name={name}] [name={form}] [name=value]", value)
        page.tap(f"[data-name={name}] [name={form}] button")
        expect(page.locator("#answer")).to_contain_text(answer)

    card = page.locator("[data-name=TI]")
    expect(card.locator(".aim")).to_have_text("SP 170.33")
    expect(card.locator("[name=setpoint]")).to_contain_text("degF")
    enter("TI", "setpoint", "350", "..212 degF; 350 does not")  # It would pass as kelvin.
    assert controller.objectives["TI"].setpoint == 350
    for typed, kelvin in (("212", 373.15), ("176", 353.15)):
        enter("TI", "setpoint", typed, f"{typed} degF is {kelvin} K")
        assert controller.objectives["TI"].setpoint == kelvin
    expect(card.locator(".aim")).to_have_text("SP 176")
    # Both at once: the page lags the plant, which may pass 176 on its way to the setpoint before.
    plant = served.stand.rig.plant
    wait_until(lambda: abs(number(card.locator(".value")) - 176) < 0.5 and abs(plant.truth()["T"] - 353.15) < 0.3)
    drawn = card.locator(".plot").evaluate("plot => plot.data.flatMap(trace => trace.y).filter(Number.isFinite)")
    assert 165 < min(drawn) < max(drawn) < 215

    page.fill("[data-name=purity] [name=lab] [name=minutes]", "0.05")
    enter("purity", "lab", "88.3", "purity = 0.883, sampled 3 s ago")
    (result,) = wait_until(lambda: [r for cycle in served.cycles if cycle.request for r in cycle.request.lab])
    assert result.value == 0.883


def test_the_api_and_the_metrics_keep_the_models_units(served):
    assert served.post("setpoint", {"name": "TI", "value": 353.0})[0] == 200
    assert served.post("setpoint", {"name": "TI", "value": 80, "unit": "degC"})[0] == 400
    wait_until(lambda: 'hybridloop_setpoint{variable="TI"} 353.0' in fetch(f"{served.url}/metrics")[1])
    whole, part = (json.loads(fetch(f"{served.url}/api/state{query}")[1]) for query in ("", "?past=F"))
    assert (whole["variables"][0]["unit"], whole["variables"][0]["setpoint"]) == ("K", 353)
    assert {len(v["past"]["value"]) for v in whole["variables"]} == {len(whole["past_times"])}
    assert [v["name"] for v in part["variables"] if len(v["past"]["value"]) > 1] == ["F"]
    assert 340 < json.loads(fetch(f"{served.url}/api/history?name=TI&span=900")[1])["mean"][-1] < 380
    for query in ("name=TI&span=7", "name=TI&span=long", "name=nothing", ""):
        assert fetch(f"{served.url}/api/history?{query}")[0] == 400


def test_many_variables_on_a_tablet(served, page):
    page.goto(served.url)
    plots, rows = page.locator(".plot:has(svg)"), page.locator("[data-row]:visible")
    expect(rows).to_have_count(43)
    assert plots.count() == 0
    expect(page.locator("[data-row=F] .limits")).to_have_text("0 … 6")
    expect(page.locator("[data-row=F] .value")).to_have_text(re.compile(r"^\d\.\d\d$"))
    # An error is a difference: it takes the unit's scale, and not its offset.
    shift = {"unit": "K", "seconds": 3600, "in_control": 0.999, "rms_error": 0.5, "limit_hits": 3, "at_limit": 0.1}
    page.route("**/api/shift*", lambda route: route.fulfill(json={"variables": {"TI": shift}}))
    page.reload()
    expect(page.locator("[data-row=TI] td:nth-last-child(-n+3)")).to_have_text(["99.9 %", "0.9", "3 (10 %)"])

    for width, height in ((1024, 768), (768, 1024)):
        page.set_viewport_size({"width": width, "height": height})
        for view in ("plots", "table"):
            page.tap(f"#views [value={view}]")
            assert page.evaluate("document.documentElement.scrollWidth") <= width
            targets = page.locator("button:visible, input:visible, select:visible")
            assert min(targets.evaluate_all("all => all.map(e => Math.min(e.offsetWidth, e.offsetHeight))")) >= 44

    page.tap("[data-row=tray39]")
    last = page.locator("[data-name=tray39] .plot")
    expect(last.locator(".scatterlayer")).to_be_visible()
    assert plots.count() < 20 and page.locator("[data-name=TI] svg").count() == 0
    page.fill("#filter", "TRAY39")
    expect(page.locator("article:visible")).to_have_count(1)
    page.tap("#spans [value='900']")
    expect(last.locator(".xtick").first).to_have_text(re.compile(r"^\d\d:\d\d$"))
    drawn = last.evaluate("plot => plot.data.flatMap(trace => trace.y).filter(Number.isFinite)")
    assert 70 < min(drawn) <= max(drawn) < 105
