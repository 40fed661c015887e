import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import jfrail as jf
from jfrail.core.compiling import compilations

PYTHON = [sys.executable, "-m", "jfrail"]

MISTAKES = {
    "": "COMMAND",
    "fit": "DATA",
    "fit kidney --chain 2": "unrecognized arguments",
    "fit kidney --draws many": "invalid int",
    "fit kidny": "Did you mean 'kidney'",
    "fit absent.csv --formula F": "There is no file",
    "fit data.csv": "--formula is needed",
    "fit data.csv --formula 'Surv(time, status) ~ agee'": "agee",
    "fit kidney --formula \"Surv(time, status) ~ open('made', 'w')\"": "open",
    "fit kidney --frailty gama": "Did you mean 'gamma'",
    "fit kidney --frailty dynamic": "needs its knots",
    "fit kidney --frailty 'gamma(variance=1)'": "give a prior",
    "fit kidney --baseline 'piecewise(knot=3)'": "It has: knots",
    "fit kidney --baseline \"piecewise(open('made', 'w'))\"": "Cannot read the baseline",
    "fit kidney --baseline \"open('made', 'w')\"": "Unknown baseline 'open'",
    "fit kidney --baseline 'changepoint(grid=[[1], 2])'": "grid must be",
    "fit kidney --prior \"coef=open('made', 'w')\"": "Cannot read the prior",
    "fit kidney --prior coef": "NAME=VALUE",
    "fit kidney --prior coef=1 --prior coef=2": "given twice",
    "fit kidney --box-cox 2": "from 0",
    "fit kidney --box-cox 1 --link log": "Keep one",
    "fit kidney --terminal death": "--terminal needs a formula for each outcome",
    "fit kidney --formula 'a=Surv(time, status) ~ 1'": "Only 'a' has a formula",
    "fit kidney --formula a=F --formula 'Surv(time, status==1) ~ 1'": "has no name",
    "fit kidney --formula a=F --formula b=G --transition a=well": "needs two states",
    "fit kidney --formula 1=F --formula 3=G --outcome-column sex": "holds 1, 2, and the formulas",
    "fit kidney --formula a=F --formula b=G --outcome-data c=data.csv": "names no outcome 'c'",
    "fit kidney --baseline death=gompertz": "does not apply to a model of one",
    "fit bladder1 --baseline deth=gompertz": "Did you mean 'death'",
    "compare bladder1 --baseline death=gompertz": "does not apply to a grid",
    "fit kidney --chains 0": "chains must be",
    "fit kidney --mle --no-progress": "--progress does not apply with --mle",
    "fit kidney --mle --out new.nc": "--out does not apply with --mle",
    "fit kidney --out fit.nc": "--overwrite",
    "fit kidney --out absent/fit.nc": "Cannot write in the folder",
    "summary data.csv": "is not a stored fit",
    "summary fit.nc --show frailty": "invalid choice",
    "summary fit.nc --by sex": "--by does not apply without --show",
    "summary fit.nc --show loo --times 3": "--times does not apply to loo",
    "summary fit.nc --show predictive-loss": "needs --horizon",
    "summary fit.nc --show change-points": "no change points",
    "predict fit.nc --times soon": "not a list of numbers",
    "predict fit.nc --times 3 --set agee=1": "Did you mean 'age'",
    "predict fit.nc --times 3 --set age=old": "is not a number",
    "predict fit.nc --times 3 --set age=40": "female",
    "predict fit.nc --times 3 --scale ratio": "without --versus",
    "compare fit.nc absent.nc": "There is no file",
    "compare fit.nc dynamic.nc --frailty gamma": "does not apply to stored fits",
    "compare kidney --frailty none --prior frailty.variance=1": "No model in the grid",
    "compare kidney --chains 0": "No model could be fitted. chains must be",
    "plot fit.nc forest --out forest.txt": "must end in",
    "plot fit.nc count --out count.png": "no picture 'count'. Did you mean 'counts'",
    "plot fit.nc forest --by sex --out forest.png": "--by does not apply to forest",
    "report fit.nc --refit --out data.csv": "--overwrite",
    "simulate kidney": "params lacks",
    "simulate kidney --param 'coef[age]=1'": "coef[female]",
    "simulate kidney --param 'coef=Normal(0, 1)'": "needs a number",
    "simulate fit.nc --draw 200": "from 0 to 199",
    "simulate dynamic.nc": "no posterior mean",
    "sweep data.csv": "not a study",
    "datasets kidny": "Did you mean",
}


