import csv
import gzip
import json
import shutil
import tomllib

import numpy as np
import pytest
from bench_samples import CHALLENGE, anchors, by_policy, made_up, saved
from helpers import dcvolt

from dcvolt_gym.bench.report.tables import as_markdown, ranking_table
from dcvolt_gym.bench.results import files as results
from dcvolt_gym.control.loading.lookup import SHIPPED
from dcvolt_gym.support.paths import shipped, task_names

DIFFICULTY = np.linspace(0.5, 1.5, 32)
MARKUP = "</script><img src=x onerror=alert(1)>|[a](http://b) *c*"
FORMULA = '=HYPERLINK("x");@SUM(1)'


@pytest.fixture
def folder(desk):
    broken = made_up("broken", DIFFICULTY, outcomes={"AC-v0": {"status": "failed", "reason": "<b>NaN</b>"}})
    others = [made_up(MARKUP, 4 * DIFFICULTY), made_up(FORMULA, 3 * DIFFICULTY, track="central"), broken]
    return saved(desk / "results", anchors(DIFFICULTY) + others)


def test_names_stay_text_in_markdown_and_csv(folder, desk):
    assert dcvolt("leaderboard", folder).status == 0
    table = as_markdown(ranking_table(dcvolt("leaderboard", folder, "--json").json, "challenge"))
    assert table in (desk / "leaderboard/leaderboard.md").read_text()
    assert {line.replace(r"\|", "").count("|") for line in table.splitlines()} == {12}
    assert r"&lt;img src=x onerror=alert(1)&gt;\|\[a\](http\://b) \*c\*" in table
    with (desk / "leaderboard/leaderboard.csv").open() as file:
        first = next(csv.DictReader(file))
    assert (first["policy"], first["rank"], first["score"]) == ("'=HYPERLINK(\"x\");'@SUM(1)", "1", "87.5")


@pytest.mark.parametrize(
    ("stranger", "message"),
    [
        (made_up("a", DIFFICULTY, fingerprint="f1"), "another version"),
        (made_up("a", DIFFICULTY, tasks=["Overswing-v1"]), "another version"),
        (made_up("a", DIFFICULTY, seed=1), "one set of episodes"),
        (made_up("droop", DIFFICULTY, digest="other"), "different policies named 'droop'"),
    ],
)
def test_what_cannot_be_compared_is_refused(folder, desk, stranger, message):
    status, _, err = dcvolt("leaderboard", folder, saved(desk / "more", [stranger]))
    assert (status, message in err, (desk / "leaderboard").exists()) == (2, True, False)


def test_new_weights_under_an_old_digest_are_not_merged(desk):
    old = saved(desk / "old", [made_up("mine", DIFFICULTY, tasks=CHALLENGE[:4])])
    new = saved(desk / "new", [made_up("mine", 2 * DIFFICULTY, tasks=CHALLENGE[3:])])
    assert "different policies named 'mine'" in dcvolt("leaderboard", old, new).err


@pytest.mark.parametrize("order", [("old", "new"), ("new", "old")])
def test_a_shipped_policy_counts_as_the_latest_release_has_it(desk, order):
    def release(number, cost, tasks):
        return made_up("tuned-droop", np.full(32, cost), tasks=tasks, digest=number, packages={"dcvolt-gym": number})

    saved(desk / "old", [release("0.9.0", 9, CHALLENGE[:2])])
    saved(desk / "new", [release("0.10.0", 5, CHALLENGE[1:3])])
    done = dcvolt("leaderboard", *order, "--json")
    tasks = by_policy(done.json)["tuned-droop"]["tasks"]
    assert [tasks[name]["cost"]["mean"] for name in CHALLENGE[:3]] == pytest.approx([9e-4, 5e-4, 5e-4])
    assert "earlier release's tuned-droop" in done.err


def test_every_shipped_task_and_policy_has_its_line_on_the_page():
    glossary = tomllib.loads(shipped("benchmarks", "glossary.toml").read_text())
    assert set(glossary["tasks"]) >= set(task_names()) and set(glossary["policies"]) >= set(SHIPPED)


def test_a_users_results_stand_beside_the_published_ones(folder, desk, monkeypatch):
    monkeypatch.setattr(results, "PUBLISHED", folder)
    mine = saved(desk / "mine", [*anchors(DIFFICULTY[:4]), made_up("mine", 5 * DIFFICULTY[:4])])
    board = by_policy(dcvolt("leaderboard", mine, "--published", "--against", "droop", "--json").json)
    assert (len(board), board["tuned-droop"]["rank"], board["mine"]["rank"]) == (7, 3, None)
    assert board["mine"]["score_difference"]["mean"] == pytest.approx(62.5)


