"""The checkout, and programs run on the host."""

import os
import subprocess
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]


class Failure(Exception):
    """A test that did not pass, or something that it needs and lacks."""


def run(*command: object, stdin: str = "") -> str:
    """Returns the output of a command that must succeed."""
    words = [str(word) for word in command]
    environment = os.environ | {"PATH": os.environ["PATH"] + ":/usr/sbin:/sbin"}
    done = subprocess.run(
        words, input=stdin, capture_output=True, text=True, env=environment, check=False
    )
    if done.returncode:
        raise Failure(f"{' '.join(words)} exited {done.returncode}:\n{done.stdout}{done.stderr}")
    return done.stdout


def device_program(arch: str, name: str) -> Path:
    path = ROOT / "dist" / arch / name
    if not path.exists():
        raise Failure(f"{path} is missing; run `make dist ARCH={arch}`")
    return path


def cache_folder() -> Path:
    return Path(run("bash", "-c", '. "$0" && echo "$CACHE"', ROOT / "cross/common.sh").rstrip("\n"))


def ota_program() -> Path:
    target = ROOT / os.environ.get("CARGO_TARGET_DIR", "target")
    return Path(os.environ.get("OTA", target / "debug/ota")).absolute()


def ota(*arguments: object) -> str:
    return run(ota_program(), *arguments)
