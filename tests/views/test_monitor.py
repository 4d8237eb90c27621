"""A session run from the monitor, in headless Chromium."""

import http.server
import threading
import urllib.error
import urllib.request
from contextlib import contextmanager
from dataclasses import replace

import pytest
from playwright.sync_api import expect

from stream_realign import Controller, Subscriber
from stream_realign._service.live.opening import Start
from stream_realign._simulation import evoked
from stream_realign._views import feed, glance
from stream_realign._views.feed import TOPICS, Feed
from stream_realign.messages import Status
from tests.rig import Player
from tests.sessions import changed

SESSION = evoked.eeg(4, 40, snr=6, rate=125)
TIMES = [time - SESSION.recording.stamps[0] for time, _ in SESSION.recording.markers]
ODD = changed(SESSION, markers=[(time, "<b>x</b>") for time, _ in SESSION.recording.markers])
CONNECTS = """address => new Promise(answer => {
    const socket = new WebSocket(address.replace("http", "ws") + "ws", ["bokeh", "e30"])
    socket.onopen = () => answer(true)
    socket.onerror = () => answer(false)
})"""


@contextmanager
def another_site():
    class Empty(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.send_header("Content-Type", "text/html")
            self.end_headers()

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Empty) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/"
        server.shutdown()


def answer_to(address, **headers):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with opener.open(urllib.request.Request(address, headers=headers)) as reply:
            return reply.status, reply.headers["Content-Security-Policy"]
    except urllib.error.HTTPError as error:
        with error:
            return error.code, None


def test_every_button_acts_on_the_service_and_shows_in_every_tab(lab, page, monkeypatch):
    monkeypatch.setenv("BROWSER", "true")
    lab.configure(SESSION.config, conditions={"<i>$$y$$</i>": ["<b>x</b>"]}, detect={})
    service = lab.serve("--out", lab.out, "--monitor")
    address = next(line for line in service.stdout if line.startswith("Monitor")).split()[-1]
    threading.Thread(target=service.stdout.read, daemon=True).start()
    page.goto(address)
    expect(page.get_by_text("No signal is coming")).to_be_visible()
    player = Player(lab, ODD.recording)
    player.until(TIMES[30] - 0.1)
    expect(page.locator("table").first).to_contain_text("µV on ch3")
    expect(page.locator("h2")).to_contain_text("<i>$$y$$</i> 30 trials")
    player.markers.push_sample(["<b>y</b>"])
    expect(page.locator(".tiles")).to_contain_text("<b>y</b>")
    expect(page.locator(".tiles")).to_contain_text("the last: <i>$$y$$</i>, score")
    assert page.locator("b, i").count() == 0
    other = page.context.new_page()
    other.goto(address)

    def button(tab, name):
        return tab.get_by_role("button", name=name, exact=True)

    for name, opposite, field in (("Freeze", "Unfreeze", "frozen"), ("Pause", "Unpause", "paused")):
        button(page, name).click()
        player.wait(lambda status, field=field: getattr(status, field))
        if name == "Pause":
            page.reload()
        expect(button(page, opposite)).to_be_visible()
        button(other, opposite).click()
        player.wait(lambda status, field=field: not getattr(status, field))
        expect(button(page, name)).to_be_visible()
    button(page, "Save").click()
    expect(other.get_by_text("model-saved-1.npz")).to_be_visible()
    assert (lab.out / "model-saved-1.npz").exists()

    page.get_by_label("Window to (s)").fill("0.55")
    button(page, "Change window").click()
    player.wait(lambda status: status.settings == 2)
    expect(other.get_by_label("Window to (s)")).to_have_value("0.55")
    page.get_by_label("Electrode").select_option("ch2")
    button(page, "Leave out").click()
    assert "ch2" in player.wait(lambda status: status.settings == 3).left_out
    expect(button(page, "Take back")).to_be_visible()
    assert player.control.config()["align"]["components"]["p3"]["window"][1] == 0.55
    expect(other.locator("h2")).to_contain_text("30 trials")
    other.close()

    button(page, "Reset").click()
    button(page, "Cancel").click()
    expect(button(page, "Yes, reset")).to_be_hidden()
    assert player.control.fetch("quality")[-1].trials == 30
    button(page, "Reset").click()
    button(page, "Yes, reset").click()
    expect(page.locator("h2")).to_contain_text("no trials since the reset")
    assert player.control.fetch("quality")[-1].trials == 0

    with another_site() as site:
        stranger = page.context.new_page()
        stranger.goto(site)
        assert not stranger.evaluate(CONNECTS, address)
        assert answer_to(address, Origin=site.rstrip("/"))[0] == 403
    assert answer_to(address, Host="example.org")[0] == 403
    tunnel = {"Host": "localhost:9000", "Origin": "http://localhost:9000"}
    assert answer_to(address, **tunnel) == (200, "frame-ancestors 'none'")

    service.terminate()
    expect(page.get_by_text("The session has ended")).to_be_visible()
    assert service.wait() == 0
    expect(button(page, "Freeze")).to_be_disabled()
    assert page.get_by_text("out of date").count() == 0


def test_the_monitor_has_a_whole_resumed_session_and_nothing_of_the_last_one(lab, rig, monkeypatch):
    def until(holds):
        while not holds():
            lab.until(lambda message: isinstance(message, Status))
            watching.drain()

    def trials():
        return sum(each.counts.total() for each in watching.view.conditions.values())

    rig.serve(SESSION.config)
    Player(lab, SESSION.recording).until(TIMES[12] - 0.1)
    lab.trial(12)
    rig.stop()
    rig.serve(SESSION.config, Start(lab.out, resume=True))
    player = Player(lab, SESSION.recording, TIMES[12] - 0.9)
    player.until(TIMES[15] - 0.1)
    watching = Feed(lab.enter_context(Subscriber(lab.address, TOPICS, history=True)))
    lab.callback(watching.close)
    until(lambda: trials() == 15)
    assert watching.view.conditions["stimulus"].quality.trials >= 14

    monkeypatch.setattr(feed, "_SILENCE", -1.0)
    assert "does not answer" in glance.at_a_glance(watching.view, watching.silent_for)
    assert "Running" not in glance.at_a_glance(watching.view, watching.silent_for)
    rig.stop()
    del player
    rig.serve(SESSION.config, Start(lab.folder / "next"))
    until(lambda: watching.view.status.session == rig.service.publisher.run)
    assert not watching.view.conditions


@pytest.mark.parametrize("trouble", ["flat", "loose"])
def test_a_bad_electrode_shows_before_any_marker(lab, rig, trouble):
    samples = SESSION.recording.samples.copy()
    samples[1500:, 2] *= 0 if trouble == "flat" else 30
    rig.serve(SESSION.config)
    player = Player(lab, replace(SESSION.recording, samples=samples, markers=[]))
    for seconds in (6, 11):
        player.until(seconds)
        assert not Controller(lab.control).status().bad_channels
    player.until(17)
    assert list(player.wait(lambda status: status.bad_channels).bad_channels) == ["ch3"]
