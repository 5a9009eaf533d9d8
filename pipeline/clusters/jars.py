"""The class path of a job server: Beam's runner as Maven resolves it, or the user's own jar."""

import shutil
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from string import Template

from ...schemas.errors import InputError, OfcalError
from . import downloads, loopback

_POM = Path(__file__).with_name("assets") / "pom.xml"
# No worker needs these: Google Cloud's clients, without which the job server does not start, and
# what the engines bring themselves.
_JOB_SERVER_ONLY = (
    *("beam-sdks-java-extensions-google", "conscrypt", "gapic", "gax", "gcsio", "google", "grpc"),
    *("guava", "http", "jackson-dataformat", "opencensus", "opentelemetry-sdk", "proto", "tink"),
    *("util-", "woodstox", "hamcrest", "junit"),
    *("arrow", "async-profiler", "commons-math", "flink", "javassist", "kryo", "lz4", "slf4j"),
)
# The Flink job server uploads its whole class path with each pipeline, whatever its options say,
# except for the files whose path holds these two names.
_NOT_UPLOADED = "gradle/wrapper"
_SERVICES = "META-INF/services/"


@dataclass(frozen=True)
class Jars:
    """A job server's class path, and the part of it that goes to the cluster with each pipeline."""

    class_path: list[Path]
    staged: list[Path]


def find_jars(
    artifact: str, own_jar: str | None, folder: Path, provided: tuple[str, ...] = ()
) -> Jars:
    """Return the jars of a Beam runner, fetching them if this is their first use.

    Parameters
    ----------
    artifact
        The runner's name in Maven, such as ``beam-runners-spark-3``.
    own_jar
        A job-server jar to use instead.
    folder
        Takes temporary files.
    provided
        Prefixes of the jars to leave out because the engine has its own.
    """
    release = version("apache-beam")
    if own_jar is not None:
        return _own(Path(own_jar).absolute(), release, folder)
    home = downloads.once(
        f"{artifact}-{release}", lambda home: _fetch(artifact, release, provided, home)
    )
    runner = home / "runner.jar"
    return Jars([runner, *sorted((home / _NOT_UPLOADED).glob("*.jar"))], [runner])


def _fetch(artifact: str, release: str, provided: tuple[str, ...], home: Path) -> None:
    engine = artifact.split("-")[2]
    own_jar = f"name a job-server jar of Beam {release} with `-- --{engine}_job_server_jar=FILE`"
    maven = shutil.which("mvn")
    if maven is None:
        raise OfcalError(
            f"Maven is needed once, to fetch Beam's {engine.title()} runner, and 'mvn' was not "
            f"found. Install it (on Debian or Ubuntu: apt install maven), or {own_jar}."
        )
    pom = home / "pom.xml"
    pom.write_text(Template(_POM.read_text()).substitute(artifact=artifact, release=release))
    copy = ("dependency:copy-dependencies", f"-DoutputDirectory={_NOT_UPLOADED}")
    downloads.run(
        [maven, "-B", "-q", "-f", pom, *copy],
        f"Maven could not fetch {artifact} {release}. Check its access to a repository, or "
        f"{own_jar}.",
    )
    jars = sorted((home / _NOT_UPLOADED).glob("*.jar"))
    unwanted = [jar for jar in jars if jar.name.startswith(provided)]
    staged = [jar for jar in jars if not jar.name.startswith(provided + _JOB_SERVER_ONLY)]
    _merge(staged, home / "runner.jar")
    for jar in (*staged, *unwanted):
        jar.unlink()


def _merge(jars: Sequence[Path], target: Path) -> None:
    """Make one jar of many: Flink takes a fixed time for each jar of each pipeline."""
    services: dict[str, bytes] = {}
    written = {"module-info.class"}
    with zipfile.ZipFile(target, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as merged:
        for path in jars:
            with zipfile.ZipFile(path) as jar:
                for name in jar.namelist():
                    if name.endswith("/") or name in written:
                        continue
                    if name.startswith(_SERVICES):
                        services[name] = services.get(name, b"") + jar.read(name) + b"\n"
                    elif not name.startswith("META-INF/"):
                        content = jar.read(name)
                        if name == loopback.FACTORY:
                            content = loopback.patch_class(content)
                        merged.writestr(name, content)
                        written.add(name)
        for name, content in services.items():
            merged.writestr(name, content)


def _own(path: Path, release: str, folder: Path) -> Jars:
    remedy = "leave the option out and ofcal fetches what it needs"
    try:
        with zipfile.ZipFile(path) as jar:
            settings = jar.read("org/apache/beam/sdk/sdk.properties").decode()
            values = dict(line.split("=", 1) for line in settings.splitlines() if "=" in line)
            theirs = values["version"].strip()
            if theirs.split(".")[:2] != release.split(".")[:2]:
                raise InputError(
                    f"{path} is from Beam {theirs}, but the Python SDK is {release}. Use the jar "
                    f"of that release, or {remedy}."
                )
            factory = jar.read(loopback.FACTORY)
    except (OSError, zipfile.BadZipFile, KeyError) as error:
        raise InputError(
            f"{path} is not a Beam job-server jar ({error}). Name a local one, or {remedy}."
        ) from None
    override = folder / "beam-loopback.jar"
    with zipfile.ZipFile(override, "w") as jar:
        jar.writestr(loopback.FACTORY, loopback.patch_class(factory))
    return Jars([override, path], [override, path])
