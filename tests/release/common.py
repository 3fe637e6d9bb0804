"""What the releases' programs share. Each program has PARTS, which return figures.

To pin a release, run its program in its folder, with that release and `tests` on PYTHONPATH. That writes the stored
files there, and expected.json.
"""

import contextlib
import inspect
import json
import shutil
import tempfile
from pathlib import Path
from unittest import mock

import typer
from helpers import dcvolt

import dcvolt_gym
from dcvolt_gym.cli.app import app


def succeeds(*words):
    status, out, err = dcvolt(*words)
    assert status == 0, err
    return out


def means(value):
    """Blank out the ends of intervals, whose method may be corrected, though their keys stay."""
    if isinstance(value, dict):
        return {key: "any" if key in ("low", "high") else means(item) for key, item in value.items()}
    return [means(item) for item in value] if isinstance(value, list) else value


def by_policy(board):
    entries = {entry["policy"]: entry | {"reason": "any"} for entry in board["entries"]}
    return means(board | {"entries": entries})


def surface():
    """Every public name with its parameters, and every command with its flags."""
    from dcvolt_gym.learn.vec_env import make_vec_env

    public = {name: getattr(dcvolt_gym, name) for name in dcvolt_gym.__all__} | {"make_vec_env": make_vec_env}
    names = {"Scenario": dict.fromkeys(public.pop("Scenario").model_fields, "keyword")}
    for name, value in public.items():
        is_opaque = isinstance(value, type) and (issubclass(value, Exception) or name == "Policy")
        parameters = [] if is_opaque else inspect.signature(value).parameters.values()
        names[name] = {p.name: "keyword" if p.kind == p.KEYWORD_ONLY else at for at, p in enumerate(parameters)}

    def flags(command):
        own = {flag: True for parameter in command.params for flag in parameter.opts if flag.startswith("-")}
        return own | {name: flags(each) for name, each in getattr(command, "commands", {}).items()}

    return {"names": names, "flags": flags(typer.main.get_command(app))}


def resume_training(train):
    """Give the `train` command a finished run and an interrupted one."""
    finished, resumed = (succeeds(*train, "--out", out) for out in ("trained", "unfinished"))
    rows = Path("unfinished/seed0/curve.csv").read_text().splitlines()
    return {
        "said": ["already trained" in finished, "Resumed" in resumed],
        "curve": [float(row.split(",")[2]) for row in rows[1:3]],
        "record": dict.fromkeys(json.loads(Path("unfinished/seed0/run.json").read_text()), "any"),
    }


def store_training(train):
    from dcvolt_gym.learn.run_folder import RunFolder

    save = RunFolder.save_checkpoint

    def save_and_stop(folder, progress, arrays):
        save(folder, progress, arrays)
        if len(progress.curve) == 2:
            raise KeyboardInterrupt

    succeeds(*train, "--out", "trained")
    with mock.patch.object(RunFolder, "save_checkpoint", save_and_stop):
        dcvolt(*train, "--out", "unfinished")


def pin(write_stored_files, parts):
    write_stored_files()
    for pattern in ("leaderboard.*", "index.html", "curve.png", ".*.lock"):
        for path in Path().rglob(pattern):
            path.unlink()
    expected = {}
    for part in parts:
        with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(shutil.copytree(".", f"{scratch}/copy")):
            expected[part.__name__] = part()
    lines = [f"{json.dumps(name)}: {json.dumps(figures)}" for name, figures in expected.items()]
    Path("expected.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
