"""Install without torch into new virtual environments and run the headline suites and the example study there.

    python benchmarks/installs.py [wheel] [sdist] [git] [oldest]

`oldest` is the wheel with the opendss extra, and the lowest version of everything that pyproject.toml allows.
"""

import json
import os
import subprocess
import sys
import tempfile
import tomllib
import venv
from collections.abc import Sequence
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
OPENDSS_FEEDER = ROOT / "tests/opendss/feeders/town/master.dss"
API_CHECK = """
import importlib.resources, importlib.util, gymnasium, dcvolt_gym
from gymnasium.utils.env_checker import check_env
from pettingzoo.test import parallel_api_test
assert not importlib.util.find_spec("torch")
assert importlib.resources.files("dcvolt_gym").joinpath("py.typed").is_file()
check_env(gymnasium.make("dcvolt/Sensors-v0").unwrapped, skip_render_check=True)
parallel_api_test(dcvolt_gym.parallel_env("Sensors"), 20)
for mode in gymnasium.vector.AutoresetMode:
    envs = dcvolt_gym.with_features(gymnasium.make_vec("dcvolt/Sensors-v0", 2, autoreset_mode=mode))
    envs.reset(seed=0)
    envs.step(envs.action_space.sample())
print(gymnasium.__version__)
"""


def requirements(source: str, scratch: Path) -> list[str]:
    if source == "git":
        return [f"git+{ROOT.as_uri()}"]
    kind = "sdist" if source == "sdist" else "wheel"
    _run([sys.executable, "-m", "build", f"--{kind}", "--outdir", scratch / "dist", ROOT])
    built = str(next((scratch / "dist").iterdir()))
    if source != "oldest":
        return [built]
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    needed = project["dependencies"] + project["optional-dependencies"]["opendss"]
    return [f"{built}[opendss]", *(each.replace(">=", "==") for each in needed)]


def check_install(source: str, scratch: Path, bench: Sequence[str], study: Sequence[str] = ()) -> dict[str, object]:
    """Two `dcvolt bench` processes start at once on a cold cache, in another folder, with the package read-only."""
    home = scratch / "venv"
    venv.create(home)
    python, dcvolt = home / "bin" / "python", home / "bin" / "dcvolt"
    _run([sys.executable, "-m", "pip", "--python", python, "install", "--no-compile", *requirements(source, scratch)])
    (package,) = home.glob("lib/*/site-packages/dcvolt_gym")
    (record,) = package.parent.glob("dcvolt_gym-*/RECORD")
    names = {line.partition("/")[0] for line in record.read_text().splitlines()} - {"..", record.parent.name}
    files = set(package.rglob("*"))
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
    # Root ignores permissions, so bytecode is kept elsewhere and the folder is compared afterwards.
    environment |= {"DCVOLT_CACHE": str(scratch / "cache"), "PYTHONPYCACHEPREFIX": str(scratch / "bytecode")}
    _run(["chmod", "-R", "a-w", package])
    try:
        commands = [[str(dcvolt), "bench", *bench, "--json", "--out", out] for out in ("first", "second")]
        running = [subprocess.Popen(each, cwd=scratch, env=environment, stdout=subprocess.PIPE) for each in commands]
        outputs = [process.communicate()[0] for process in running]
        if any(process.returncode for process in running):
            raise RuntimeError(f"dcvolt bench failed in the {source} install")
        gymnasium = _run([python, "-W", "error", "-c", API_CHECK], cwd=scratch, env=environment).split()[-1]
        studied = json.loads(_run([dcvolt, "study", *study, "--json"], cwd=scratch, env=environment))
        if source == "oldest":
            _run([dcvolt, "feeder", "info", OPENDSS_FEEDER], cwd=scratch, env=environment)
    finally:
        _run(["chmod", "-R", "u+w", package])
    first, second = (json.loads(output)["entries"] for output in outputs)
    return {
        "gymnasium": gymnasium,
        "top_level": sorted(names),
        "statuses": {entry["policy"]: entry["status"] for entry in first},
        "scores": {entry["policy"]: _field_score(entry) for entry in first},
        "hosted_mw": {name: found["mw"] for name, found in studied["policies"].items()},
        "processes_agree": first == second,
        "package_untouched": files == set(package.rglob("*")),
    }


def _field_score(entry: dict[str, Any]) -> float | None:
    score = entry["suites"].get("field", {}).get("score")
    return round(score["mean"], 2) if score else None


def _run(command: list[str | Path], cwd: Path | None = None, env: dict[str, str] | None = None) -> str:
    done = subprocess.run(command, cwd=cwd, env=env, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{command} failed:\n{done.stdout}\n{done.stderr}")
    return done.stdout


if __name__ == "__main__":
    for name in sys.argv[1:] or ("wheel", "sdist", "git", "oldest"):
        with tempfile.TemporaryDirectory() as folder:
            print(
                name,
                check_install(name, Path(folder), ["--suite", "field", "--suite", "battery", "--jobs", "1"]),
                flush=True,
            )
