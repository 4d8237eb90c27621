"""The reports in headless Chromium."""

import csv
import shutil
import subprocess
from dataclasses import replace

import mne
import numpy as np
import pandas as pd
import pytest
import yaml
from playwright.sync_api import expect
from scipy import stats

from stream_realign._adapters.files.xdf_writer import write_xdf
from stream_realign._simulation import evoked

SESSION = evoked.eeg(4, 50, snr=4, rate=125)
MARKERS = [
    (time, ("<b>x</b>", "=1+1")[i % 2]) for i, (time, _) in enumerate(SESSION.recording.markers)
]
CONDITIONS = {"<i>$$y$$</i>": ["<b>x</b>", "=1+1"]}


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
    expect(page.locator("table").last).to_contain_text("<b>x</b>the recording ends in the window")
    shown = "() => Bokeh.documents[0].get_model_by_name('curves').data.values[0][5]"
    curves = set()
    for channel in ("ch1", "ch3"):
        page.locator("select").select_option(label=channel)
        curves.add(page.evaluate(shown))
    assert len(curves) == 2


def test_each_condition_has_its_own_figures_also_behind_a_click(lab, commands, page):
    session = evoked.eeg(2, 50, snr=6, rate=125)
    markers = [(time, f"m{i % 5}") for i, (time, _) in enumerate(session.recording.markers)]
    lab.configure(session.config, conditions={f"c{i}": [f"m{i}"] for i in range(5)})
    commands.run(
        "analyze", lab.record(session, markers=markers), "-c", lab.config, "--out", lab.out
    )
    page.goto((lab.out / "report.html").as_uri())
    expect(page.locator("table").first).to_contain_text("area latency")
    expect(page.get_by_text("The mean latency of p3").first).to_be_hidden()
    page.locator("summary", has_text="c4").click()
    page.wait_for_function("Bokeh.documents.length == 6")
    plain = "each.get_model_by_name('curves').data.values[0]"
    drawn = f"Bokeh.documents.slice(1).map(each => Math.max(...{plain}))"
    averages = mne.read_evokeds(lab.out / "templates-ave.fif", verbose="error")
    peaks = {each.comment: 1e6 * each.data.max(axis=1) for each in averages}
    for place, peak in enumerate(page.evaluate(drawn)):
        assert np.abs(peaks[f"c{place}/average"] - peak).min() < 0.01


def test_a_study_links_its_reports_and_saves_its_figures_as_svg(commands, tmp_path, page):
    for seed, name in enumerate(("sub-1_ses-1", "sub-1_ses-2", "sub-2_ses-1", "sub-3_ses-1")):
        session = evoked.eeg(2, 24, snr=8, rate=125, seed=seed)
        times = [time for time, _ in session.recording.markers]
        markers = [(time - 0.06 * (i % 2), "ab"[i % 2]) for i, time in enumerate(times)]
        write_xdf(tmp_path / f"{name}.xdf", replace(session.recording, markers=markers))
    config = session.config | {"conditions": {"a": ["a"], "b": ["b"]}}
    config["align"] = {
        "components": {
            "p3": config["align"]["components"]["p3"] | {"channel": "ch2", "polarity": "positive"}
        }
    }
    (tmp_path / "c.yaml").write_text(yaml.safe_dump(config))
    out = tmp_path / "out"
    commands.run("analyze", tmp_path, "-c", tmp_path / "c.yaml", "--out", out, "--jobs", 1)

    sessions = pd.read_csv(out / "group.tsv", sep="\t")
    tests = pd.read_csv(out / "group-tests.tsv", sep="\t").set_index("measure")
    for measure in ("peak", "area_latency", "mean_amplitude"):
        people = sessions.pivot_table(measure, "participant_id", "condition")
        expected = stats.ttest_rel(people["b"], people["a"])
        found = tests.loc[measure, ["t", "df", "p_value", "difference_low", "difference_high"]]
        truth = expected.statistic, 2, expected.pvalue, *expected.confidence_interval(0.9)
        assert list(found) == pytest.approx(truth, rel=0.02, abs=0.002)
    grand = mne.read_evokeds(out / "group-ave.fif", "a/average", verbose="error")
    own = [mne.read_evokeds(f, "a/average", verbose="error") for f in sorted(out.glob("*/*.fif"))]
    by_person = mne.combine_evoked(own, [1 / 6, 1 / 6, 1 / 3, 1 / 3])
    np.testing.assert_allclose(grand.data, by_person.data, atol=1e-9)
    assert grand.nave == 3

    page.goto((out / "group.html").as_uri())
    expect(page.locator("body")).to_contain_text("Each person's sessions were averaged")
    page.on("dialog", lambda dialog: dialog.accept("figure"))
    with page.expect_download() as saving:
        page.locator(".bk-tool-icon-save").first.click()
    assert "<svg" in saving.value.path().read_text("utf-8")
    page.get_by_role("link", name="sub-2_ses-1").first.click()
    expect(page.locator("h1")).to_contain_text("Session report")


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
