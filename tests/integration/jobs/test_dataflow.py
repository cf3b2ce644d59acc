"""The Flex Template's main file, through the Dataflow runner's own translation. Nothing is submitted."""

import json
import runpy
import socket
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
from apache_beam.internal import pickler
from apache_beam.io.filesystems import FileSystems
from apache_beam.portability import common_urns
from apache_beam.portability.api import beam_runner_api_pb2 as model
from apache_beam.runners.dataflow.internal import apiclient
from google.cloud import secretmanager

from allocator.state.journal import Journal
from pipelines.jobs import launch
from tests.markets import market, write_pools

TEMPLATE = Path(__file__).parents[3] / "docker/dataflow"
IMAGE, SECRET = "registry.example/allocator:1", "projects/made-up/secrets/kafka/versions/1"
FROM_THE_LAUNCHER = [
    *("--runner=DataflowRunner", "--project=made-up", "--region=europe-west1", "--job_name=allocator"),
    *("--temp_location=gs://made-up/temp", "--staging_location=gs://made-up/staging"),
]
LARGEST_VALUE = 80_000_000  # Streaming Engine's limit


@pytest.fixture
def no_cloud(monkeypatch):
    """A dry run returns before Dataflow's client is made. Should that change, this fails before any contact."""

    def only_loopback(host, *rest, **named):
        assert host == "127.0.0.1", host
        return resolve(host, *rest, **named)

    resolve = socket.getaddrinfo
    monkeypatch.setattr(socket, "getaddrinfo", only_loopback)
    monkeypatch.setattr(apiclient, "DataflowApplicationClient", None)
    monkeypatch.setattr(FileSystems, "_pipeline_options", None)
    monkeypatch.setenv("NO_GCE_CHECK", "true")


@pytest.fixture
def translated(no_cloud, monkeypatch, tmp_path, broker, new_topic):
    """The job as Dataflow would get it, with the template's every parameter set. Secret Manager is a stand-in."""
    properties = (
        f"security.protocol=SASL_SSL\nsasl.mechanism=SCRAM-SHA-512\nssl.truststore.location={broker.folder}/ca.pem\n"
        f"sasl.username={broker.user}\nsasl.password={broker.password}\n"
    )

    def access(name):
        assert name == SECRET
        return SimpleNamespace(payload=SimpleNamespace(data=properties.encode()))

    monkeypatch.setattr(
        secretmanager, "SecretManagerServiceClient", lambda: SimpleNamespace(access_secret_version=access)
    )
    results, submit = [], launch.submit
    monkeypatch.setattr(launch, "submit", lambda *given: results.append(submit(*given)) or results[0])
    (tmp_path / "summary.json").write_text('{"format": 1, "pools": {"market": {"resources": {}}}}')
    parameters = {
        "pools": write_pools(tmp_path / "pools.toml", market(1, 1)[0]),
        "brokers": broker.scram_address,
        "input": (topic := new_topic(3)),
        "output": new_topic(),
        "sdk_container_image": IMAGE,
        "dead_letters": new_topic(),
        "kafka_config": SECRET,
        "group": f"of-{topic}",
        "from": "latest",
        "policy": "adaptive",
        "warm_start": tmp_path,
    }
    assert [each["name"] for each in json.loads((TEMPLATE / "metadata.json").read_text())["parameters"]] == [
        *parameters
    ]
    flags = [f"--{name}={value}" for name, value in parameters.items()]
    monkeypatch.setattr(sys, "argv", ["launch.py", *flags, *FROM_THE_LAUNCHER, "--no_auth", "--dry_run=true"])
    with pytest.raises(SystemExit) as ended:
        runpy.run_path(str(TEMPLATE / "launch.py"))
    assert ended.value.code == 0
    return results[0].job


def test_the_job_streams_on_the_image_with_only_what_runner_v2_supports_and_holds_no_secret(translated, broker):
    pipeline, options = translated.proto_pipeline, translated.options.get_all_options()
    assert translated.proto.type_.name == "JOB_TYPE_STREAMING"
    assert {"use_runner_v2", "enable_streaming_engine"} <= set(options["experiments"])
    (environment,) = pipeline.components.environments.values()
    assert model.DockerPayload.FromString(environment.payload).container_image == IMAGE

    requirements, primitives = common_urns.requirements, common_urns.primitives
    assert set(pipeline.requirements) == {
        requirements.REQUIRES_SPLITTABLE_DOFN.urn,
        requirements.REQUIRES_STATEFUL_PROCESSING.urn,
    }
    leaves = [each for each in pipeline.components.transforms.values() if not each.subtransforms]
    leaves = [each for each in leaves if {*each.inputs.values()} != {*each.outputs.values()}]  # Create has a no-op
    allowed = (
        primitives.IMPULSE,
        primitives.PAR_DO,
        primitives.GROUP_BY_KEY,
        primitives.FLATTEN,
        primitives.ASSIGN_WINDOWS,
    )
    assert {each.spec.urn for each in leaves} == {primitive.urn for primitive in allowed}
    pardos = [
        model.ParDoPayload.FromString(each.spec.payload) for each in leaves if each.spec.urn == primitives.PAR_DO.urn
    ]
    states = {spec.WhichOneof("spec") for pardo in pardos for spec in pardo.state_specs.values()}
    assert states == {"bag_spec", "read_modify_write_spec"}
    timers = {spec.time_domain for pardo in pardos for spec in pardo.timer_family_specs.values()}
    assert timers == {model.TimeDomain.PROCESSING_TIME}
    windows = pipeline.components.windowing_strategies.values()
    assert {each.merge_status for each in windows} == {model.MergeStatus.NON_MERGING}

    steps = [pickler.loads(pardo.do_fn.payload)[0] for pardo in pardos]
    travelling = repr([vars(step) for step in steps]) + repr(options)
    assert SECRET in travelling
    assert broker.password not in travelling


def test_a_state_larger_than_one_value_may_be_is_stored_in_several():
    state = {str(column): bytes([column]) * 8_000_000 for column in range(12)}  # a column of a million resources each
    _, entries = Journal().record(state)
    assert max(map(len, entries)) < LARGEST_VALUE / 4 < LARGEST_VALUE < sum(map(len, entries))
    assert Journal(entries).parts == state
