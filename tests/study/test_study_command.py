import re
import shutil

import pytest
from helpers import dcvolt
from network_samples import unbalanced
from study_samples import two_buses

from dcvolt_gym import Scenario
from dcvolt_gym.study.hosting import run_study
from dcvolt_gym.study.provenance import Provenance
from dcvolt_gym.study.report import write_report

MARKUP = "<img src=x onerror=alert(1)>$x^$"
QUICK = ("--episodes", 1, "--margin", 0.01)


@pytest.fixture
def desk(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    two_buses(tmp_path, peak_mw=8, inverters="ratings_mva = 3")
    return tmp_path


def test_processes_and_a_cluster_give_the_same_study_and_report(desk):
    distributed = pytest.importorskip("distributed")

    def study(*where):
        policies = ("--policy", "tuned-droop", "--policy", "full.py:Full")
        result = dcvolt("study", "two.toml", *policies, "--ignore-limit", "flicker", *QUICK, *where, "--json").json
        return result, re.sub(
            "<dt>(Command|Date)</dt>.*?</dd>", "", (desk / "two-study/index.html").read_text(), flags=re.S
        )

    here = study("--jobs", 1)
    assert here[0]["policies"]["tuned-droop"]["setting"].keys() == {"margin", "gain_share", "deadband"}
    assert study("--jobs", 2) == here
    place = {"host": "127.0.0.1", "protocol": "tcp://", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **place) as cluster:
        assert study("--scheduler", cluster.scheduler_address) == here


def test_a_controller_that_does_not_apply_is_left_out_with_its_reason(desk):
    two_buses(desk, inverters="")
    outcome = dcvolt("study", "two.toml", "--policy", "volt-var", "--policy", "none", "-j", 1, *QUICK)
    assert "share of the rating" in outcome.err and "no support" in outcome.out and "volt-var" not in outcome.out
    assert dcvolt("study", "two.toml", "--policy", "volt-var", "-j", 1, *QUICK).status == 2


def test_an_agent_outside_its_training_is_named_in_the_report(desk):
    result = dcvolt("study", "two.toml", "--policy", "bptt", "--max-mw", 1, "-j", 1, *QUICK, "--json").json
    (note,) = (note for note in result["notes"] if "outside the training of bptt" in note)
    assert note in (desk / "two-study/index.html").read_text()


def test_another_page_is_not_replaced_unasked(desk):
    (desk / "index.html").write_text("mine")
    command = ("study", "two.toml", "--policy", "none", "--out", ".", "-j", 1, *QUICK)
    assert "--overwrite" in dcvolt(*command).err and (desk / "index.html").read_text() == "mine"
    assert dcvolt(*command, "--overwrite").status == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["FieldSite"], "dcvolt feeder export"),
        (["--policy", "bound"], "knows more than an inverter"),
        (["--policy", "drop"], "Did you mean 'droop'"),
        (["--policy", "slow.py:Slow", "--time-limit", 0.05], "over the time limit"),
        (["--max-mw", "nan"], "--max-mw"),
        (["--margin", 0.2], "half the band"),
        (["--max-out-of-band", 1], "less than 1"),
        (["--max-loading", 100], "limits.loading"),
        (["--lamp", 110], "120 or 230"),
        (["--ignore-limit", "voltage"], "'loading', 'flicker', 'taps', 'extreme', 'step' or 'ramp'"),
        (["--load-scale", -1], "--load-scale"),
        (["--load-scale", 500], "at a load scale of 500"),
        (["--extreme", 1.1, 0.9], "limits.extreme"),
        (["--max-step", 3], "less than 1"),
        (["--band", 1.05, 0.95], "[low, high]"),
        (["--out", "two.toml/report"], "--out"),
        (["--trim-idle"], "--trace"),
    ],
)
def test_a_likely_mistake_gets_its_mend(desk, arguments, message):
    (desk / "slow.py").write_text("import time\nclass Slow:\n def reset(self, c): time.sleep(60)\n act = reset\n")
    outcome = dcvolt("study", *arguments, "-j", 1)
    assert outcome.status == 2 and message in outcome.err and not outcome.out and not list(desk.glob("*-study"))


def test_a_three_phase_feeder_is_reported_by_node(tmp_path):
    feeder = unbalanced()
    site = {"bus": feeder.buses[2], "profile": "h100", "peak_mw": 0.5}
    scenario = Scenario(feeder=feeder, band=(0.8, 1.1), sites=[site], timing={"duration_s": 40})
    study = run_study(scenario, ["droop"], episodes=1, margins=[0])
    node = study.best.sizes.own.moments[0].node
    assert (
        study.best.mw > 0
        and "." in node
        and f"p.u. at {node}" in write_report(tmp_path, study, Provenance()).read_text()
    )


def test_the_report_in_a_browser(desk):
    browser_path = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if not browser_path:
        pytest.skip("needs Chromium on PATH")
    playwright = pytest.importorskip("playwright.sync_api")
    (desk / "two.toml").rename(desk / f"{MARKUP}.toml")
    (desk / "full.py").rename(desk / f"{MARKUP}.py")
    policies = ("--policy", "none", "--policy", f"{MARKUP}.py:Full")
    result = dcvolt("study", f"{MARKUP}.toml", *policies, "--max-pst", 5, "-j", 1, *QUICK, "--json").json
    sizes, faults, requests = [each["mw"] for each in result["policies"].values()], [], []
    with playwright.sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=browser_path, args=["--disable-gpu"]).new_page(offline=True)
        page.on("console", lambda message: faults.append(message.text))
        page.on("request", lambda request: requests.append(request.url))
        page.goto((desk / result["report"]).as_uri())

        assert page.inner_text("h1") == result["answer"] and MARKUP in result["answer"]
        assert [float(cell) for cell in page.locator("#sizes td:nth-child(3)").all_inner_texts()] == sizes
        assert "MWh" in page.inner_text("#remedies") and "Not judged" in page.inner_text("#assumptions")
        assert [page.locator(f"#{part} img").count() for part in ("limits", "profiles", "episodes")] == [5, 2, 2]
        assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 9
        for width in (1280, 360):
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate("document.documentElement.scrollWidth") <= width
            assert all(image.bounding_box()["width"] > 320 for image in page.locator("img").all())
            short, long = (bar.bounding_box()["width"] for bar in page.locator(".bar").all())
            assert long > 100 and short / long == pytest.approx(sizes[0] / sizes[1], rel=0.01)
    assert not faults and [url for url in requests if not url.startswith("data:")] == [page.url]
