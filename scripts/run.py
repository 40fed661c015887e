"""Set up .venv if need be, then run a command in it. Needs only Python 3.11 or later.

python3 scripts/run.py jfrail fit kidney
python3 scripts/run.py pytest -n 2
"""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
ENVIRONMENT = ROOT / ".venv"
PROGRAMS = ENVIRONMENT / ("Scripts" if os.name == "nt" else "bin")


def set_up(extra: str) -> None:
    """Install the package with an extra, unless that was done for this pyproject.toml."""
    wanted = hashlib.sha256((ROOT / "pyproject.toml").read_bytes()).hexdigest()
    stamps = [ENVIRONMENT / f"installed-{name}" for name in (extra, "dev")]
    if any(stamp.exists() and stamp.read_text() == wanted for stamp in stamps):
        return
    print(f"Setting up {ENVIRONMENT}; this happens once.", file=sys.stderr)
    if not (ENVIRONMENT / "pyvenv.cfg").exists():
        venv.create(ENVIRONMENT, with_pip=True)
    install = [str(PROGRAMS / "python"), "-m", "pip", "install", "--quiet", "-e", f".[{extra}]"]
    if subprocess.run(install, cwd=ROOT, stdout=sys.stderr).returncode:
        sys.exit("The installation failed; see pip's message above.")
    stamps[0].write_text(wanted)


def main() -> int:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("jfrail needs Python 3.11 or later.")
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    program, *arguments = sys.argv[1:]
    set_up("all" if program == "jfrail" else "dev")
    command = [str(PROGRAMS / program), *arguments]
    if os.name == "nt":
        return subprocess.run(command).returncode
    try:
        os.execv(command[0], command)
    except FileNotFoundError:
        sys.exit(f"There is no program {program!r} in {PROGRAMS}.")


if __name__ == "__main__":
    sys.exit(main())
