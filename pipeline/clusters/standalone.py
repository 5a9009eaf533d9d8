"""Standalone Flink and Spark clusters, on loopback or on test hosts. Each worker is a process."""

import shutil
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from . import downloads, flink, spark
from .processes import JVM_OPTIONS, LOOPBACK, Server, find_java, free_ports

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
_QUICK_RECOVERY = {
    # Notices a dead task manager in a second or two, where the default takes twenty.
    "heartbeat.interval": "500 ms",
    # Goes on at once with the slots that are left.
    "jobmanager.scheduler": "adaptive",
    "jobmanager.adaptive-scheduler.submission.resource-stabilization-timeout": "1 s",
    "jobmanager.adaptive-scheduler.executing.resource-stabilization-timeout": "1 s",
}
_SMALL_JVM = (*JVM_OPTIONS, "-XX:+UseSerialGC")


@dataclass(frozen=True)
class Host:
    """Where a server runs: its name on the network, and what goes before a command to run there."""

    name: str = LOOPBACK
    enter: tuple[str, ...] = ()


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
def standalone_cluster(
    engine: str, workers: int = 2, heap: int = 896, hosts: Sequence[Host] = ()
) -> Iterator[Cluster]:
    """Start a ``flink`` or ``spark`` cluster, fetching it if need be, and stop it afterwards.

    `heap` is the Java heap, in megabytes, that the tasks of a Flink worker may use. With `hosts`,
    the master runs on the first and the workers on the others, and Flink keeps its own defaults
    for recovery, as at a site.
    """
    java = find_java()
    with ExitStack() as stack:
        folder = Path(tempfile.mkdtemp(prefix=f"ofcal-{engine}-cluster-"))
        stack.callback(shutil.rmtree, folder, ignore_errors=True)
        master, *others = hosts or [Host(), Host()]
        if engine == "flink":
            cluster = _flink(java, folder, stack, master, others, heap)
        else:
            cluster = _spark(java, folder, stack, master, others)
        cluster.add_workers(workers)
        yield cluster


def _flink(
    java: str, folder: Path, stack: ExitStack, main: Host, others: Sequence[Host], heap: int
) -> Cluster:
    library = downloads.flink_home() / "lib"
    jars = [*library.glob("log4j-*.jar"), *library.glob("flink-dist-*.jar")]
    rest_port, rpc_port = free_ports(2)
    address = f"{main.name}:{rest_port}"
    settings = {
        **dict.fromkeys(flink.ON_LOOPBACK, main.name),
        # A job manager on a test host must also listen on that host's own localhost.
        **({"jobmanager.bind-host": "0.0.0.0"} if main.enter else _QUICK_RECOVERY),
        **_TASK_MANAGER_RESOURCES,
        "taskmanager.memory.task.heap.size": f"{heap}m",
        flink.CHECKPOINT_FOLDER: (folder / "checkpoints").as_uri(),
        "rest.port": rest_port,
        "jobmanager.rpc.port": rpc_port,
        "web.submit.enable": False,
        "cluster.registration.error-delay": "500 ms",
    }

    def start(name: str, main_class: str, host: Host) -> Server:
        own = dict.fromkeys(("taskmanager.host", "taskmanager.bind-host"), host.name)
        flink.write_configuration(folder / name, settings | own)
        command = [
            *host.enter,
            java,
            *_SMALL_JVM,
            f"-Xmx{heap + 128}m",
            f"-Djava.io.tmpdir={folder}",
        ]
        command += ["-Dlog4j2.level=INFO"]
        command += ["-cp", ":".join(map(str, jars)), f"org.apache.flink.runtime.{main_class}"]
        command += ["--configDir", str(folder / name)]
        return stack.enter_context(Server(f"Flink {name}", command, folder / f"{name}.log"))

    master = start("jobmanager", "entrypoint.StandaloneSessionClusterEntrypoint", main)
    master.wait_until(lambda: "Rest endpoint listening" in master.output())
    return Cluster(
        address,
        folder,
        master,
        lambda index: start(
            f"taskmanager-{index}", "taskexecutor.TaskManagerRunner", others[index % len(others)]
        ),
        lambda worker: "Successful registration at resource manager" in worker.output(),
    )


def _spark(
    java: str, folder: Path, stack: ExitStack, main: Host, others: Sequence[Host]
) -> Cluster:
    jars = spark.installed_jars()
    (port,) = free_ports(1)
    address = f"spark://{main.name}:{port}"
    environment = {
        "SPARK_HOME": str(downloads.spark_home()),
        "SPARK_LOCAL_DIRS": str(folder),
        "SPARK_SCALA_VERSION": "2.12",
        "JAVA_HOME": str(Path(java).resolve().parents[1]),
        # Executors inherit this.
        "JAVA_TOOL_OPTIONS": "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC -XX:-UsePerfData",
    }

    def start(name: str, main_class: str, host: Host, *arguments: str) -> Server:
        command = [*host.enter, java, *_SMALL_JVM, "-Xmx1g", f"-Djava.io.tmpdir={folder}"]
        command += ["-cp", ":".join(map(str, jars)), f"org.apache.spark.deploy.{main_class}"]
        command += ["--host", host.name, "--webui-port", "0", *arguments]
        log = folder / f"{name}.log"
        own = environment | {"SPARK_LOCAL_IP": host.name}
        return stack.enter_context(Server(f"Spark {name}", command, log, own))

    def start_worker(index: int) -> Server:
        name = f"worker-{index}"
        resources = ("--cores", "1", "--memory", "1g", "--work-dir", str(folder / name))
        return start(name, "worker.Worker", others[index % len(others)], *resources, address)

    master = start("master", "master.Master", main, "--port", str(port))
    master.wait_until(lambda: "New state: ALIVE" in master.output())
    return Cluster(
        address,
        folder,
        master,
        start_worker,
        lambda worker: "Successfully registered with master" in worker.output(),
    )
