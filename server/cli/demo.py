"""`packwatch demo`. Heavy modules are imported inside, so that `--help` is quick."""

from packwatch.server.cli.serve import server_command
from packwatch.server.runtime.roles import stop_on_signals
from packwatch.server.settings import Settings


def _run_demo(settings: Settings) -> None:
    """Try Packwatch on a simulated fleet. It has months of history, and a data folder of its own."""
    from packwatch.server.cli.calls import call_on
    from packwatch.server.demo import preparation
    from packwatch.server.runtime.endpoints import Endpoints
    from packwatch.server.runtime.supervisor import run_server

    password = ""

    def prepare(endpoints: Endpoints) -> None:
        nonlocal password
        with call_on(endpoints) as call:
            password = preparation.prepare(call)

    def announce(url: str) -> None:
        print(f"The Packwatch demo is ready at {url}\n  user:     {preparation.USER}\n  password: {password}")
        print("Its packs are simulated, and their history fills in within a minute. Ctrl-C stops it.", flush=True)

    run_server(settings, extra_children={"nodes": ["demo-nodes"]}, prepare=prepare, on_ready=announce)


demo = server_command(_run_demo, folder_name="packwatch-demo")


def demo_nodes() -> None:
    """The demo's simulated nodes, which `demo` starts by itself."""
    from packwatch.server.cli.calls import open_call
    from packwatch.server.clock import system_clock
    from packwatch.server.demo import nodes

    with open_call(None) as call:
        assignments = nodes.assign(call)
    nodes.run(assignments, stop_on_signals(), system_clock)
