"""A real Prometheus on loopback, which scrapes targets or serves a history that it was given."""

import contextlib
import json
import shutil
import subprocess

import requests

from tests.support import free_port, require, wait_until


def ask(url, query, **options):
    with requests.Session() as session:
        session.trust_env = False
        return session.get(f"{url}/api/v1/query", params={"query": query}, timeout=60, **options)


def backfill(folder, series):
    """Stores `series`, as the API gives them, for a Prometheus that is then started in `folder`."""
    require(shutil.which("promtool"), "apt install prometheus")
    folder.mkdir(exist_ok=True)
    with (folder / "history.txt").open("w") as file:
        for each in series:
            labels = dict(each["metric"])
            name = labels.pop("__name__")
            inside = ",".join(f"{label}={json.dumps(text)}" for label, text in labels.items())
            file.writelines(f"{name}{{{inside}}} {y} {t:.3f}\n" for t, y in each["values"])
        file.write("# EOF\n")
    # promtool reads the whole file again for each block, so the blocks are as long as it allows.
    command = "promtool tsdb create-blocks-from openmetrics --max-block-duration=1000h history.txt"
    subprocess.run([*command.split(), "data"], cwd=folder, check=True, capture_output=True)


@contextlib.contextmanager
def prometheus(folder, *flags, targets=(), every="1s", web=None):
    """Yields its URL. `targets` are scraped as the job etcd, and `web` sets up TLS and logins."""
    require(shutil.which("prometheus"), "apt install prometheus")
    folder.mkdir(exist_ok=True)
    job = {"job_name": "etcd", "static_configs": [{"targets": list(targets)}]}
    settings = {"global": {"scrape_interval": every}, "scrape_configs": [job]}
    (folder / "prometheus.yml").write_text(json.dumps(settings))
    (folder / "web.yml").write_text(json.dumps(web or {}))
    address, log = f"127.0.0.1:{free_port()}", folder / "prometheus.log"
    command = ["prometheus", "--config.file=prometheus.yml", "--web.config.file=web.yml"]
    command += ["--storage.tsdb.path=data", f"--web.listen-address={address}", *flags]
    with log.open("w") as output, subprocess.Popen(command, cwd=folder, stderr=output) as server:
        try:
            wait_until(lambda: "Server is ready" in log.read_text(), "Prometheus to start")
            yield f"{'https' if 'tls_server_config' in (web or {}) else 'http'}://{address}"
        finally:
            server.kill()
