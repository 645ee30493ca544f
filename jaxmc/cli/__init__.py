"""The `jaxmc` command."""

import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress

import click
from jax.errors import JaxRuntimeError

from jaxmc import __version__
from jaxmc.cli.answers import evaluate, predict, recommend, similar
from jaxmc.cli.completing import complete
from jaxmc.cli.experiment import experiment
from jaxmc.cli.fitting import extend, fit, sample
from jaxmc.cli.messages import describe_error, show_warning

_EXPECTED = (
    ValueError,
    TypeError,
    OSError,
    FloatingPointError,
    OverflowError,
    MemoryError,
    ImportError,
    JaxRuntimeError,
)


@click.group(
    commands=[complete, fit, sample, predict, recommend, similar, evaluate, extend, experiment],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="jaxmc")
def program() -> None:
    """Fill the gaps in a table, with the help of side information about its rows."""


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. JAXMC_DEBUG=1 shows tracebacks."""
    with warnings.catch_warnings():
        warnings.showwarning = show_warning
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
        try:
            return _run(list(sys.argv[1:] if arguments is None else arguments))
        except click.exceptions.Exit as done:
            return done.exit_code
        except click.ClickException as error:
            error.show()
            return error.exit_code
        except KeyboardInterrupt:
            return _fail("Interrupted.", 130)
        except BrokenPipeError:
            with suppress(OSError, ValueError):  # Python flushes stdout once more as it exits.
                os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return _fail("Error: the output was closed before the end of the result.", 141)
        except _EXPECTED as error:
            if os.environ.get("JAXMC_DEBUG"):
                raise
            return _fail(f"Error: {describe_error(error)}", 1)


def _run(arguments: list[str]) -> int:
    with program.make_context("jaxmc", arguments) as context:
        program.invoke(context)
    return 0


def _fail(message: str, status: int) -> int:
    with suppress(OSError):
        click.echo(message, err=True)
    return status
