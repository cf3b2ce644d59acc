"""Task managers killed in mid-stream, and then a stop with a savepoint."""

from typing import NamedTuple

import msgspec

from services.flink import FlinkCluster
from testkit.flink_stream import FlinkStream
from testkit.flink_workload import ByPool, Workload, pool_of, varied_markets
from testkit.markdown import header, row

POOLS, REQUESTS, KILLS = 8, 500_000, 5


class Outcome(NamedTuple):
    answers: int
    restores: int
    lost: int
    repeated: int
    caps_broken: int
    pools_unlike_local: int


def survive(flink: FlinkCluster, brokers: str, workload: Workload, kills: int) -> Outcome:
    """The last pool is spread over all partitions, so its order is the cluster's to choose.

    It is held against a local replay of its requests in the order of their `seq`.
    """
    lines, spread = workload.lines, workload.pools[-1].name
    share = -(-len(lines) // (kills + 2))

    def key(line: bytes) -> str:
        return str(len(line)) if (pool := pool_of(line)) == spread else pool

    with FlinkStream(flink, brokers, workload.contracts) as stream:
        stream.start()
        for turn in range(kills + 1):
            # Disturb it as soon as a share's first answers are out, with more of that share sent just before.
            first, middle, end = turn * share, turn * share + share // 2, (turn + 1) * share
            stream.send(lines[first:middle], key)
            stream.until_answered(first + 1)
            stream.send(lines[middle:end], key)
            if turn < kills:
                stream.kill_task_manager(turn % 2)
        restores = flink.rest.checkpoint_counts(stream.job)["restored"]
        savepoint = stream.stop_with_savepoint()
        stream.send(lines[(kills + 1) * share :], key)
        stream.start(f"--savepoint_path={savepoint}")
        stream.until_answered(len(lines))
        stream.stop_with_savepoint()
        answers = stream.answers()

    asked = {_name(line): line for line in lines}
    answered = [_name(line) for of_pool in answers.values() for line in of_pool]
    in_its_order = [asked[_name(line)] for line in answers[spread]]
    log = [line for line in lines if pool_of(line) != spread] + in_its_order
    local: ByPool = Workload(workload.folder / "ordered", workload.pools, log).replay("local", "--engine", "local")
    return Outcome(
        answers=len(answered),
        restores=restores,
        lost=len(asked.keys() - set(answered)),
        repeated=len(answered) - len(set(answered)),
        caps_broken=workload.caps_broken(answers),
        pools_unlike_local=sum(answers[pool] != local[pool] for pool in local),
    )


def disturb(flink: FlinkCluster, brokers: str) -> None:
    workload = Workload.interleaved(flink.folder / "kills", list(varied_markets(POOLS, REQUESTS // POOLS)))
    outcome = survive(flink, brokers, workload, KILLS)
    header("requests", "kills", *(name.replace("_", " ") for name in Outcome._fields))
    row(*(f"{figure:,}" for figure in (len(workload.lines), KILLS, *outcome)))
    if outcome.lost or outcome.repeated or outcome.caps_broken or outcome.pools_unlike_local:
        raise SystemExit("The stream did not survive.")


def _name(line: bytes) -> tuple[str, str]:
    record = msgspec.json.decode(line)
    return record["pool"], record["id"]
