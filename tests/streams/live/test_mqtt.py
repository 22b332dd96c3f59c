import json
import tracemalloc
from types import SimpleNamespace

import pytest

import streams
from streams.live import mqtt
from streams.live.backlog import Backlog
from streams.live.mqtt_messages import Messages
from streams.options import Options
from tests.streams.live.servers import PASSWORD, Relay, broker, certificate, self_signed, serving  # noqa: F401
from tests.streams.live.support import take, wait_in

# ruff: noqa: F811


def listening(source, broker):
    chunks = iter(source)
    assert len(next(chunks).t) == 0
    broker.await_subscriber()
    return chunks


@pytest.mark.long
def test_mqtt_survives_a_broker_restart_and_keeps_its_password(broker, caplog):
    with streams.open(broker.address, dt=1) as source:
        chunks = iter(source)
        assert len(next(chunks).t) == 0
        broker.await_subscriber()
        broker.publish('{"x": 1}', '{\n  "x": 5\n}', b"\xff\xfe junk", '{"x": 2}\n{"x": 3}')
        assert take(chunks, 4) == ([1, 5, 2, 3], [0, 1, 2, 3])
        broker.stop()
        assert len(next(chunks).t) == 0
        broker.start()
        broker.await_subscriber()
        broker.publish('{"x": 8}', '{"x": 6}')
        assert take(chunks, 2) == ([8, 6], [24, 25])
    assert (source.report.outages, source.report.skipped) == (1, {"malformed": 1})
    assert all(words in caplog.text for words in ("connection was lost", "forgotten", "connected again"))
    assert source.address == f"mqtt://127.0.0.1:{broker.port}/lab/+"
    assert "s3cr" not in f"{source!r} {source.report} {caplog.text} {json.dumps(source.state_dict())}"


def test_mqtt_csv_with_a_retained_header_and_the_password_in_the_environment(broker, monkeypatch):
    monkeypatch.setenv("TORCH_ENKBF_MQTT_PASSWORD", PASSWORD)
    broker.publish("t,level", retain=True)
    with streams.open(broker.address.replace(f":{PASSWORD}", "")) as source:
        chunks = iter(source)
        next(chunks)
        broker.await_subscriber()
        broker.publish("0,1.5", "2,0.5")
        assert (take(chunks, 2), source.columns) == (([1.5, 0.5], [0, 2]), ("level",))


def test_mqtt_wrong_password(broker):
    with pytest.raises(streams.SourceError, match="refused the login") as caught:
        list(streams.open(broker.address.replace("s3cr", "hunter2"), dt=1))
    assert "hunter2" not in str(caught.value)


@pytest.mark.long
@pytest.mark.parametrize(("old", "form"), [("999", "{}"), ("x\n999", "{}"), ('{"x": 999}', '{{"x": {}}}')])
def test_a_retained_message_is_no_sample(broker, old, form):
    broker.publish(old, retain=True)
    with streams.open(broker.address, dt=1) as source:
        chunks = listening(source, broker)
        # To a client that is listening already, a message is new even if it is also retained.
        broker.publish(*map(form.format, (1, 5, 2)), retain=True)
        assert take(chunks, 3)[0] == [1, 5, 2]
    assert source.report.skipped == {"retained message": 1}


def test_a_wildcard_may_match_a_status_but_not_a_second_sensor(broker):
    with streams.open(broker.address, dt=1, columns="x") as source:
        chunks = listening(source, broker)
        broker.publish('{"x": 1}', '{"x": 5}')
        broker.publish("online", '{"battery": 80}', topic="lab/status")
        broker.publish('{"x": 2}')
        assert take(chunks, 3)[0] == [1, 5, 2]
        broker.publish('{"x": 300}', topic="lab/oven")
        with pytest.raises(streams.SourceError, match=r"'lab/bead' and 'lab/oven'.*one topic"):
            take(chunks, 1)
    assert (source.report.rows, source.report.skipped) == (3, {"message of another topic": 2})


@pytest.mark.long
def test_messages_sent_while_the_connection_is_down_arrive_and_the_session_is_ended(broker, caplog):
    with Relay(broker.port) as relay:
        with streams.open(broker.address.replace(str(broker.port), str(relay.port)), dt=1) as source:
            chunks = listening(source, broker)
            broker.publish(*range(10))
            assert take(chunks, 10)[0] == list(range(10))
            with relay.cut():
                wait_in(chunks, lambda: "connection was lost" in caplog.text)
                broker.publish(*range(10, 20))
            broker.publish(*range(20, 30))
            assert take(chunks, 20)[0] == list(range(10, 30))
        broker.await_line("as enkbf", "c1")


def test_a_message_whose_receipt_was_lost_counts_once():
    messages = Messages("", Options(), backlog := Backlog())
    for mid, dup in ((1, False), (2, False), (2, True), (3, True)):
        messages.take(SimpleNamespace(topic="a", payload=b"7", mid=mid, dup=dup, retain=False))
    assert backlog.take() == b"7\n" * 3 and backlog.take_skips().total() == 1


@pytest.mark.long
def test_a_huge_message_is_skipped_in_bounded_memory(broker, caplog):
    with streams.open(broker.address, dt=1) as source:
        chunks = listening(source, broker)
        tracemalloc.start()
        try:
            broker.publish_zeros(200 << 20)
            wait_in(chunks, lambda: "limit of 16 MiB" in caplog.text)
            assert tracemalloc.get_traced_memory()[1] < 100 << 20
        finally:
            tracemalloc.stop()
        broker.publish(1, 5, 2)
        assert take(chunks, 3)[0] == [1, 5, 2]
    assert source.report.skipped == {"message over 16 MiB": 1}


def test_a_refused_subscription_is_an_error():
    def refuse(connection):
        connection.recv(999)
        connection.sendall(bytes([0x20, 2, 0, 0]))  # CONNACK
        connection.sendall(bytes([0x90, 3]) + connection.recv(999)[2:4] + b"\x80")  # SUBACK: failure
        connection.recv(999)

    with pytest.raises(streams.SourceError, match="refused the subscription"):
        list(streams.open(f"mqtt://127.0.0.1:{serving(refuse)}/lab/bead", dt=1))


def test_a_topic_that_the_access_list_hides_is_warned_of(broker, caplog, monkeypatch):
    monkeypatch.setattr(mqtt, "SILENT_SECONDS", 0.1)
    with streams.open(broker.address.replace("lab/+", "secret"), dt=1) as source:
        broker.publish(1, 5, 2, topic="secret")
        wait_in(iter(source), lambda: "may read it" in caplog.text)


def test_mqtts_checks_the_certificate(broker, certificate):
    broker.add_tls(*certificate)
    address = broker.address.replace("mqtt", "mqtts").replace(str(broker.port), str(broker.tls_port))
    with pytest.raises(streams.SourceError, match=r"not trusted.*--ca-file"):
        list(streams.open(address, dt=1))
    with streams.open(address, dt=1, ca_file=certificate[0]) as source:
        chunks = listening(source, broker)
        broker.publish(1, 5, 2)
        assert take(chunks, 3)[0] == [1, 5, 2]


def test_mqtts_checks_the_name_in_the_certificate(broker, tmp_path):
    broker.add_tls(*(files := self_signed(tmp_path, "DNS:another.invalid")))
    with pytest.raises(streams.SourceError, match=r"not trusted.*mismatch"):
        list(streams.open(f"mqtts://127.0.0.1:{broker.tls_port}/lab/bead", dt=1, ca_file=files[0]))
