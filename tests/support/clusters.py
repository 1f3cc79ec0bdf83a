"""Apache Kafka as it is really run: with replicas, with access rules and TLS, and in old versions."""

import subprocess
import time
import uuid
from contextlib import ExitStack

from confluent_kafka import KafkaException
from confluent_kafka.admin import (
    AclBinding,
    AclBindingFilter,
    AclOperation,
    AclPermissionType,
    AdminClient,
    NewTopic,
    ResourcePatternType,
    ResourceType,
    ScramCredentialInfo,
    ScramMechanism,
    UserScramCredentialUpsertion,
)

from tests.support.broker import QUIET, SASL_PASSWORD, Broker, Topics, free_port, kafka_jars, new_cluster_id, run_tool
from tests.support.process import wait_until

_SCRAM = "org.apache.kafka.common.security.scram.ScramLoginModule required;"


class Trio(Topics, ExitStack):
    """Three nodes, on which every topic has three replicas and needs two."""

    replicas = 3

    def __init__(self):
        super().__init__()
        controllers, cluster = [f"127.0.0.1:{free_port()}" for _ in range(3)], new_cluster_id()
        shared = {
            "controller.quorum.voters": ",".join(f"{number}@{at}" for number, at in enumerate(controllers, 1)),
            **dict.fromkeys(("min.insync.replicas", "transaction.state.log.min.isr"), 2),
            "default.replication.factor": 3,
            "offsets.topic.replication.factor": 3,
            "transaction.state.log.replication.factor": 3,
        }
        self.nodes = [
            Broker(settings={**shared, "node.id": number}, controller=at, cluster=cluster, heap_mb=384)
            for number, at in enumerate(controllers, 1)
        ]
        for node in self.nodes:
            self.callback(node.close)
        self.bootstrap = ",".join(node.bootstrap for node in self.nodes)

    def __enter__(self):
        for node in self.nodes:
            node.launch()
        self.mend()
        return self

    def mend(self):
        """Starts the nodes that are down, and waits until every replica has caught up."""
        for node in self.nodes:
            node.launch()
        self.admin = AdminClient({"bootstrap.servers": self.bootstrap, **QUIET})
        self.wait_for(lambda found: len(found.brokers) == 3 and all(len(p.isrs) == 3 for p in _partitions(found)))

    def kill(self, node):
        """Returns once the others lead all partitions."""
        node.kill()
        number = self.nodes.index(node) + 1
        alive = ",".join(other.bootstrap for other in self.nodes if other is not node)
        self.admin = AdminClient({"bootstrap.servers": alive, **QUIET})
        self.wait_for(lambda found: all(p.leader not in (number, -1) for p in _partitions(found)))

    def wait_for(self, condition):
        def holds():
            try:
                return condition(self.admin.list_topics(timeout=2)) or time.sleep(0.2)
            except KafkaException:
                return False

        wait_until(holds, what="the brokers")


def _partitions(metadata):
    return [partition for topic in metadata.topics.values() for partition in topic.partitions.values()]


