"""The commands. Each calls a public function, prints its result, and returns an exit code."""

from typing import Annotated

import typer

import ocp
from ocp.cli import data_commands, model_commands, solve_commands, study_commands

app = typer.Typer(
    add_completion=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(ocp.__version__)
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    """Verified optimal control for epidemic models. Try: ocp compare diphtheria"""


app.command("list")(model_commands.list_problems)
for command in (
    model_commands.show,
    solve_commands.solve,
    solve_commands.compare,
    solve_commands.simulate,
    solve_commands.sensitivity,
    model_commands.derive,
    model_commands.analyze,
    model_commands.audit,
    data_commands.fit,
    data_commands.robust,
    study_commands.strategies,
    study_commands.scan,
    study_commands.tradeoff,
    study_commands.report,
    study_commands.benchmark,
):
    app.command()(command)
app.command("import")(data_commands.import_sbml)
