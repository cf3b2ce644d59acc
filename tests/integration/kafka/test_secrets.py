from pipelines.kafka.secrets import kafka_settings
from pipelines.kafka.topics import ensure_topic


def test_kafkas_login_may_be_kept_in_a_bucket(bucket, broker):
    properties = (
        f"security.protocol=SASL_SSL\nsasl.mechanism=SCRAM-SHA-512\nssl.truststore.location={broker.folder}/ca.pem\n"
        f"sasl.username={broker.user}\nsasl.password={broker.password}\n"
    )
    assert ensure_topic(kafka_settings(broker.scram_address, bucket.put("kafka", properties.encode())), "by-bucket")