def test_someone_elses_page_is_not_replaced(folder, desk):
    (desk / "index.html").write_text("my site")
    assert dcvolt("leaderboard", folder, "--out", desk).status == 2
    assert (desk / "index.html").read_text() == "my site"
    assert [dcvolt("leaderboard", folder).status for _ in range(2)] == [0, 0]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text[: len(text) // 2], "not valid JSON"),
        (lambda text: "[" * 100_000, "not valid JSON"),
        (lambda text: "[1]", "not a result file"),
        (lambda text: text.replace('"version": 1', '"version": 2'), "Upgrade"),
        (lambda text: text.replace('"seed": 0', '"seed": 0, "seed": 1'), "twice"),
        (lambda text: text.replace('"cost": [', '"cost": [1,', 1), "32 figures"),
        (lambda text: text.replace('"cost": [0.0005', '"cost": [NaN', 1), "cost[1]"),
        (lambda text: text.replace('"cost": [', '"cost": [-', 1), "cost[1]"),
        (lambda text: text.replace('"cost"', '"price"', 1), "lacks 'cost'"),
        (lambda text: text.replace('"lowest": [0,', '"lowest": [', 1), "one length"),
    ],
)
def test_a_damaged_file_is_named(folder, spoil, message):
    path = folder / "droop.json"
    path.write_text(spoil(path.read_text()))
    status, _, err = dcvolt("leaderboard", path)
    assert (status, "droop.json" in err, message in err) == (2, True, True), err


@pytest.mark.parametrize(
    "encode", [lambda text: text.encode("utf-16"), lambda text: gzip.compress(text.replace("\n", "\r\n").encode())]
)
def test_a_file_survives_an_editor_or_an_archiver(folder, desk, encode):
    (desk / "copy.json").write_bytes(encode(json.dumps(json.loads((folder / "droop.json").read_text()), indent=4)))
    assert results.read_entry(desk / "copy.json") == results.read_entry(folder / "droop.json")


def test_the_page_in_a_browser(folder, desk):
    browser_path = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if not browser_path:
        pytest.skip("needs Chromium on PATH")
    playwright = pytest.importorskip("playwright.sync_api")
    assert dcvolt("leaderboard", folder).status == 0
    address, faults, requests = (desk / "leaderboard/index.html").as_uri(), [], []
    with playwright.sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=browser_path, args=["--disable-gpu"]).new_page(offline=True)
        page.on("pageerror", lambda error: faults.append(error))
        page.on("console", lambda message: faults.append(message.text))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(address)
        names = page.locator("td.name").all_inner_texts

        assert names() == [FORMULA, MARKUP, "tuned-droop", "droop", "bound", "broken"]
        assert "<b>NaN</b>" in page.inner_text("#notes")
        assert page.locator("img, b").count() == 0
        assert page.locator("#plots .bound").count() == len(CHALLENGE)

        assert "32 test episodes" in page.inner_text("header") and "Lower is better" in page.inner_text("header")
        assert page.locator("th small").all_inner_texts() == ["higher is better"] * 2 + ["lower is better"] * 6
        assert set(page.locator("dt").all_inner_texts()) == {*names(), *(task[:-3] for task in CHALLENGE)}

        page.get_by_role("button", name="Score").click()
        assert names() == ["bound", FORMULA, MARKUP, "tuned-droop", "droop", "broken"]
        page.get_by_role("button", name="Score").click()
        assert names() == ["droop", "tuned-droop", MARKUP, FORMULA, "bound", "broken"]

        page.select_option("#task", "Campus-v0")
        page.select_option("#track", "central")
        assert names() == ["bound", FORMULA]
        assert (page.locator("#plots figure").count(), page.locator("#plots .point").count()) == (1, 1)
        assert page.locator("tbody tr").nth(1).locator("td span").nth(1).inner_text() == "3.00"

        def drawn(side):
            return [path.get_attribute("d") for path in page.locator(f"#{side}-charts .series").all()]

        assert len(drawn("left")) == 3
        assert drawn("left") != drawn("right")
        page.select_option("#left", "tuned-droop")
        assert drawn("left") == drawn("right")

        page.set_viewport_size({"width": 360, "height": 740})
        page.reload()
        assert page.evaluate("() => document.documentElement.scrollWidth") == 360

        saved(folder, [made_up(f"p{number}", DIFFICULTY * (3 + number)) for number in range(14)])
        assert dcvolt("leaderboard", folder).status == 0
        page.reload()
        marks = page.locator("td.name path").evaluate_all("marks => marks.map(mark => mark.outerHTML)")
        assert len(set(marks)) == len(names()) == 20

        page.set_viewport_size({"width": 1200, "height": 740})
        sides = """bars => bars.map((bar) => {
            const [length, zero] = [".length", ".zero"].map((part) => bar.querySelector(part).getBBox());
            return [bar.closest("td").previousSibling.firstChild.textContent, 2 * (length.x - zero.x) + length.width];
        })"""
        bars = [(float(score.replace("\u2212", "-")), side) for score, side in page.locator(".bar").evaluate_all(sides)]
        assert min(bars)[0] < 0 and all(np.sign(score) == np.sign(side) for score, side in bars)
    assert (faults, set(requests)) == ([], {address})
