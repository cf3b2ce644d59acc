from testkit.crashes import crash


def test_through_kills_a_broker_restart_and_a_second_copy_the_output_is_replays(broker, kafka_client, tmp_path):
    result = crash(broker, kafka_client, tmp_path, requests=60_000, kills=10, broker_restarts=1)
    assert (result.assignments, result.dead_letters, result.differences) == (60_000, 122, 0)
    assert (result.broker_restarts, result.takeovers) == (1, 1)
    assert {"an estimate", "a commit", "a recovery"} <= set(result.kills)
