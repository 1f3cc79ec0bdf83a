import json
import math
import re
import time
from urllib.parse import urlencode

import pyarrow.parquet
import pytest
import yaml
from confluent_kafka import Producer

from tests.dashboard.samples import fetch
from tests.deploy.local import DEPLOY, Stack, check, compose_services, tool
from tests.support.broker import POM, QUIET, BrokerUnavailable, kafka_jars
from tests.support.streams import invoke, totals

GRAFANA = json.loads((DEPLOY / "grafana/dashboards/stream-xmatch.json").read_text())
ALERTS = yaml.safe_load((DEPLOY / "prometheus/alerts.yml").read_text())["groups"][0]["rules"]


def test_ports_are_on_loopback_and_every_lasting_service_has_a_health_check():
    services = compose_services()
    assert set(services) == {"kafka", "matcher", "feed", "dashboard", "prometheus", "grafana"}
    del services["feed"]
    for name, service in services.items():
        assert {port["host_ip"] for port in service["ports"]} == {"127.0.0.1"}, name
        assert service["healthcheck"]["test"], name
    assert [(v["type"], v["target"]) for v in services["matcher"]["volumes"]] == [("volume", "/data")]


def test_the_scaled_profile_adds_a_sharded_sky_whose_workers_can_be_multiplied():
    plain, scaled = compose_services(), compose_services(COMPOSE_PROFILES="scaled")
    assert scaled.keys() - plain.keys() == {"router", "worker", "sky-dashboard"}
    assert scaled["worker"]["deploy"]["replicas"] > 1
    assert "ports" not in scaled["worker"]  # the copies could not share one
    assert [port["host_ip"] for port in scaled["sky-dashboard"]["ports"]] == ["127.0.0.1"]


def test_images_are_pinned_and_kafka_is_the_version_that_is_tested():
    images = {name: service["image"] for name, service in compose_services().items()}
    assert all(re.fullmatch(r"stream-xmatch:local|[a-z]+/[a-z]+:v?[\d.]+", image) for image in images.values()), images
    assert f"<kafka.version>{images['kafka'].partition(':')[2]}<" in POM.read_text()


def test_grafanas_settings_point_at_what_is_mounted():
    grafana = compose_services()["grafana"]
    mounts = {volume["target"]: volume["source"] for volume in grafana["volumes"]}
    assert mounts["/etc/grafana/provisioning"] == str(DEPLOY / "grafana/provisioning")
    [provider] = yaml.safe_load((DEPLOY / "grafana/provisioning/dashboards/stream-xmatch.yml").read_text())["providers"]
    assert mounts[provider["options"]["path"]] == str(DEPLOY / "grafana/dashboards")
    home = grafana["environment"]["GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH"]
    assert home == provider["options"]["path"] + "/stream-xmatch.json"
    [variable] = GRAFANA["templating"]["list"]
    assert {panel["datasource"]["uid"] for panel in GRAFANA["panels"]} == {"${" + variable["name"] + "}"}
    boxes = [panel["gridPos"] for panel in GRAFANA["panels"]]
    cells = [(b["x"] + x, b["y"] + y) for b in boxes for x in range(b["w"]) for y in range(b["h"])]
    assert len(cells) == len(set(cells))


def start_kafka(stack):
    """With the class that the image itself uses to turn its variables into settings and to format its disk."""
    try:
        java = ["-Xmx512m", "-XX:TieredStopAtLevel=1", "-Djava.net.preferIPv4Stack=true", "-cp", f"{kafka_jars()}/*"]
    except BrokerUnavailable as error:
        pytest.skip(f"NO KAFKA: {error}")
    folders = {name: stack.folder / f"kafka-{name}" for name in ("default", "mounted", "final")}
    for folder in folders.values():
        folder.mkdir()
    for name in ("server.properties", "log4j2.yaml", "tools-log4j2.yaml"):
        (folders["default"] / name).touch()
    flags = [word for name, folder in folders.items() for word in (f"--{name}-configs-dir", folder)]
    check("java", *java, "kafka.docker.KafkaDockerWrapper", "setup", *flags, **stack.environment("kafka"))
    stack.start("kafka", ["java", *java, "kafka.Kafka", folders["final"] / "server.properties"])


def start_healthy(stack, name, entrypoint):
    assert not stack.is_healthy(name)
    stack.start(name, entrypoint)
    stack.wait_until(lambda: stack.is_healthy(name) or time.sleep(0.3), f"{name} to be healthy")