@pytest.mark.parametrize("line", MISTAKES)
def test_a_mistake_is_one_message_before_any_work(shell, line):
    # Opening a fit of format 1 checks its priors, which compiles once.
    for name in {"fit.nc", "dynamic.nc"}.intersection(line.split()):
        jf.load(name)
    Path("data.csv").write_text("time,status,age\n1,1,50\n2,0,60\n3,1,40\n")
    files, compiled = sorted(os.listdir()), compilations()
    assert shell.run(line) == 2
    (message,) = (text for text in shell.err.splitlines() if not text.startswith("Warning: "))
    assert message.startswith("jfrail: error: ") and MISTAKES[line] in message
    assert (shell.out, sorted(os.listdir()), compilations()) == ("", files, compiled)


@pytest.mark.parametrize(
    ("error", "status", "said"),
    [
        (MemoryError(), 2, "jfrail: error: Out of memory. Use fewer rows, draws or times.\n"),
        (PermissionError(13, "Denied", "a.csv"), 2, "jfrail: error: a.csv: Denied.\n"),
        (KeyboardInterrupt(), 130, ""),
    ],
)
def test_troubles_of_the_machine(shell, monkeypatch, error, status, said):
    def fail(name):
        raise error

    monkeypatch.setattr("jfrail.data.bundled.load", fail)
    assert (shell.run("fit kidney"), shell.err) == (status, said)


def test_help_and_early_errors_do_not_import_jax():
    script = """
import sys
from jfrail.cli import main
assert [main(line) for line in (["--help"], ["predict", "--help"], ["fit"])] == [0, 0, 2]
assert "pandas" not in sys.modules
assert [main(line) for line in (["fit", "absent.csv"], ["datasets"])] == [2, 0]
assert "jax" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)


def test_a_closed_pipe_is_quiet():
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run([*PYTHON, "datasets", "cgd"], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")


def test_accents_under_an_ascii_locale(shell):
    plain = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    line = ["predict", "dynamic.nc", "--times", "9", "--set", "arm=thiotépa", "--set", "número=2"]
    done = subprocess.run([*PYTHON, *line], capture_output=True, env=os.environ | plain)
    assert done.returncode == 2
    assert "hazard[thiotépa, t=3]" in done.stderr.decode()
    assert "uses no column 'número'" in done.stderr.decode()


@pytest.mark.skipif(os.name != "posix", reason="It sends a POSIX signal.")
def test_ctrl_c_ends_a_call_that_does_not_return_to_python():
    # Like the compiler, this hash runs for hours in C without looking at signals.
    script = """
import hashlib, signal, sys
from jfrail.cli import main, sources

def compile_for_ever(arguments):
    print("busy", flush=True)
    hashlib.pbkdf2_hmac("sha512", b"", b"", 2**31 - 1, 1024)

signal.signal(signal.SIGINT, signal.default_int_handler)
sources.datasets, sys.argv = compile_for_ever, ["jfrail", "datasets"]
sys.exit(main())
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as process:
        try:
            assert process.stdout.readline() == b"busy\n"
            with pytest.raises(subprocess.TimeoutExpired):
                process.wait(0.3)
            process.send_signal(signal.SIGINT)
            assert (process.wait(60), process.stderr.read()) == (130, b"")
        finally:
            process.kill()
