import pytest

from testkit.public_apis import EXEMPT, faults_in, main


@pytest.mark.parametrize(
    ("source", "fault"),
    [
        ("from numba.core.caching import FunctionCache", "imports numba.core.caching.FunctionCache"),
        ("from numba import core", "imports numba.core"),
        ("from numba.extending import _Intrinsic", "imports numba.extending._Intrinsic"),
        ("import kafka.protocol.admin", "imports kafka.protocol.admin"),
        ("from confluent_kafka import cimpl", "imports confluent_kafka.cimpl"),
        ("import_module('apache_beam.internal.pickler')", "imports apache_beam.internal.pickler"),
        ("import apache_beam as beam; beam.runners.common.DoFnRunner", "uses apache_beam.runners.common.DoFnRunner"),
        ("import apache_beam as beam\nclass Own(beam.ParDo): ...", "subclasses apache_beam.ParDo"),
        ("from kafka import KafkaProducer as Base\nclass Own(Base): ...", "subclasses kafka.KafkaProducer"),
        ("from kafka import KafkaProducer; KafkaProducer.send = print", "patches kafka.KafkaProducer.send"),
        ("import numba; setattr(numba, 'njit', print)", "patches numba"),
        ("mock.patch('kafka.KafkaConsumer.poll')", "patches kafka.KafkaConsumer.poll"),
        ("compiled._cache = None", "uses the private attribute _cache"),
        ("options._flags", "uses the private attribute _flags"),
        ("import numba; numba.njit(_nrt=False)", "passes the private option _nrt"),
    ],
)
def test_each_kind_of_unsupported_use_is_found(source, fault):
    assert [found for _, found in faults_in(source)] == [fault]


def test_public_uses_and_a_files_own_private_names_pass():
    source = """
import apache_beam as beam, numba
from pipelines import kafka
class Own(beam.DoFn):
    def merge(self, other, row):
        self._total = other._total + len(row._fields)
numba.config.CACHE_DIR = kafka.protocol = beam.pvalue.TaggedOutput
"""
    assert faults_in(source) == []


def test_the_command_fails_for_any_file_but_that_of_stable_input(tmp_path, capsys):
    (exempt := tmp_path / EXEMPT).parent.mkdir(parents=True)
    exempt.write_text("\nimport apache_beam.portability")
    assert main(tmp_path) == 0
    exempt.rename(exempt.with_name("other.py"))
    assert main(tmp_path) == 1
    assert capsys.readouterr().out.endswith("pipelines/transforms/other.py:2: imports apache_beam.portability\n")
