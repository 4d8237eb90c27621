"""The monitor and the report in headless Chromium."""

import csv
import math
import re
import shutil
import subprocess
from dataclasses import replace

import pytest
from playwright.sync_api import expect, sync_playwright

from stream_realign._simulation import evoked
from tests.sessions import changed
from tools.harness import part

SESSION = evoked.eeg(4, 50, snr=4, rate=125)
MARKERS = [
    (time, ("<b>x</b>", "=1+1")[i % 2]) for i, (time, _) in enumerate(SESSION.recording.markers)
]
CONDITIONS = {"<i>$$y$$</i>": ["<b>x</b>", "=1+1"]}
QUIET = [
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
OFFLINE = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"


@pytest.fixture
def page():
    path = next(
        filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
    )
    if path is None:
        pytest.skip("no Chromium on PATH")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=[*QUIET, OFFLINE])
        opened, troubles = browser.new_page(), []
        opened.on("pageerror", troubles.append)
        opened.on(
            "request",
            lambda r: re.match(r"file:|data:|http://127.0.0.1", r.url) or troubles.append(r.url),
        )
        expect.set_options(timeout=60_000)
        yield opened
        browser.close()
    assert not troubles


def test_the_monitor_updates_during_a_replay_and_shows_markers_as_text(lab, page):
    lab.configure(SESSION.config, conditions=CONDITIONS)
    lab.serve()
    recording, middle = changed(SESSION, markers=MARKERS).recording, MARKERS[5][0] + 1.2
    lab.replay(replace(SESSION, recording=part(recording, 0, middle)))
    lab.trial(6)
    monitor = lab.start("monitor", "--config", lab.config, "--port", 0, "--no-browser")
    page.goto(monitor.stdout.readline().split()[-1])
    heading = page.locator("h2")
    expect(heading).to_contain_text("markers: <b>x</b>, =1+1")
    expect(heading).to_contain_text("6 trials (6 calibrating)")
    lab.state("stalled")
    lab.replay(replace(SESSION, recording=part(recording, middle, math.inf)), speed=20)
    expect(heading).to_contain_text("50 trials (42 ok, 8 calibrating)")
    expect(heading).to_contain_text("<i>$$y$$</i>")
    expect(page.locator("strong", has_text="Aligned")).to_be_visible()
    assert page.locator("b, i").count() == 0


def analysed(lab, commands, session):
    lab.configure(session.config, conditions=CONDITIONS)
    file = lab.record(session, markers=[*MARKERS, (MARKERS[-1][0] + 1.9, "<b>x</b>")])
    commands.run("analyze", file, "--config", lab.config, "--out", lab.out)
    return lab.out


def test_the_report_calls_noise_noise_and_lets_the_reader_choose_a_channel(lab, commands, page):
    page.goto(
        (analysed(lab, commands, evoked.eeg(4, 50, snr=0, rate=125)) / "report.html").as_uri()
    )
    expect(page.locator("strong")).to_contain_text("cannot be told from noise")
    expect(page.locator("table")).to_contain_text("<b>x</b>the recording ends in the window")
    shown = "() => Bokeh.documents[0].get_model_by_name('curves').data.values[0][5]"
    curves = set()
    for channel in ("ch1", "ch3"):
        page.locator("select").select_option(label=channel)
        curves.add(page.evaluate(shown))
    assert len(curves) == 2


def test_a_formula_stays_text_in_a_spreadsheet(lab, commands):
    office = shutil.which("soffice")
    if office is None:
        pytest.skip("no LibreOffice on PATH")
    table = shutil.copyfile(
        analysed(lab, commands, SESSION) / "trials.tsv", lab.folder / "trials.csv"
    )
    with table.open("a") as file:
        file.write("\t\t\t\t=1+1\n")  # unguarded, to show that the spreadsheet does calculate
    profile = f"-env:UserInstallation={(lab.folder / 'profile').as_uri()}"
    convert = [
        "--headless",
        "--infilter=CSV:9,34,76",
        "--convert-to",
        "csv",
        "--outdir",
        lab.folder / "opened",
        table,
    ]
    subprocess.run([office, profile, *convert], check=True, capture_output=True)
    with (lab.folder / "opened" / "trials.csv").open() as file:
        cells = [row[4] for row in csv.reader(file, csv.Sniffer().sniff(file.readline()))]
    assert (cells[1], cells[-1]) == ("'=1+1", "2")
