"""Standalone Flink and Spark clusters on loopback, each worker a separate Java process."""

import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from . import downloads, flink, spark
from .processes import JVM_OPTIONS, LOOPBACK, Server, find_java, free_ports, is_listening

# Flink's start scripts would derive these from a total.
_TASK_MANAGER_RESOURCES = {
    "taskmanager.numberOfTaskSlots": 1,
    "taskmanager.cpu.cores": 1,
    "taskmanager.memory.framework.heap.size": "128m",
    "taskmanager.memory.framework.off-heap.size": "128m",
    "taskmanager.memory.task.off-heap.size": "256m",
    "taskmanager.memory.managed.size": "256m",
    "taskmanager.memory.network.min": "128m",
    "taskmanager.memory.network.max": "128m",
    "taskmanager.memory.jvm-metaspace.size": "512m",
    "taskmanager.memory.jvm-overhead.min": "192m",
    "taskmanager.memory.jvm-overhead.max": "192m",
}
_SMALL_JVM = (*JVM_OPTIONS, "-XX:+UseSerialGC")


@dataclass
class Cluster:
    """A running cluster.

    Attributes
    ----------
    address
        What ``--master`` takes.
    folder
        Holds the logs and temporary files until the cluster stops.
    master, workers
        The processes. `Server.stop` kills a worker with everything that it has started.
    """

    address: str
    folder: Path
    master: Server
    _start_worker: Callable[[int], Server]
    _is_registered: Callable[[Server], bool]
    workers: list[Server] = field(default_factory=list)

    def add_workers(self, count: int = 1) -> None:
        """Start workers of one core each, and wait until the master knows them."""
        for _ in range(count):
            self.workers.append(self._start_worker(len(self.workers)))
        for worker in self.workers[-count:]:
            worker.wait_until(lambda worker=worker: self._is_registered(worker))


@contextmanager
def standalone_cluster(engine: str, workers: int = 2, heap: int = 896) -> Iterator[Cluster]:
    """Start a ``flink`` or ``spark`` cluster, fetching it if need be, and stop it afterwards.

    `heap` is the Java heap, in megabytes, that the tasks of a Flink worker may use.
    """
    java = find_java()
    with ExitStack() as stack:
        folder = Path(tempfile.mkdtemp(prefix=f"ofcal-{engine}-cluster-"))
        stack.callback(shutil.rmtree, folder, ignore_errors=True)
        cluster = (
            _flink(java, folder, stack, heap) if engine == "flink" else _spark(java, folder, stack)
        )
        cluster.add_workers(workers)
        yield cluster


def _flink(java: str, folder: Path, stack: ExitStack, heap: int) -> Cluster:
    library = downloads.flink_home() / "lib"
    jars = [*library.glob("log4j-*.jar"), *library.glob("flink-dist-*.jar")]
    rest_port, rpc_port = free_ports(2)
    address = f"{LOOPBACK}:{rest_port}"
    settings = {
        **flink.ON_LOOPBACK,
        **_TASK_MANAGER_RESOURCES,
        "taskmanager.memory.task.heap.size": f"{heap}m",
        flink.CHECKPOINT_FOLDER: (folder / "checkpoints").as_uri(),
        "rest.port": rest_port,
        "jobmanager.rpc.port": rpc_port,
        "web.submit.enable": False,
        # Notices a dead task manager in a second or two, where the default takes twenty.
        "heartbeat.interval": "500 ms",
        # Goes on with the slots that are left, where the default waits for a replacement.
        "jobmanager.scheduler": "adaptive",
        "jobmanager.adaptive-scheduler.submission.resource-stabilization-timeout": "1 s",
        "jobmanager.adaptive-scheduler.executing.resource-stabilization-timeout": "1 s",
        "cluster.registration.error-delay": "500 ms",
    }
    flink.write_configuration(folder / "conf", settings)

    def start(name: str, main_class: str) -> Server:
        command = [java, *_SMALL_JVM, f"-Xmx{heap + 128}m", f"-Djava.io.tmpdir={folder}"]
        command += ["-Dlog4j2.level=INFO"]
        command += ["-cp", ":".join(map(str, jars)), f"org.apache.flink.runtime.{main_class}"]
        command += ["--configDir", str(folder / "conf")]
        return stack.enter_context(Server(f"Flink {name}", command, folder / f"{name}.log"))

    master = start("jobmanager", "entrypoint.StandaloneSessionClusterEntrypoint")
    master.wait_until(lambda: is_listening(LOOPBACK, rest_port))
    return Cluster(
        address,
        folder,
        master,
        lambda index: start(f"taskmanager-{index}", "taskexecutor.TaskManagerRunner"),
        lambda worker: "Successful registration at resource manager" in worker.output(),
    )


def _spark(java: str, folder: Path, stack: ExitStack) -> Cluster:
    jars = spark.installed_jars()
    (port,) = free_ports(1)
    address = f"spark://{LOOPBACK}:{port}"
    environment = {
        "SPARK_HOME": str(downloads.spark_home()),
        "SPARK_LOCAL_IP": LOOPBACK,
        "SPARK_LOCAL_DIRS": str(folder),
        "SPARK_SCALA_VERSION": "2.12",
        "JAVA_HOME": str(Path(java).resolve().parents[1]),
        # Executors inherit this.
        "JAVA_TOOL_OPTIONS": "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC -XX:-UsePerfData",
    }

    def start(name: str, main_class: str, *arguments: str) -> Server:
        command = [java, *_SMALL_JVM, "-Xmx1g", f"-Djava.io.tmpdir={folder}"]
        command += ["-cp", ":".join(map(str, jars)), f"org.apache.spark.deploy.{main_class}"]
        command += ["--host", LOOPBACK, "--webui-port", "0", *arguments]
        log = folder / f"{name}.log"
        return stack.enter_context(Server(f"Spark {name}", command, log, environment))

    def start_worker(index: int) -> Server:
        name = f"worker-{index}"
        resources = ("--cores", "1", "--memory", "1g", "--work-dir", str(folder / name))
        return start(name, "worker.Worker", *resources, address)

    master = start("master", "master.Master", "--port", str(port))
    master.wait_until(lambda: "New state: ALIVE" in master.output())
    return Cluster(
        address,
        folder,
        master,
        start_worker,
        lambda worker: "Successfully registered with master" in worker.output(),
    )
