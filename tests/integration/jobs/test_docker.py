"""Check docker/ without an engine, by running the image's steps and Compose's commands on this machine."""

import json
import os
import re
import shutil
import subprocess
import sys
import urllib.request
from contextlib import ExitStack, suppress
from graphlib import TopologicalSorter
from pathlib import Path

import pytest
import yaml

from services.flink_rest import wait_for

ROOT = Path(__file__).parents[3]
DOCKERFILE = (ROOT / "docker/Dockerfile").read_text()
TRAFFIC = 50_000


def compose(*arguments):
    program = ["docker-compose"] if shutil.which("docker-compose") else ["docker", "compose"]
    call = [*program, "-f", ROOT / "docker/compose.yaml", *arguments]
    return subprocess.run(call, env=os.environ | {"RATE": "1000000"}, capture_output=True, text=True, check=True).stdout


@pytest.fixture(scope="module")
def services():
    return yaml.safe_load(compose("config"))["services"]


@pytest.fixture(scope="module")
def image(tmp_path_factory):
    """Follow the Dockerfile in a folder, without the steps that need root or another image. Return its variables."""
    root = tmp_path_factory.mktemp("image")
    variables = os.environ | {"PYTHONPATH": "", "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    is_root = True
    for word, rest in re.findall(r"^([A-Z]+) (.*)", DOCKERFILE, re.MULTILINE):
        # pip may use this machine's cache, which the image leaves out only to be small, and need write no bytecode.
        rest = re.sub(r"(?<![\w/])/(?=tmp|opt|home|data)", f"{root}/", rest)
        rest = rest.replace("PIP_NO_CACHE_DIR=1", "PIP_COMPILE=0")
        if word == "USER":
            is_root = rest == "root"
        elif word == "ENV":
            name, value = rest.split("=", 1)
            variables[name] = value.replace("$PATH", variables["PATH"])
        elif word == "COPY" and "--from" not in rest:
            _, *sources, target = rest.split()
            Path(target).mkdir(parents=True, exist_ok=True)
            for source in map(ROOT.joinpath, sources):
                if source.is_dir():
                    shutil.copytree(source, target, dirs_exist_ok=True, ignore=shutil.ignore_patterns("__pycache__"))
                else:
                    shutil.copy(source, target)
            if sources == ["services"]:  # Share the jars that the other tests use.
                (ROOT / ".services").mkdir(exist_ok=True)
                Path(target).with_name(".services").symlink_to(ROOT / ".services")
        elif word == "RUN" and not is_root:
            subprocess.run(rest, shell=True, env=variables, cwd=root, check=True)
        elif word == "WORKDIR":
            Path(variables.setdefault("WORKDIR", rest)).mkdir()
        elif word == "ENTRYPOINT":
            (variables["ENTRYPOINT"],) = json.loads(rest)
    assert not is_root
    return variables


def kernels_of(image):
    return {path: path.stat().st_mtime_ns for path in Path(image["ENTRYPOINT"]).parent.rglob("*.nbc")}


def test_compose_accepts_the_file_and_every_image_is_pinned(services):
    images = [
        *re.findall(r"^FROM (\S+[/:]\S+)", DOCKERFILE, re.MULTILINE),
        *(s["image"] for s in services.values() if "image" in s),
    ]
    assert len(images) == 5
    assert all(re.search(r":v?\d", image) for image in images)
    beam = re.search(r"apache-beam==(\S+)", (ROOT / "docker/constraints.txt").read_text())[1]
    assert f"apache/beam_python3.11_sdk:{beam}" in images
    assert all(
        Path(source).exists() for source in re.findall(r"(?:source: |- )(/\S+/docker/[^\s:]+)", compose("config"))
    )


def test_every_package_of_the_image_is_pinned(image):
    frozen = subprocess.run(["pip", "freeze"], env=image, capture_output=True, text=True, check=True).stdout
    installed = {line.lower().replace("_", "-") for line in frozen.splitlines() if "twosided" not in line}
    assert installed <= set((ROOT / "docker/constraints.txt").read_text().splitlines())
    assert any(line.startswith("confluent-kafka==") for line in installed)
    assert Path(image["FLEX_TEMPLATE_PYTHON_PY_FILE"]).is_file()


def test_composes_commands_decide_the_traffic_compile_nothing_and_feed_the_dashboard(image, services, free_port):
    ports = {port: str(free_port()) for port in ("9092", "8099", "8081", "9464")}
    built = {name: service for name, service in services.items() if "build" in service}
    compiled, running = kernels_of(image), {}

    def moved(text):
        return re.sub("|".join(ports), lambda port: ports[port[0]], text)

    def start(service, command, **how):
        variables = image | {name: moved(value) for name, value in service.get("environment", {}).items()}
        return subprocess.Popen(list(map(moved, command)), env=variables, cwd=image["WORKDIR"], **how)

    def has_reached(name, condition):
        assert running[name].poll() in (None, 0), f"{name} failed"
        if condition == "service_healthy":
            return not start(built[name], built[name]["healthcheck"]["test"][1:], stderr=subprocess.DEVNULL).wait()
        return condition == "service_started" or running[name].poll() == 0

    def page_once_all_is_decided():
        assert has_reached("job", "service_started") and running["job"].poll() is None
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with suppress(OSError), opener.open(moved("http://127.0.0.1:9464/metrics")) as response:
            page = response.read().decode()
            return f'allocator_requests_total{{pool="parcels"}} {TRAFFIC}.0' in page and page

    with ExitStack() as stack:
        for name in TopologicalSorter(
            {name: each.get("depends_on", ()) for name, each in built.items()}
        ).static_order():
            service = built[name]
            for other, needed in service.get("depends_on", {}).items():
                wait_for(other, lambda other=other, needed=needed: has_reached(other, needed["condition"]))
            entrypoint = [image["ENTRYPOINT"]] if service["build"]["target"] == "allocator" else []
            running[name] = stack.enter_context(start(service, [*entrypoint, *service["command"]]))
            stack.callback(running[name].wait)
            stack.callback(running[name].terminate)
        page = wait_for("the assignments", page_once_all_is_decided)

    assert compiled and kernels_of(image) == compiled
    shown = set(re.findall(r"allocator_\w+", (ROOT / "docker/grafana/dashboard.json").read_text()))
    assert shown and shown <= set(re.findall(r"^allocator_\w+", page, re.MULTILINE))
    assert "127.0.0.1:9464" in (ROOT / "docker/prometheus.yaml").read_text()
