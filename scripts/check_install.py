"""Build the wheel, install it outside the checkout, and fit the kidney data from there."""

import os
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
FIT = ["fit", "kidney", "--formula", "Surv(time, status) ~ age + female + cluster(id)"]


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        build = [sys.executable, "-m", "build", "--wheel", "--outdir", name, str(ROOT)]
        subprocess.run(build, check=True, stdout=subprocess.DEVNULL)
        # A new environment without extras, so that a dependency we forgot to declare shows.
        venv.create(folder / "environment", with_pip=True)
        programs = folder / "environment" / ("Scripts" if os.name == "nt" else "bin")
        wheel = next(folder.glob("*.whl"))
        install = [programs / "python", "-m", "pip", "install", "--quiet", "--no-compile", wheel]
        subprocess.run(install, check=True)
        for arguments in ([*FIT, "--out", "kidney.nc"], ["summary", "kidney.nc"]):
            printed = subprocess.check_output(
                [programs / "jfrail", *arguments], cwd=name, text=True
            )
            if "76 rows, 38 clusters, 58 events" not in printed or "coef[female]" not in printed:
                sys.exit(f"The installed wheel printed:\n{printed}")
    print("The installed wheel fits the kidney data.")


if __name__ == "__main__":
    main()
