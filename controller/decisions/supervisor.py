"""The mode supervisor: one table of modes and events, and nothing else."""

from enum import Enum, IntEnum


class Mode(IntEnum):
    """The values are those of the handshake's status."""

    OFF = 0
    SHADOW = 1
    CONTROL = 2
    SHED = 3


class Event(Enum):
    OFF_REQUESTED = "the request is 0"
    SHADOW_REQUESTED = "the request is 1"
    FAULT = "a fault has outlasted its allowance"
    READY = "the request is 2, and there is a checked move for every loop"
    RIDING = "a fault is still within its allowance"
    OUT_OF_TOUCH = "the PLC has not shown, on this connection, that its program runs"


_OFF, _SHADOW, _CONTROL, _SHED = Mode
TRANSITIONS: dict[Event, tuple[Mode, Mode, Mode, Mode]] = {
    # from:                  OFF      SHADOW    CONTROL   SHED
    Event.OFF_REQUESTED:    (_OFF,    _OFF,     _OFF,     _OFF),
    Event.SHADOW_REQUESTED: (_SHADOW, _SHADOW,  _SHADOW,  _SHADOW),
    Event.FAULT:            (_SHED,   _SHED,    _SHED,    _SHED),
    Event.READY:            (_CONTROL, _CONTROL, _CONTROL, _SHED),
    Event.RIDING:           (_SHADOW, _SHADOW,  _CONTROL, _SHED),
    Event.OUT_OF_TOUCH:     (_SHADOW, _SHADOW,  _SHADOW,  _SHED),
}  # fmt: skip


def classify(request: int, fault: bool, in_touch: bool, ready: bool) -> Event:
    if request != Mode.CONTROL:
        return Event.OFF_REQUESTED if request == Mode.OFF else Event.SHADOW_REQUESTED
    if fault:
        return Event.FAULT
    if not in_touch:
        return Event.OUT_OF_TOUCH
    return Event.READY if ready else Event.RIDING


def next_mode(mode: Mode, event: Event) -> Mode:
    return TRANSITIONS[event][mode]


def explanation(mode: Mode, event: Event) -> str:
    """Why the service is in a mode other than shed."""
    if mode == Mode.CONTROL:
        return "The operator asks for control." if event == Event.READY else "Riding through a fault."
    if event == Event.OUT_OF_TOUCH:
        return "Control is requested; waiting for the PLC's heartbeat to move."
    if event == Event.RIDING:
        return "Control is requested; waiting for good signals and a good move."
    if mode == Mode.SHADOW:
        return "The operator asks for shadow: moves are shown, not written."
    return "The operator has switched it off."