def check_prometheus(stack, began):
    """Every Grafana query has data, and every metric that an alert names exists."""
    [source] = yaml.safe_load((DEPLOY / "grafana/provisioning/datasources/prometheus.yml").read_text())["datasources"]
    api = stack.addresses(source["url"]) + "/api/v1/"

    def values(query):
        span = {"query": query.replace("$__rate_interval", "1m"), "start": began, "end": time.time(), "step": 0.5}
        result = fetch(f"{api}query_range?{urlencode(span)}")["data"]["result"]
        return [float(value) for series in result for _, value in series["values"] if math.isfinite(float(value))]

    stored = totals(stack.folder / "matcher/data/store").detections
    stack.wait_until(lambda: stored in values("stream_xmatch_store_detections"), "a scrape after the last step")
    stack.wait_until(lambda: len(values("stream_xmatch_rejects_total")) > 2, "two scrapes of the reject")
    queries = [target["expr"] for panel in GRAFANA["panels"] for target in panel["targets"]]
    assert len(queries) > 20
    assert [query for query in queries if not values(query)] == []
    named = {name for rule in ALERTS for name in re.findall(r"\b(?:stream_xmatch|process)_\w+", rule["expr"])}
    assert named - set(fetch(f"{api}label/__name__/values")["data"]) == set()
    [group] = fetch(f"{api}rules")["data"]["groups"]
    assert [(r["name"], r["health"]) for r in group["rules"]] == [(r["alert"], "ok") for r in ALERTS]
    assert [r["name"] for r in group["rules"] if r["state"] == "firing"] == []


def check_scaled_profile(stack, image, bootstrap, rows):
    names = "router", "worker", "sky-dashboard"
    for name in names:
        stack.start(name, image)
    stack.wait_until(lambda: all(map(stack.is_healthy, names)) or time.sleep(0.3), "the sky to be healthy")
    status = f"http://127.0.0.1:{stack.port(stack.services['sky-dashboard']['ports'][0]['target'])}/api/status"
    stack.wait_until(lambda: time.sleep(0.2) or fetch(status)["detections"] == rows, "the sky's dashboard")
    for name in names:
        stack.processes[name].terminate()
        assert stack.processes[name].wait(60) == 0, stack.log(name)
    log = "--bootstrap", bootstrap, "--events-topic", "sky-associations"
    assert "all 5 partitions" in invoke("verify", "--state", stack.folder / "worker/data/stores", *log)


def test_the_services_own_commands_work_together(tmp_path):
    """One test, because the stack takes long to start."""
    image = json.loads(re.search(r"^ENTRYPOINT (.*)", (DEPLOY / "Dockerfile").read_text(), re.MULTILINE)[1])
    prometheus, began = tool("prometheus"), time.time()
    assert tool(image[0]).endswith("tini")
    services = compose_services(FEED_EXPOSURES="5", FEED_SPEED="20", COMPOSE_PROFILES="scaled")
    with Stack(tmp_path, services) as stack:
        start_kafka(stack)
        stack.mount("prometheus", lambda text: re.sub(r"(_interval): \d+s", r"\1: 500ms", text))
        start_healthy(stack, "prometheus", [prometheus])
        [published] = stack.services["kafka"]["ports"]
        from_host = f"127.0.0.1:{stack.port(published['target'])}"
        producer = Producer({"bootstrap.servers": from_host, **QUIET})
        assert producer.list_topics(timeout=120).brokers
        start_healthy(stack, "matcher", image)
        start_healthy(stack, "dashboard", image)
        assert stack.start("feed", image).wait(240) == 0, stack.log("feed")
        producer.produce("alerts", b"not an alert")
        assert producer.flush(60) == 0

        sent = tmp_path / "feed/tmp/sky.parquet"
        rows = pyarrow.parquet.read_metadata(sent).num_rows
        status = f"http://127.0.0.1:{stack.port(stack.services['dashboard']['ports'][0]['target'])}/api/status"
        stack.wait_until(lambda: time.sleep(0.2) or fetch(status)["detections"] == rows > 4000, "the dashboard")
        check_prometheus(stack, began)

        for name in ("matcher", "dashboard"):
            stack.processes[name].terminate()
            assert stack.processes[name].wait(60) == 0, stack.log(name)
        state = tmp_path / "matcher/data/store"
        invoke("verify", "--state", state, "--bootstrap", from_host, "--events-topic", "associations")
        check_scaled_profile(stack, image, from_host, rows)