class Guarded(Broker):
    """Under StandardAuthorizer. `secure` wants TLS and a login, and `bootstrap` lets the tests do anything."""

    def __init__(self):
        self.secure = f"localhost:{free_port()}"
        super().__init__()

    def settings(self, controller):
        keys, self.authority = self.folder / "keys.p12", self.folder / "ca.pem"
        store = ["-keystore", keys, "-storepass", SASL_PASSWORD, "-alias", "broker"]
        run_tool(
            ["keytool", "-genkeypair", "-keyalg", "EC", "-dname", "CN=localhost", "-ext", "san=dns:localhost", *store]
        )
        run_tool(["keytool", "-exportcert", "-rfc", "-file", self.authority, *store])
        settings = super().settings(controller)
        for key in ("listeners", "advertised.listeners"):
            settings[key] += f",SECURE://{self.secure}"
        settings["listener.security.protocol.map"] += ",SECURE:SASL_SSL"
        return settings | {
            "listener.name.secure.sasl.enabled.mechanisms": "SCRAM-SHA-512",
            "listener.name.secure.scram-sha-512.sasl.jaas.config": _SCRAM,
            "ssl.keystore.location": keys,
            "ssl.keystore.type": "PKCS12",
            "ssl.keystore.password": SASL_PASSWORD,
            "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
            "super.users": "User:ANONYMOUS",
        }

    def login(self, *rights):
        """The settings of a new user. A right is like "Read topic NAME", and a name that ends in * is a prefix."""
        user = f"user-{uuid.uuid4().hex[:8]}"
        credential = ScramCredentialInfo(ScramMechanism.SCRAM_SHA_512, 4096)
        change = UserScramCredentialUpsertion(user, credential, SASL_PASSWORD.encode())
        self.admin.alter_user_scram_credentials([change])[user].result(60)
        bindings = [_binding(user, *right.split()) for right in {*rights, f"Describe topic only-for-{user}"}]
        for answer in self.admin.create_acls(bindings).values():
            answer.result(60)
        own = AclBindingFilter(
            ResourceType.ANY,
            None,
            ResourcePatternType.ANY,
            f"User:{user}",
            None,
            AclOperation.ANY,
            AclPermissionType.ANY,
        )
        wait_until(lambda: len(self.admin.describe_acls(own).result(60)) == len(bindings), what="the rights")
        return {
            "security.protocol": "SASL_SSL",
            "ssl.ca.location": self.authority,
            "sasl.mechanism": "SCRAM-SHA-512",
            "sasl.username": user,
            "sasl.password": SASL_PASSWORD,
        }


def _binding(user, operation, kind, name):
    pattern = ResourcePatternType.PREFIXED if name.endswith("*") else ResourcePatternType.LITERAL
    kinds = {"topic": ResourceType.TOPIC, "group": ResourceType.GROUP, "id": ResourceType.TRANSACTIONAL_ID}
    operation, allow = AclOperation[operation.upper()], AclPermissionType.ALLOW
    return AclBinding(kinds[kind], name.rstrip("*"), pattern, f"User:{user}", "*", operation, allow)


class Old(Broker):
    """A broker from the days of ZooKeeper, which `upgrade` moves to a later version with its data."""

    def __init__(self, version):
        self._zookeeper_port, self._zookeeper = free_port(), None
        super().__init__(version=version)

    def settings(self, controller):
        kept = ("log.", "auto.", "num.", "offsets.", "transaction.", "group.")
        settings = {key: value for key, value in super().settings(controller).items() if key.startswith(kept)}
        zookeeper = {
            "zookeeper.connect": f"127.0.0.1:{self._zookeeper_port}",
            "zookeeper.connection.timeout.ms": 60_000,
        }
        return {**settings, **zookeeper, "broker.id": 1, "listeners": f"PLAINTEXT://{self.bootstrap}"}

    def format(self, cluster):
        config = self.folder / "zookeeper.properties"
        lines = [f"dataDir={self.folder / 'zookeeper'}", f"clientPort={self._zookeeper_port}"]
        config.write_text("\n".join([*lines, "clientPortAddress=127.0.0.1", "admin.enableServer=false"]))
        command = [*self.java, "org.apache.zookeeper.server.ZooKeeperServerMain", config]
        self._zookeeper = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)

    def delete_topic(self, name):
        """ZooKeeper still has the name for a moment after the broker has dropped it."""
        super().delete_topic(name)
        wait_until(lambda: not self.admin.create_topics([NewTopic(name, 1, 1)], validate_only=True)[name].exception(60))

    def upgrade(self, version):
        topics = set(self.admin.list_topics(timeout=30).topics)
        self.process.terminate()  # which ends its session in ZooKeeper at once
        self.process.wait()
        self.java[self.java.index("-cp") + 1] = f"{kafka_jars(version)}/*"
        self.start()
        self._wait_for(lambda found: topics <= set(found))

    def close(self):
        if self._zookeeper:
            self._zookeeper.kill()
            self._zookeeper.wait()
        super().close()
