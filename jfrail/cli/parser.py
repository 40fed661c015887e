"""The commands and their arguments."""

import argparse
from collections.abc import Mapping, Sequence
from typing import Any, NoReturn

from jfrail import __version__
from jfrail.cli import options
from jfrail.cli.options import OptionGroup
from jfrail.cli.values import flag
from jfrail.core.errors import JfrailError, suggestion

_DATA = "a file, or the name of a bundled data set"
_FIT = {"metavar": "FIT", "help": "a file from jfrail fit --out"}
_SHOW = {
    "choices": options.TABLES,
    "metavar": "NAME",
    "help": f"print this table: {', '.join(options.TABLES)}",
}


class _CommandParser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        stop = "" if message.endswith("?") else "."
        raise JfrailError(f"{message}{stop} See {self.prog} --help.")


def read_arguments(argv: Sequence[str]) -> argparse.Namespace:
    parser, commands = _parsers()
    if argv and argv[0] in commands:
        # Only so may an optional file come after the options.
        arguments, unknown = commands[argv[0]].parse_known_intermixed_args(argv[1:])
        if unknown:
            name = next((word[2:].partition("=")[0] for word in unknown if word[:2] == "--"), "")
            known = vars(arguments).keys() - {"module", "command", "data", "fit", "study", "name"}
            advice = suggestion(name, known, flag).removesuffix(".")
            problem = f"unrecognized arguments: {' '.join(unknown)}"
            commands[argv[0]].error(f"{problem}. {advice}" if advice else problem)
        return arguments
    return parser.parse_args(argv)


def _parsers() -> tuple[_CommandParser, Mapping[str, _CommandParser]]:
    parser = _CommandParser(
        prog="jfrail", description="Bayesian shared-frailty survival models.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"jfrail {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def add(path: str, purpose: str, positionals: dict[str, Any], **groups: OptionGroup) -> None:
        """`path` is the module and the function that run the command."""
        module, name = path.split(".")
        command = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        command.set_defaults(module=module, command=name)
        for positional, settings in positionals.items():
            command.add_argument(positional, **settings)
        for title, members in groups.items():
            group = command.add_argument_group(title.replace("_", " "))
            for option, settings in members.items():
                group.add_argument(flag(option), **settings)

    add(
        "fitting.fit",
        "Fit one model and print its summary.",
        {"data": {"metavar": "DATA", "help": _DATA}},
        model=options.MODEL,
        estimation=options.SAMPLING | options.ESTIMATE,
        output=options.CSV | options.output("FIT.nc", "store the fit, with its data"),
        reading_the_file=options.FILE,
    )
    add(
        "questions.summary",
        "Print a stored fit, or one of its tables.",
        {"fit": _FIT},
        output={"show": _SHOW} | options.TABLE,
        for_the_tables_that_take_them=options.TABLE_QUESTION,
        reading_the_new_data=options.FILE,
    )
    rows = (
        "rows to predict for. Without it, --set makes one row; with --average or no --set, the "
        "fitted rows are used"
    )
    add(
        "predictions.predict",
        "Predict from a stored fit, or contrast two predictions.",
        {"fit": _FIT, "newdata": {"metavar": "NEWDATA", "nargs": "?", "help": rows}},
        prediction=options.PREDICTION,
        contrast=options.CONTRAST,
        output=options.TABLE,
        reading_the_new_data=options.FILE,
    )
    add(
        "grid.compare",
        "Rank stored fits, or fit and rank a grid: --frailty, --baseline and --link take lists.",
        {"data": {"metavar": "DATA", "nargs": "+", "help": f"{_DATA}; or stored fits"}},
        model=options.MODEL,
        estimation=options.SAMPLING | options.REFIT | options.UNIT,
        output=options.TABLE,
        reading_the_file=options.FILE,
    )
    add(
        "questions.report",
        "Write a stored fit's report as one HTML page.",
        {"fit": _FIT},
        output=options.output("FILE.html", "by default FIT, with the ending .html"),
        estimation=options.REFIT,
    )
    add(
        "questions.plot",
        "Draw one picture of a stored fit.",
        {"fit": _FIT, "name": {"metavar": "NAME", "help": "such as forest, survival or trace"}},
        output=options.output("FILE.png", "or .svg, .pdf", required=True),
        for_the_pictures_that_take_them=options.PICTURE_QUESTION,
        reading_the_new_data=options.FILE,
    )
    source = f"a stored fit, a STUDY.toml, {_DATA}; none for a design"
    add(
        "simulation.simulate",
        "Print a simulated table as CSV, from a fit, data, a design or a study's scenario.",
        {"data": {"metavar": "SOURCE", "nargs": "?", "help": source}},
        parameters=options.TRUTH,
        follow_up=options.FOLLOW_UP,
        model=options.MODEL,
        from_a_design=options.DESIGN,
        from_a_study=options.SCENARIO,
        output=options.FRAILTIES | options.output("FILE.csv", "write the table here"),
        reading_the_file=options.FILE,
    )
    add(
        "studies.sweep",
        "Run a simulation study.",
        {"study": {"metavar": "STUDY.toml", "help": "its scenarios and models"}},
        running=options.SWEEP,
        choosing_among_the_results=options.SWEEP_SELECTION,
        measures=options.SWEEP_MEASURES,
        output=options.SWEEP_OUTPUT,
    )
    add(
        "hardware.benchmark",
        "Time this machine's accelerator against its CPU.",
        {},
        size=options.BENCHMARK,
    )
    add(
        "sources.datasets",
        "List the bundled data sets, or print one.",
        {"name": {"metavar": "NAME", "nargs": "?", "help": "the data set to print"}},
        output=options.TABLE,
    )
    return parser, commands.choices
