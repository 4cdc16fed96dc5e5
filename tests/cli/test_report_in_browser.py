import json
import re
import shutil
from contextlib import closing

import numpy as np
import pytest

from controller_service.cli.main import main
from controller_service.service.journal import Store
from tests.cli.browser import chromium
from tests.durable.bench import new_loop

NAME = "</script><img src=x onerror=alert(1)> & 温度"
DT, STEPS, STUCK = 0.01, 3000, range(2000, 2060)
SIGNAL = f"[...document.querySelectorAll('.chart')].find(c => c.querySelector('h3').textContent == {json.dumps(NAME)})"


@pytest.fixture(scope="module")
def browser(needs, tmp_path_factory):
    needs(program := shutil.which("chromium") or shutil.which("chromium-browser"), "chromium")
    with chromium(program, tmp_path_factory.mktemp("profile")) as running:
        yield running


def record(folder):
    """A journal in which the sensor sticks. Returns the readings."""
    rng, readings, x, w = np.random.default_rng(0), [], 0.0, 0.0
    config = {"plant": {"A": 0.9, "B": 1, "dt": DT, "state_names": [NAME]}}
    with closing(Store(folder, 64)) as store:
        journal = store.create(NAME, loop := new_loop(config))
        for t in range(STEPS):
            readings.append(readings[-1] if t in STUCK else x)
            loop.x[:] = readings[-1]
            journal.step(t, loop.respond(t), True, None, None, None)
            journal.answered(1000 + t)
            loop.prepare()
            w = 0.9 * w + rng.normal()
            x = 0.9 * x + loop.u[0] + w
    return np.array(readings)


def ticks(browser, chart, axis):
    """The slope and the offset that take a pixel to the value that a reader would give it."""
    found = f"[...{chart}.querySelectorAll('.tick.{axis}')].map(t => [t.getAttribute('{axis}'), t.textContent])"
    pixels, values = np.array([[float(each.replace("−", "-")) for each in row] for row in browser.evaluate(found)]).T
    return np.polyfit(pixels - 4 * (axis == "y"), values, 1)  # a label's baseline lies below its tick


def drawn(browser, chart, selector):
    path = browser.evaluate(f"{chart}.querySelector({json.dumps(selector)}).getAttribute('d')")
    x, y = np.array(re.findall(r"[ML](\S+) (-?[\d.]+)", path), float).T
    return np.polyval(ticks(browser, chart, "x"), x), np.polyval(ticks(browser, chart, "y"), y)


def zoom(browser, *times, clicks=1):
    box = browser.evaluate(
        f"{SIGNAL}.scrollIntoView(); {SIGNAL}.querySelector(':scope > svg').getBoundingClientRect().toJSON()"
    )
    slope, offset = ticks(browser, SIGNAL, "x")
    browser.drag(*((box["x"] + (time - offset) / slope, box["y"] + 50) for time in times), clicks)


def test_a_journal_with_a_stuck_sensor_can_be_read_and_zoomed(browser, tmp_path):
    readings = record(tmp_path / "state")
    page = tmp_path / "report.html"
    assert main(["report", str(tmp_path / "state"), "-o", str(page)]) == 0
    browser.open(page)

    # Names stay text, and nothing is fetched.
    assert browser.evaluate("document.querySelector('h1').textContent") == NAME
    assert NAME in browser.evaluate("[...document.querySelectorAll('.legend button')].map(b => b.textContent)")
    assert browser.evaluate("document.images.length") == 0
    assert [each["request"]["url"] for each in browser.seen("Network.requestWillBeSent")] == [page.as_uri()]
    assert "a reading stopped changing" in browser.evaluate("document.querySelector('.verdict').innerText")

    # Every chart has something drawn, and the baseline is never under the loop.
    orders = "[...document.querySelectorAll('.chart > svg')].map(s => [...s.querySelectorAll('[data-name], .lane')]"
    charts = browser.evaluate(f"{orders}.filter(p => p.getBBox().width > 0).map(p => p.dataset.name))")
    assert all(charts)
    assert {names[-1] for names in charts if "LQR" in names} == {"LQR"}

    # The whole run is a band that reaches the extremes. A drag shows each reading, and the fault where it was.
    whole, step = ticks(browser, SIGNAL, "x"), np.ptp(readings) / 200
    _, band = drawn(browser, SIGNAL, ".band.loop")
    assert [band.min(), band.max()] == pytest.approx([readings.min(), readings.max()], abs=step)
    zoom(browser, 19.5, 21)
    t, shown = drawn(browser, SIGNAL, ":scope > svg .line.loop")
    assert [t[0], t[-1], len(t)] == pytest.approx([19.5, 21, 152], rel=0.02)
    np.testing.assert_allclose(shown, readings[np.round(t / DT).astype(int)], atol=step)
    lanes = "document.querySelector('.lane').closest('.chart')"
    np.testing.assert_allclose(ticks(browser, lanes, "x"), ticks(browser, SIGNAL, "x"))
    left, width = browser.evaluate(
        "(b => [b.x, b.width])(document.querySelector('.lane[data-status=stuck]').getBBox())"
    )
    fault = np.polyval(ticks(browser, lanes, "x"), [left, left + width]) / DT
    assert fault == pytest.approx([STUCK.start, STUCK.stop], abs=3)

    browser.evaluate(f"{SIGNAL}.querySelector('.legend button:last-child').click()")
    assert browser.evaluate(f"[...{SIGNAL}.querySelectorAll('[data-name]')].map(p => p.dataset.name)") == ["this loop"]
    zoom(browser, 20, 20, clicks=2)
    np.testing.assert_allclose(ticks(browser, SIGNAL, "x"), whole)
    assert browser.complaints == []
