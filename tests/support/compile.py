"""Fills Numba's cache with the loops that most tests need."""

from packwatch.devices.simulator import PackSpec, simulate
from packwatch.server.worker.warm_up import warm_up

if __name__ == "__main__":
    warm_up()
    simulate(PackSpec(), 0.01)
