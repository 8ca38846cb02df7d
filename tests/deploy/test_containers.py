import json
import re
import shlex
import shutil
import sys

import pytest
import yaml

from tests.deploy.site import (
    DEPLOY,
    ROOT,
    Site,
    in_container,
    instructions,
    parse_variables,
    runbook,
)
from tests.live import wait_for
from tests.postgres import PASSWORD
from tests.services import fetch, scrape


def test_the_dockerfile_builds_and_installs_a_package_with_the_fast_kernel(services, tmp_path):
    steps, _ = instructions()
    source, target = tmp_path / "source", tmp_path / "site"
    source.mkdir()
    offline = {"PIP_NO_DEPS": "1", "PIP_NO_INDEX": "1", "PIP_NO_BUILD_ISOLATION": "0"}
    allowed = (DEPLOY / "Dockerfile.dockerignore").read_text().split()
    for instruction, value in steps:
        if instruction == "COPY":
            *names, destination = value.split()
            for name in names:
                assert f"!{name}" in allowed
                if (ROOT / name).is_dir():
                    ignore = shutil.ignore_patterns("__pycache__", "*.so")
                    shutil.copytree(ROOT / name, source / destination, ignore=ignore)
                else:
                    shutil.copy(ROOT / name, source / destination)
        elif instruction == "RUN" and "pip " in value:
            command = value[value.index("pip ") :].replace("/wheels", str(tmp_path / "wheels"))
            env = offline | {"PIP_TARGET": str(target), "PIP_NO_COMPILE": "0"}
            services.run(*shlex.split(command), env=env, cwd=source)
    assert list(target.glob("raidpoly/codec/_native*.so"))
    (program,) = json.loads(dict(steps)["CMD"])
    done = services.run(target / "bin" / program, "--help", env={"PYTHONPATH": str(target)})
    assert "S3" in done.stdout
    assert dict(steps)["USER"] == "10001:10001"


@pytest.mark.needs("docker-compose")
async def test_the_compose_file_makes_a_working_cluster(services, tmp_path, postgres_url):
    generate = in_container("With Compose", "raidpoly-coordinator")
    variables = services.run(*generate, env={}).stdout + f"POSTGRES_PASSWORD={PASSWORD}\n"
    (tmp_path / ".env").write_text(variables)
    shutil.copy(DEPLOY / "compose.yaml", tmp_path)
    resolved = services.run("docker-compose", "config", env={}, cwd=tmp_path).stdout
    database = postgres_url.partition("@")[2]
    hosts = yaml.safe_load(resolved.replace("postgres:5432/raidpoly", database))["services"]
    assert hosts.pop("postgres")["environment"]["POSTGRES_USER"] == "raidpoly"
    site, started = Site(services, hosts), []
    for host, service in hosts.items():
        env = instructions()[1] | service["environment"]
        if service.get("volumes"):
            assert parse_variables(variables)["RAIDPOLY_CLUSTER_SECRET"] not in env.values()
            site.run(host, in_container("With Compose", "raidpoly-node"), env)
        started.append(site.start(host, service["command"], env))
    assert len({service.url for service in started}) == 8
    await site.require_working("coordinator1", "coordinator2", parse_variables(variables))
    for host in "coordinator1", "node1":
        kind, python, *arguments = hosts[host]["healthcheck"]["test"]
        assert (kind, python) == ("CMD", "python")
        site.run(host, [sys.executable, *arguments], {})


async def test_the_manifests_make_a_working_cluster_and_never_format_by_themselves(
    services, postgres_url
):
    files = sorted(DEPLOY.glob("kubernetes/*.yaml"))
    services.run("kubernetes-validate", "--strict", *files, env={})
    items = [item for file in files for item in yaml.safe_load_all(file.read_text())]
    by_kind = {item["kind"]: item for item in items}
    secret = parse_variables(services.run("raidpoly-coordinator", "secrets", env={}).stdout)
    secret["RAIDPOLY_CATALOG"] = postgres_url
    nodes, coordinators = by_kind["StatefulSet"], by_kind["Deployment"]
    pods = {
        f"{name}-{number}": workload["spec"]["template"]["spec"]["containers"][0]
        for workload in (coordinators, nodes)
        for name in [workload["metadata"]["name"]]
        for number in range(workload["spec"]["replicas"])
    }
    site = Site(services, pods)
    for service in (item for item in items if item["kind"] == "Service"):
        name, app = service["metadata"]["name"], service["spec"]["selector"]["app"]
        site.addresses[name] = site.addresses[f"{app}-0"]
        if name == nodes["spec"]["serviceName"]:
            site.addresses |= {f"{pod}.{name}": site.addresses[pod] for pod in pods if app in pod}

    def environment(pod):
        env = instructions()[1] | (secret if "envFrom" in pods[pod] else {})
        for entry in pods[pod]["env"]:
            match entry:
                case {"value": value}:
                    env[entry["name"]] = re.sub(r"\$\((\w+)\)", lambda m: env[m[1]], value)
                case {"valueFrom": {"fieldRef": {"fieldPath": "metadata.name"}}}:
                    env[entry["name"]] = pod
                case {"valueFrom": {"secretKeyRef": {"name": "raidpoly", "key": key}}}:
                    env[entry["name"]] = secret[key]
        return env

    def probe(pod, kind):
        (port,), asked = pods[pod]["ports"], pods[pod][kind]["httpGet"]
        assert asked["port"] == port["name"]
        return fetch(site.url(pod, port["containerPort"]) + asked["path"])[0]

    running = {}
    for pod, container in pods.items():
        (services.root / pod / "data").mkdir(parents=True)
        running[pod] = site.start(pod, container["command"], environment(pod))
    for pod in pods:
        wait_for(
            lambda pod=pod: probe(pod, "startupProbe") == probe(pod, "livenessProbe") == 200, 90
        )
        if "node" in pod:
            assert probe(pod, "readinessProbe") == 503
            assert not list((services.root / pod / "data").iterdir())
            site.run(pod, in_container("On Kubernetes", "raidpoly-node"), environment(pod))
    await site.require_working("raidpoly-coordinator-0", "raidpoly-coordinator-1", secret)
    assert {probe(pod, "readinessProbe") for pod in pods} == {200}

    # Only the runbook replaces a node, and it goes on once the node has all that it missed.
    assert nodes["spec"]["updateStrategy"] == {"type": "OnDelete"}
    login = {
        "AWS_ENDPOINT_URL": site.url("raidpoly"),
        "AWS_ACCESS_KEY_ID": secret["RAIDPOLY_ACCESS_KEY"],
        "AWS_SECRET_ACCESS_KEY": secret["RAIDPOLY_SECRET_KEY"],
    }
    pod = "raidpoly-node-0"
    running[pod].stop()
    services.run("raidpoly", "put", DEPLOY / "compose.yaml", "missed", env=login)
    (wait,) = re.findall(r"until raidpoly .*", *runbook("Upgrade on Kubernetes"))
    services.run("raidpoly", "status", env=login, status=1)
    assert site.start(pod, pods[pod]["command"], environment(pod)).url
    services.run("bash", "-c", wait.replace("sleep 5", "sleep 0.5"), env=login)
    metrics = scrape(site.url("raidpoly"), secret["RAIDPOLY_METRICS_TOKEN"])
    assert metrics['raidpoly_failures_survived{domain="disk"}'] == 2
