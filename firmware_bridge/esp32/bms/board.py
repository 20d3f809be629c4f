"""The pins, the converter, the timer and the radio."""

from time import sleep_ms, ticks_diff, ticks_ms  # type: ignore[attr-defined]

import machine  # type: ignore[import-not-found]
import network  # type: ignore[import-not-found]

from .settings import Settings

RELAYS = ("charge", "discharge")
SETTLE_MS = 2
SAMPLES = 16
TOP_COUNT = 65_400  # of 65,535: the last few steps of 12 bits
WIFI_PATIENCE_MS = 20_000
WIFI_POLL_MS = 250


class Board:
    def __init__(self, settings: Settings) -> None:
        """Both relays are open from the moment that their pins become outputs."""
        self._settings = settings
        pin, open_level = machine.Pin, 1 - settings.relay_closed_level
        self._relays = {
            "charge": pin(settings.charge_pin, pin.OUT, value=open_level),
            "discharge": pin(settings.discharge_pin, pin.OUT, value=open_level),
        }
        self._select = [pin(number, pin.OUT, value=0) for number in settings.select_pins]
        self._adc = machine.ADC(pin(settings.adc_pin), atten=machine.ADC.ATTN_11DB)
        self.sleep_ms, self.ticks_ms, self.ticks_diff = sleep_ms, ticks_ms, ticks_diff
        self.watchdog = machine.WDT

    def set_relay(self, relay: str, closed: bool) -> None:
        level = self._settings.relay_closed_level
        self._relays[relay].value(level if closed else 1 - level)

    def sample(self, channel: int) -> tuple[float, int]:
        """The volts on a channel, and 1 or -1 if the converter was at its top or its bottom, else 0."""
        for bit, pin in enumerate(self._select):
            pin.value(channel >> bit & 1)
        sleep_ms(SETTLE_MS)
        # Where the range ends in volts differs from chip to chip, so only the raw count can tell.
        counts = sorted(self._adc.read_u16() for _ in range(SAMPLES))
        microvolts = sorted(self._adc.read_uv() for _ in range(SAMPLES))
        # The outer quarters are left out, since the radio puts spikes on the converter.
        quarter = SAMPLES // 4
        middle = microvolts[quarter:-quarter]
        clipped = 1 if counts[-quarter] >= TOP_COUNT else -1 if counts[quarter] == 0 else 0
        return sum(middle) / len(middle) / 1e6, clipped

    def join_wifi(self) -> None:
        """This blocks, so it is for the network's thread alone."""
        wifi = network.WLAN(network.STA_IF)
        wifi.active(True)
        if wifi.isconnected():
            return
        wifi.disconnect()  # the driver refuses to connect while an earlier attempt goes on
        wifi.connect(self._settings.wifi_name, self._settings.wifi_password)
        for _ in range(WIFI_PATIENCE_MS // WIFI_POLL_MS):
            if wifi.isconnected():
                return
            sleep_ms(WIFI_POLL_MS)
        raise OSError("cannot join the Wi-Fi network; check its name and password")
