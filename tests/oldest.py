"""For `make test-oldest`. `constraints` pins each dependency to its declared minimum; `jobs` runs the README's jobs."""

import re
import shlex
import subprocess
import sys
import tempfile
import tomllib
from importlib.metadata import version
from pathlib import Path

ROOT = Path(__file__).parent.parent


def minimums():
    required = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    return dict(requirement.partition(";")[0].split(">=") for requirement in required)


def constraints():
    print("\n".join(f"{name}=={least}" for name, least in minimums().items()))


def jobs():
    for name, least in minimums().items():
        assert re.fullmatch(rf"{re.escape(least)}(\.0)*", version(name)), f"{name} is {version(name)}, not {least}"
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    commands = [
        ["-m", *shlex.split(line, comments=True)]
        for line in re.findall(r"(?m)^backsolve (?:example|invert) .*", readme)
    ]
    programs = [["-c", text] for text in re.findall(r"(?s)```python\n(.*?)```", readme)]
    assert any("invert" in command for command in commands) and programs, "the README's jobs were not found"
    with tempfile.TemporaryDirectory() as folder:
        for arguments in commands:
            subprocess.run([sys.executable, *arguments], cwd=folder, check=True)
        for flag, text in programs:
            subprocess.run([sys.executable, flag, f"{text}\nassert result.success"], cwd=folder, check=True)
    print(f"{len(commands) + len(programs)} passed, 0 failed")


if __name__ == "__main__":
    {"constraints": constraints, "jobs": jobs}[sys.argv[1]]()
