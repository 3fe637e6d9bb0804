"""`dcvolt trace`, and the catalogue behind `fetch`. Downloads go only to a server on the loopback address."""

import http.server
import socket
import threading

import numpy as np
import pytest
from helpers import dcvolt, shared

from dcvolt_gym.cli.log_options import _OPTIONS
from dcvolt_gym.loads import fetch
from dcvolt_gym.loads.catalogue import mismatch, read_recording, recordings, recordings_dir
from dcvolt_gym.loads.logs import LogOptions
from dcvolt_gym.loads.profile import load_profile
from dcvolt_gym.support.errors import InputError

A100 = recordings()["a100"]


def stand_in(mean_w=520, duration_s=2400):
    """Made up, with the catalogue's facts in the window and other values after it."""
    rows = (f"{i / 10},{mean_w + (100 if i % 900 < 450 else -100) * (i < 22_500)}" for i in range(10 * duration_s))
    return "\n".join(["t,pwr", *rows, ""]).encode()


@pytest.fixture
def job(tmp_path):
    watts = [60] * 100 + ([900] * 15 + [400] * 5) * 10
    (tmp_path / "job.csv").write_text("".join(f"{value}\n" for value in watts))
    return tmp_path / "job.csv"


@pytest.fixture
def server(tmp_path, monkeypatch):
    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            server.asked.append(self.path)
            self.send_response(server.status)
            self.send_header("Content-Length", str(len(server.body) + server.bytes_withheld))
            self.end_headers()
            self.wfile.write(server.body)

        def log_message(self, *_):
            pass

    monkeypatch.setenv("DCVOLT_CACHE", str(tmp_path))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.asked, server.status, server.body, server.bytes_withheld = [], 200, stand_in(), 0
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield server
        server.shutdown()


def test_every_log_option_has_a_flag():
    assert list(_OPTIONS) == list(LogOptions.model_fields)


def test_info(job):
    facts = dcvolt("trace", "info", job, "--period", 1, "--json").json
    assert (facts["devices"], facts["duration_s"], facts["cycle_s"]) == pytest.approx((1, 299, 20), abs=0.05)
    assert facts["mean_w"] == pytest.approx((100 * 60 + 200 * 775) / 300, rel=0.01)
    trimmed = dcvolt("trace", "info", job, "--period", 1, "--trim-idle").out
    assert "75% compute" in trimmed and "Trimmed an idle lead-in of 99." in trimmed


def test_bad_input_ends_with_status_2(job):
    outcome = dcvolt("trace", "info", job, "--json")
    assert (outcome.status, outcome.out) == (2, "")
    assert "job.csv" in outcome.err and "--period" in outcome.err


def test_plot(job, monkeypatch):
    monkeypatch.chdir(job.parent)
    assert dcvolt("trace", "plot", job, "--period", 10).status == 0
    assert job.with_suffix(".png").read_bytes().startswith(b"\x89PNG")


def test_fit_writes_a_profile_and_keeps_an_existing_one(job):
    command = ("trace", "fit", job, "--period", 1, "--out", job.with_suffix(".toml"))
    assert dcvolt(*command).status == 0
    profile = load_profile(job.with_suffix(".toml"))
    assert (profile.compute_s, profile.communication_s, profile.low_ratio) == pytest.approx((15, 5, 4 / 9), rel=0.03)
    assert "--overwrite" in dcvolt(*command).err


@pytest.mark.parametrize("name", ["h200", "h200-b8", "l40s"])
def test_recordings_read_sample_for_sample(name):
    recording = recordings()[name]
    trace = read_recording(recording, shared("recordings"))
    in_file = np.loadtxt(shared("recordings", recording.file_name), delimiter=",", skiprows=1)
    np.testing.assert_array_equal(trace.power, in_file[:, 1])
    assert mismatch(recording, trace) is None and trace.cycle_s == recording.cycle_s


def test_the_h100_recording_is_interpolated_and_rotated():
    recording = recordings()["h100"]
    time_s, power = np.loadtxt(shared("recordings", recording.file_name), delimiter=",", skiprows=1).T
    even = np.interp(np.arange(time_s[0], time_s[-1], 0.1), time_s, power)
    trace = read_recording(recording, shared("recordings"))
    np.testing.assert_allclose(trace.power, np.roll(even, -even[:226].argmin()), atol=1e-6)


@pytest.mark.filterwarnings("ignore:.*only rises")
def test_the_window_is_cut_by_the_files_own_stamps(tmp_path):
    recording = recordings()["l40s"]
    path = tmp_path / recording.file_name
    path.write_text("t,pwr\n" + "".join(f"{i / 10},{i}\n" for i in range(50, 23_000)))
    np.testing.assert_array_equal(read_recording(recording, tmp_path).power, np.arange(1620, 22_200))
    path.write_text("t,pwr\n0,1\n1,2\n")
    with pytest.raises(InputError, match=r"the paper uses 162 to 2219\.9 s"):
        read_recording(recording, tmp_path)


def test_fetch_downloads_once(server):
    for _ in range(2):
        assert dcvolt("trace", "fetch", "a100", "--base-url", server.url).status == 0
    assert server.asked == [f"/{A100.source.repository}/{A100.commit}/data/traces/a100_4x.csv"]
    assert (recordings_dir() / "a100_4x.csv").read_bytes() == server.body
    assert len(read_recording(A100, recordings_dir()).power) == 22_500


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"status": 404}, "answered 404"),
        ({"bytes_withheld": 10}, "broke off"),
        ({"body": b"<html>Sign in</html>"}, "not the recording"),
        ({"body": stand_in(mean_w=560)}, "560 W, not 520 W"),
        ({"body": stand_in(duration_s=100)}, "covers 0 to 99.9 s"),
    ],
    ids=["missing", "cut", "a web page", "another mean", "short"],
)
def test_a_bad_download_leaves_nothing(server, change, message):
    vars(server).update(change)
    outcome = dcvolt("trace", "fetch", "a100", "--base-url", server.url)
    assert outcome.status == 2 and message in outcome.err
    assert not list(recordings_dir().glob("*"))


def test_an_oversized_download_is_stopped(server, monkeypatch):
    monkeypatch.setattr(fetch, "LARGEST_BYTES", len(server.body) - 1)
    assert "larger than" in dcvolt("trace", "fetch", "a100", "--base-url", server.url).err


def test_offline(server):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        outcome = dcvolt("trace", "fetch", "a100", "--base-url", f"http://127.0.0.1:{deaf.getsockname()[1]}")
    assert outcome.status == 2 and "offline" in outcome.err
