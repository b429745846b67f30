"""The ``jaxtt`` command."""

import argparse
import os
import sys
from collections.abc import Sequence
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax

import fem

from ..estimators import certify_rms
from ..loop import Settings, solve
from ..problems import AffineField, LognormalField, Problem, fourier_modes
from ..results import Result, Step
from .serving import serve

_FIELDS = {"affine": AffineField, "lognormal": LognormalField}
_DOMAINS = {"lshape": fem.Mesh.lshape, "square": fem.Mesh.unit_square}
_DEFAULT_TOL = 1e-3
_HEADING = (
    "step   nodes modes degree rank samples       eta       det       sto       alg  seconds  next"
)
MISSED, BAD_INPUT, INTERRUPTED = 1, 2, 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    options = _parser().parse_args(arguments)
    try:
        return options.run(options)
    except (ValueError, OSError) as error:
        print(f"jaxtt: error: {error}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        print("jaxtt: interrupted.", file=sys.stderr)
        return INTERRUPTED


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="jaxtt", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=version("jaxtt"))
    commands = parser.add_subparsers(dest="command", required=True)
    _add_solve(commands)
    _add_serve(commands)
    return parser


def _add_serve(commands: Any) -> None:
    command = commands.add_parser(
        "serve",
        help="serve a saved function or result by UM-Bridge",
        description="Answer Evaluate, Gradient and ApplyJacobian until Ctrl-C. The outputs of a "
        "result are its nodal values.",
        allow_abbrev=False,
    )
    command.set_defaults(run=_serve)
    add = command.add_argument
    add("file", type=Path, help="from the save method of a function or a result")
    add("--port", type=int, default=4242, help="0 takes a free one (default: %(default)s)")
    add("--host", default="127.0.0.1", help="the address to listen on (default: %(default)s)")
    add("--name", default="forward", help="of the model (default: %(default)s)")


def _serve(options: argparse.Namespace) -> int:
    serve(options.file, options.name, options.host, options.port)
    return 0


def _add_solve(commands: Any) -> None:
    command = commands.add_parser(
        "solve",
        help="solve a random diffusion problem to a tolerance",
        description="Solve -div(a grad u) = 1 with u = 0 on the boundary, for a random coefficient "
        "a made of Fourier modes.",
        epilog="Exit status: 0 if the tolerance holds, 1 if it was missed, 2 for bad input, "
        "130 after Ctrl-C.",
        allow_abbrev=False,
    )
    command.set_defaults(run=_solve)
    add = command.add_argument
    add("--field", choices=_FIELDS, default="affine", help="(default: %(default)s)")
    add("--decay", type=float, default=2.0, help="of the modes' amplitudes (default: 2)")
    add("--modes", type=int, default=20, help="number of parameters (default: %(default)s)")
    domain = command.add_mutually_exclusive_group().add_argument
    domain("--domain", choices=_DOMAINS, help="(default: lshape)")
    domain("--mesh", type=Path, help="a mesh file, in place of a domain")
    add("--degree", type=int, choices=(1, 2, 3), help="of the elements (default: 3, or 2 in 3D)")
    add("--tol", "--tolerance", type=float, help=f"bound on the estimate (default: {_DEFAULT_TOL})")
    add("--rtol", type=float, help="bound on the estimate, relative to the flux")
    add("--certify", action="store_true", help="bound the certified energy error instead")
    add("--seed", type=int, default=0, help="(default: %(default)s)")
    add("--paper", action="store_true", help="use the paper's algorithm as printed")
    add("--max-steps", type=int, help="end after this many steps")
    add("--output", "-o", type=Path, default=Path("output"), help="folder (default: %(default)s)")
    add("--checkpoint", type=Path, help="save each step to this file, and resume from it")
    add("--no-cache", action="store_true", help="do not keep compiled kernels on the disk")


def _solve(options: argparse.Namespace) -> int:
    field = _FIELDS[options.field](fourier_modes(options.decay, options.modes))
    mesh = fem.Mesh.load(options.mesh) if options.mesh else _DOMAINS[options.domain or "lshape"]()
    problem = Problem(mesh, field)
    limits = {} if options.max_steps is None else {"max_steps": options.max_steps}
    settings = (Settings.paper if options.paper else Settings)(**limits)
    options.output.mkdir(parents=True, exist_ok=True)
    if not os.access(options.output, os.W_OK):
        raise PermissionError(f"Cannot write to {options.output}. Choose another --output.")
    if not options.no_cache:
        use_disk_cache()

    print(_HEADING)
    try:
        result = solve(
            problem,
            _DEFAULT_TOL if options.tol is None and options.rtol is None else options.tol,
            rtol=options.rtol,
            degree=options.degree,
            seed=options.seed,
            settings=settings,
            certify=options.certify,
            checkpoint=options.checkpoint,
            callback=_print_step,
        )
        if result.certificate is None:
            result = _with_certificate(problem, result, options.seed)
    except KeyboardInterrupt as interrupt:
        if unfinished := getattr(interrupt, "result", None):
            _write(unfinished, options.output)
        raise
    _write(result, options.output)
    return 0 if result.converged else MISSED


def _with_certificate(problem: Problem, result: Result, seed: int) -> Result:
    try:
        return replace(result, certificate=certify_rms(problem, result.surrogate, seed=seed))
    except KeyboardInterrupt as interrupt:
        interrupt.result = result  # type: ignore[attr-defined]
        raise


def use_disk_cache() -> None:
    """Keep compiled kernels in the user's cache folder, or where JAX is already told to."""
    if not jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        folder = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache").expanduser() / "jaxtt"
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError:
            return  # A read-only home only costs the time to compile.
        jax.config.update("jax_compilation_cache_dir", str(folder))
    # JAX skips kernels that compile in under a second, and that is all of ours.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _print_step(step: Step) -> None:
    active = sum(degree > 0 for degree in step.degrees)
    print(
        f"{step.number:4} {step.nodes:7} {active:5} {max(step.degrees, default=0):6} "
        f"{max(step.ranks, default=1):4} {step.samples:7} {step.total:9.2e} {step.det:9.2e} "
        f"{step.sto:9.2e} {step.alg:9.2e} {sum(step.seconds.values()):8.2f}  "
        + ", ".join(step.decision),
        flush=True,
    )


def _write(result: Result, folder: Path) -> None:
    result.save(folder / "result.jaxtt")
    result.report(folder)
    integral = result.surrogate.integral()
    # Not every terminal can show Greek letters.
    print(result.reason.replace("η", "eta"), file=sys.stdout if result.converged else sys.stderr)
    if result.certificate:
        print(
            f"Root mean square error: eta {float(result.estimate.total):.3g}, certified bound in "
            f"the energy norm {result.certificate}."
        )
    print(
        f"Integral of u: mean {float(integral.mean()):.8g}, standard deviation "
        f"{float(integral.variance()) ** 0.5:.4g}, from {result.num_solves} solves in all."
    )
    print(f"Wrote result.jaxtt, history.csv, solution.vtu and summary.png to {folder}")
