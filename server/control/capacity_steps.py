"""The steps of a capacity test."""

from enum import StrEnum, auto


class Step(StrEnum):
    CHARGE = auto()
    DISCHARGE = auto()
    RECHARGE = auto()
    DONE = auto()
    CANCELLED = auto()
    EXPIRED = auto()


RUNNING = (Step.CHARGE, Step.DISCHARGE, Step.RECHARGE)
