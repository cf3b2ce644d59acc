"""Beam's own flags, as the command passes them on."""

from collections.abc import Sequence
from itertools import zip_longest

import grpc
from apache_beam.io.filesystems import FileSystems
from apache_beam.options import pipeline_options
from apache_beam.options.pipeline_options import PipelineOptions, PortableOptions, StandardOptions
from apache_beam.portability.api import beam_job_api_pb2, beam_job_api_pb2_grpc
from apache_beam.runners.runner import create_runner

from allocator.errors import AllocatorError, InputError, shown, suggestion

_LOCAL_RUNNERS = {"directrunner", "fnapirunner"}


class _Parser(pipeline_options._BeamArgumentParser):
    def error(self, message: str) -> None:
        raise InputError(f"{message}.")


def beam_options(flags: Sequence[str], own_flags: Sequence[str] = ()) -> PipelineOptions:
    """Beam ignores a flag that it does not know, which would hide a typing mistake."""
    parser = _Parser(allow_abbrev=False)
    for group in {str(group): group for group in PipelineOptions.__subclasses__()}.values():
        group._add_argparse_args(parser)
    unknown = parser.parse_known_args(flags)[1]
    options = PipelineOptions(list(flags))
    if not runs_locally(options):
        _check_runner(options)
    if _runner(options) == "portablerunner":
        for name, is_switch in _job_server_flags(options.view_as(PortableOptions)).items():
            if name not in parser._option_string_actions:
                parser.add_argument(name, action="store_true" if is_switch else "store")
        unknown = parser.parse_known_args(flags)[1]
    elif _runner(options) == "flinkrunner":
        unknown = []  # only its job server knows, and that is not yet started
    for argument in unknown:
        flag = argument.partition("=")[0]
        hint = suggestion(flag, [*own_flags, *parser._option_string_actions]) or " See --help."
        raise InputError(f"unknown argument {shown(flag)}, which Beam does not know either.{hint}")
    FileSystems.set_options(options)
    return options


def runs_locally(options: PipelineOptions) -> bool:
    """Left to choose, Beam's DirectRunner would try to download Prism. Rounds take its place."""
    return _runner(options) in _LOCAL_RUNNERS


def runs_on_dataflow(options: PipelineOptions) -> bool:
    return "dataflow" in _runner(options)


def given_flags(options: PipelineOptions) -> dict[str, str]:
    """Each flag's value as it was typed, for those that only a job server understands."""
    given = {}
    for argument, following in zip_longest(options._flags, options._flags[1:], fillvalue=""):
        if argument.startswith("--"):
            name, joined, value = argument.removeprefix("--").partition("=")
            given[name] = value if joined or following.startswith("--") else following
    return given


def _runner(options: PipelineOptions) -> str:
    name = (options.view_as(StandardOptions).runner or "direct").lower().rpartition(".")[2]
    return name if name.endswith("runner") else f"{name}runner"


def _check_runner(options: PipelineOptions) -> None:
    try:
        create_runner(name := options.view_as(StandardOptions).runner)
    except (ValueError, ImportError):
        hint = suggestion(name, StandardOptions.KNOWN_RUNNER_NAMES) or " See Beam's list of runners."
        raise InputError(f"--runner: Beam has no runner {shown(name)} here.{hint}") from None
    if runs_on_dataflow(options):
        try:
            from apache_beam.runners.dataflow.internal import apiclient  # noqa: F401
        except ImportError:
            raise AllocatorError("Dataflow needs Google's libraries. Install them: pip install '.[gcp]'") from None


def _job_server_flags(options: PortableOptions) -> dict[str, bool]:
    """The runner's own flags, and whether each is a switch."""
    if options.job_endpoint in (None, "embed"):
        if options.job_endpoint:
            return {}
        raise InputError("--runner=PortableRunner needs --job_endpoint, the address of Beam's job server.")
    try:
        with grpc.insecure_channel(options.job_endpoint) as channel:
            described = beam_job_api_pb2_grpc.JobServiceStub(channel).DescribePipelineOptions(
                beam_job_api_pb2.DescribePipelineOptionsRequest(), timeout=options.job_server_timeout
            )
    except grpc.RpcError:
        raise AllocatorError(
            f"Beam's job server does not answer at {options.job_endpoint}. Check --job_endpoint, and that it runs."
        ) from None
    return {f"--{each.name}": each.type == beam_job_api_pb2.PipelineOptionType.BOOLEAN for each in described.options}
