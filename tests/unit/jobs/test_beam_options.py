import socket
import sys
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest
from apache_beam.options.pipeline_options import FlinkRunnerOptions, GoogleCloudOptions, TypeOptions

from allocator.errors import AllocatorError, InputError
from pipelines.jobs.beam_options import beam_options, given_flags, runs_locally, runs_on_prism, with_defaults


@pytest.mark.parametrize("runner", [[], ["--runner=PrismRunner"], ["--runner=DataflowRunner"]])
@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--no-bond"], 'unknown argument "--no-bond".* Did you mean "--no-bound"'),
        (["--direct_num_worker", "2"], 'Did you mean "--direct_num_workers"'),
        (["--direct-num-workers=1"], 'Did you mean "--direct_num_workers"'),
        (["--direct_num_workers=two"], "^argument --direct_num_workers: invalid int value: 'two'.$"),
        (["--job_name=a", "second.jsonl"], 'unknown argument "second.jsonl"'),
        (["--streaming", "second.jsonl"], "--streaming: ignored explicit argument 'second.jsonl'"),
        (["-x"], 'unknown argument "-x"'),
    ],
)
def test_a_mistyped_flag_is_named(capsys, runner, flags, words):
    with pytest.raises(InputError, match=words):
        beam_options([*runner, *flags], ["--no-bound"])
    assert capsys.readouterr().err == ""


def test_flags_at_their_default_or_under_another_name_are_known():
    options = beam_options(["--direct_num_workers", "1", "--no_pipeline_type_check", "--experiment=a"])
    assert given_flags(options) == {"pipeline_type_check": "False", "experiments": "['a']"}


@pytest.mark.parametrize(
    ("flags", "python", "prism"),
    [
        ([], True, False),
        (["--runner=direct"], True, False),
        (["--runner", "apache_beam.runners.portability.fn_api_runner.FnApiRunner"], True, False),
        (["--runner=Prism"], False, True),
        (["--runner=FlinkRunner"], False, False),
    ],
)
def test_a_runner_is_recognised_in_each_spelling(flags, python, prism):
    options = beam_options(flags)
    assert (runs_locally(options), runs_on_prism(options)) == (python, prism)


@pytest.mark.parametrize("name", ["FlnkRunner", "no.such.Runner"])
def test_an_unknown_runner_is_named(name):
    with pytest.raises(InputError, match=f'no runner "{name}"'):
        beam_options([f"--runner={name}"])


def test_dataflow_without_its_libraries_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "google.cloud.dataflow", None)
    with pytest.raises(AllocatorError, match=r"\[gcp\]"):
        beam_options(["--runner=DataflowRunner"])


def test_flags_that_only_a_job_server_knows_are_passed_on():
    server = grpc.server(ThreadPoolExecutor(1))
    flags = ["--runner=PortableRunner", f"--job_endpoint=127.0.0.1:{server.add_insecure_port('127.0.0.1:0')}"]
    server.start()
    try:
        assert given_flags(beam_options([*flags, "--savepoint_path", "/kept"]))["savepoint_path"] == "/kept"
        own = ["--no-bound", "--policy", "--warm-start", "--state"]
        beam_options([*flags, "--state_backend=rocksdb", "--checkpointing_mode=EXACTLY_ONCE"], own)
        typos = {"--no-bond": own[0], "--polcy": own[1], "--warm_start": own[2], "--savepoint_pth": "--savepoint_path"}
        for typo, meant in typos.items():
            with pytest.raises(InputError, match=f'Did you mean "{meant}"'):
                beam_options([*flags, typo], own)
    finally:
        server.stop(None)


def test_a_job_server_must_be_named_and_answer():
    with pytest.raises(InputError, match="needs --job_endpoint"):
        beam_options(["--runner=PortableRunner"])
    with socket.socket() as not_listening:
        not_listening.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{not_listening.getsockname()[1]}"
        with pytest.raises(AllocatorError, match=f"does not answer at {address}"):
            beam_options(["--runner=PortableRunner", f"--job_endpoint={address}"])


def test_defaults_fill_in_only_what_was_not_given():
    given = ["--runner=FlinkRunner", "--job_name=mine", "--checkpointing_interval", "5", "--no_pipeline_type_check"]
    defaults = {"job_name": "ours", "checkpointing_interval": 1000, "max_parallelism": 1024, "a_switch": True}
    options = with_defaults(beam_options(given), defaults)
    assert options.view_as(GoogleCloudOptions).job_name == "mine"
    assert options.view_as(FlinkRunnerOptions).max_parallelism == 1024
    assert options.view_as(TypeOptions).pipeline_type_check is False

    def add_job_server_flags(parser):
        parser.add_argument("--checkpointing_interval", type=int)
        parser.add_argument("--a_switch", action="store_true")

    submitted = options.get_all_options(add_extra_args_fn=add_job_server_flags)
    assert (submitted["checkpointing_interval"], submitted["a_switch"]) == (5, True)
