import json
import os
import re
import socket
from functools import partial

from tests.integration.embedded.conftest import one_client
from tests.markets import decided, market, read_lines, used_by, write_log

POOL, RECORDS = market(0)


def login(site, broker, password):
    (path := site.folder / "client.properties").write_text(
        "security.protocol=SASL_SSL\nsasl.mechanism=SCRAM-SHA-512\n"
        f"ssl.truststore.location={broker.folder / 'ca.pem'}\n"
        "sasl.jaas.config=org.apache.kafka.common.security.scram.ScramLoginModule required "
        f'username="{broker.user}" password="{password}";\n'
    )
    return ["--brokers", broker.scram_address, "--kafka-config", path]


def test_tls_and_scram_work_and_the_password_is_written_nowhere(site, broker):
    site.contracts(POOL)
    secured, log = login(site, broker, broker.password), write_log(site.folder / "log.jsonl", RECORDS)
    assert site.command("send", log, "--topic", site.input, *site.kafka_flags, *secured).wait() == 0
    stream = site.start(*secured, "--metrics-port", 0)
    assert site.assignments(600, stream) == decided(POOL, RECORDS)
    (site.folder / "metrics").write_text(stream.metrics_page())
    assert stream.stop() == 0
    files = [path for path in site.folder.rglob("*") if path.is_file()]
    assert {"metrics", "checkpoint", "1.log"} <= {path.name for path in files}
    assert [path.name for path in files if broker.password.encode() in path.read_bytes()] == ["client.properties"]


def test_a_wrong_password_is_one_line(site, broker):
    site.contracts(POOL)
    (line,) = site.run(*login(site, broker, "not-the-password"), status=1).splitlines()
    assert "refused the login" in line
    assert "not-the-password" not in line


def set_variables(variables):
    os.environ.update(variables)


def test_each_flag_has_a_variable_and_the_flag_wins(site, broker, kafka_client):
    site.contracts(POOL)
    site.send(RECORDS)
    values = {"POOLS": site.folder / "pools.toml", "BROKERS": broker.address, "INPUT": site.input, "OUTPUT": "unused"}
    values |= {"STATE": site.state, "MAX_REQUESTS": 5, "EXPLAIN": "true", "FROM": "earliest"}
    values["KAFKA_CLIENT"] = kafka_client
    prepare = partial(set_variables, {f"ALLOCATOR_{name}": str(value) for name, value in values.items()})
    assert site.command("stream", "--output", site.output, prepare=prepare).wait() == 0
    assert ["explain" in each for each in site.assignments(5)] == [True] * 5
    assert (site.state / "checkpoint").exists()
    wrong = site.start(prepare=partial(set_variables, {"ALLOCATOR_FROM": "middle"}))
    assert wrong.wait() == 2
    assert "ALLOCATOR_FROM" in wrong.said


def test_metrics_and_status_follow_a_running_stream_which_stops_cleanly(site):
    site.contracts(POOL)
    site.send([*RECORDS, b"{"])
    stream = site.start("--metrics-port", 0)
    answers = site.assignments(600, stream)
    used = used_by(RECORDS, answers)["channel_b"]
    stream.until(lambda: stream.metric("allocator_resource_used", resource="channel_b") == used)
    stream.until(lambda: stream.metric("allocator_dead_letters_total", reason="bad_json") == 1)
    assert stream.metric("allocator_requests_total", pool="market") == 600
    assert stream.metric("allocator_assigned_total") == sum(each["channel"] is not None for each in answers)
    assert stream.metric("allocator_resource_projected", resource="channel_b") == used
    assert (stream.metric("allocator_ready"), stream.metric("allocator_lag")) == (1, 0)
    assert stream.metric("allocator_estimate_seconds_count") > 0 < stream.metric("allocator_latency_seconds_sum")
    assert "http://127.0.0.1:" in stream.said

    running = site.command("status", site.state)
    assert running.wait() == 0
    assert "running or crashed" in running.said
    assert re.search(rf"channel_b +60 +{used} +240", running.said)
    assert stream.stop() == 0
    status = site.command("status", site.state, "--json")
    assert status.wait() == 0
    summary = json.loads(status.said)
    assert (summary["requests"], summary["dead_letters"], summary["stream"]["stopped"]) == (600, 1, True)
    assert "again" not in site.run()


@one_client
def test_a_metrics_port_that_is_taken_is_one_line(site):
    site.contracts(POOL)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        (line,) = site.run("--metrics-port", taken.getsockname()[1], status=1).splitlines()
    assert "Change --metrics-port" in line


@one_client
def test_a_floor_at_risk_is_warned_of_long_before_the_end(site):
    pool, records = market(1, 4000)
    site.contracts(pool)
    site.send(
        [each | {"options": [o for o in each["options"] if o["channel"] != "channel_d"]} for each in records[:1500]]
    )
    stream = site.start("--metrics-port", 0)
    stream.until_it_says('warning: market: Floor at risk.*"channel_d"')
    assert stream.metric("allocator_resource_at_risk", resource="channel_d") == 1


@one_client
def test_a_warm_start_from_a_streams_state_decides_as_a_replay_from_it(site, new_topic):
    site.contracts(POOL)
    site.send(RECORDS[:300])
    site.run()
    earlier, run, log = site.state, site.folder / "run", write_log(site.folder / "log.jsonl", RECORDS)
    flags = ["--pools", site.folder / "pools.toml", "--out", run, "--engine", "local", "--no-bound"]
    assert site.command("replay", log, *flags, "--warm-start", earlier).wait() == 0

    site.state, site.output, site.group = site.folder / "next", new_topic(), f"next-{site.group}"
    site.crash_after(300, "--warm-start", earlier)
    site.send(RECORDS[300:])
    site.run()  # The state has the prices now.
    assert site.assignments(600) == read_lines(run / "assignments.jsonl") != decided(POOL, RECORDS)
