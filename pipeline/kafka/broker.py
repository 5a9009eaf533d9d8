"""A Kafka broker of one node on loopback, from Maven, for trying and testing."""

from __future__ import annotations

import shutil
import subprocess
import uuid
from base64 import urlsafe_b64encode
from pathlib import Path
from typing import Self

from confluent_kafka import KafkaException

# The library documents this name here, but does not list it for type checkers.
from confluent_kafka.admin import AdminClient, NewTopic  # type: ignore[attr-defined]

from ...schemas.errors import OfcalError
from ..clusters import downloads
from ..clusters.processes import LOOPBACK, Server, find_java, free_ports
from .topic import SCHEME, TIMEOUT, Topic

KAFKA_VERSION = "3.9.1"
#: A second port asks for this user and password, on which security settings can be tried.
USER, PASSWORD = "ofcal", "for-trying-only"

_POM = f"""<project xmlns="http://maven.apache.org/POM/4.0.0">
  <modelVersion>4.0.0</modelVersion>
  <groupId>ofcal</groupId><artifactId>broker</artifactId><version>1</version>
  <dependencies>
    <dependency>
      <groupId>org.apache.kafka</groupId><artifactId>kafka_2.13</artifactId>
      <version>{KAFKA_VERSION}</version>
    </dependency>
    <dependency>
      <groupId>org.slf4j</groupId><artifactId>slf4j-simple</artifactId><version>1.7.36</version>
    </dependency>
  </dependencies>
</project>
"""
_JVM = (
    *("-Xmx512m", "-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-XX:-UsePerfData"),
    "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn",
)


class Broker:
    """A broker that keeps its topics in `folder`, and can be killed and started again."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._server = folder, None
        self.port, self.port_with_password, controller = free_ports(3)
        jars = downloads.once(f"kafka-{KAFKA_VERSION}", _fetch)
        self._java = [find_java(), *_JVM, "-cp", f"{jars}/lib/*"]
        self._properties = folder / "broker.properties"
        folder.mkdir(parents=True, exist_ok=True)
        self._properties.write_text(self._settings(controller))
        cluster = urlsafe_b64encode(uuid.uuid4().bytes).decode().rstrip("=")
        formatting = ["kafka.tools.StorageTool", "format", f"--cluster-id={cluster}"]
        done = subprocess.run(
            [*self._java, *formatting, "-c", self._properties], capture_output=True, check=False
        )
        if done.returncode:
            raise OfcalError(f"Kafka could not format {folder}: {done.stderr.decode()[-500:]}")

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self.kill()

    def start(self) -> None:
        command = [*self._java, "kafka.Kafka", self._properties]
        self._server = Server("Kafka broker", command, self._folder / "broker.log")
        try:
            self._server.wait_until(self._answers, 240)
        except BaseException:
            self.kill()
            raise

    def kill(self) -> None:
        if self._server is not None:
            self._server.stop()

    def admin(self) -> AdminClient:
        return Topic(f"{LOOPBACK}:{self.port}", "").client(AdminClient, {}, {})

    def new_topic(self, name: str, partitions: int) -> str:
        """Make a topic, and return its URL."""
        admin = self.admin()
        admin.create_topics([NewTopic(name, partitions)], request_timeout=6 * TIMEOUT)[
            name
        ].result()
        assert self._server is not None
        self._server.wait_until(lambda: self._answers(name))
        return f"{SCHEME}{LOOPBACK}:{self.port}/{name}"

    def _answers(self, topic: str | None = None) -> bool:
        """Tell whether the broker is up, has this topic, and leads all the partitions it has."""
        try:
            found = self.admin().list_topics(timeout=1)
        except KafkaException:
            return False
        leaders = [p.leader for each in found.topics.values() for p in each.partitions.values()]
        return bool(found.brokers) and -1 not in leaders and topic in (None, *found.topics)

    def _settings(self, controller: int) -> str:
        clients = f"OPEN://{LOOPBACK}:{self.port},LOGIN://{LOOPBACK}:{self.port_with_password}"
        login = "org.apache.kafka.common.security.plain.PlainLoginModule required"
        protocols = "OPEN:PLAINTEXT,LOGIN:SASL_PLAINTEXT,CONTROL:PLAINTEXT"
        settings = {
            "process.roles": "broker,controller",
            "node.id": 1,
            "log.dirs": self._folder / "topics",
            "listeners": f"{clients},CONTROL://{LOOPBACK}:{controller}",
            "advertised.listeners": clients,
            "listener.security.protocol.map": protocols,
            "inter.broker.listener.name": "OPEN",
            "controller.listener.names": "CONTROL",
            "controller.quorum.voters": f"1@{LOOPBACK}:{controller}",
            "sasl.enabled.mechanisms": "PLAIN",
            "listener.name.login.plain.sasl.jaas.config": f'{login} user_{USER}="{PASSWORD}";',
            "auto.create.topics.enable": "false",
            "log.cleaner.enable": "false",
            "offsets.topic.num.partitions": 1,
            "offsets.topic.replication.factor": 1,
            "transaction.state.log.num.partitions": 1,
            "transaction.state.log.replication.factor": 1,
            "transaction.state.log.min.isr": 1,
        }
        return "".join(f"{name}={value}\n" for name, value in settings.items())


def _fetch(home: Path) -> None:
    if (maven := shutil.which("mvn")) is None:
        raise OfcalError(
            "Maven is needed once, to fetch Kafka's broker, and 'mvn' was not found. Install it "
            "(on Debian or Ubuntu: apt install maven)."
        )
    (home / "pom.xml").write_text(_POM)
    copy = ("dependency:copy-dependencies", "-DoutputDirectory=lib")
    downloads.run(
        [maven, "-B", "-q", "-f", home / "pom.xml", *copy],
        f"Maven could not fetch Kafka {KAFKA_VERSION}. Check its access to a repository.",
    )
