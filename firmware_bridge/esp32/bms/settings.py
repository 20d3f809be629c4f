"""Everything that differs from one board to the next. Check each line against your circuit and your cells."""


class Settings:
    device_id = ""
    key = ""
    broker_host = ""
    broker_port = 1883
    wifi_name = ""
    wifi_password = ""
    time_host = "pool.ntp.org"  # many routers serve the time too
    time_port = 123

    report_every_ms = 10_000
    buffer_readings = 720  # 40 bytes each with three cells

    # The 74HC4067: its S0 to S3, and its common pin, which must be on ADC1 since Wi-Fi takes ADC2.
    select_pins = (16, 17, 18, 19)
    adc_pin = 34
    charge_pin = 26
    discharge_pin = 27
    relay_closed_level = 1  # 0 for a module that is active low

    # The upper and the lower resistor of each tap, from the lowest cell up, on channels 0, 1, 2 ...
    # To calibrate a tap, adjust its upper resistor here until the readings agree with a meter.
    dividers_kohm: tuple[tuple[float, float], ...] = ((100, 36), (100, 36), (100, 36))

    # The thermistor goes from its channel to ground, and a resistor from there to the supply.
    ntc_channel = 15
    ntc_series_ohm = 10_000
    ntc_supply_v = 3.3
    steinhart_hart = (1.129148e-3, 2.34125e-4, 8.76741e-8)  # a common 10 kohm type

    # An analogue current sensor, as seen at the multiplexer. Negate the gain if charging reads negative.
    current_channel: int | None = None
    current_zero_v = 1.65
    current_v_per_a = 0.1

    # Each limit is the level that opens a relay, then the level that lets it close again.
    cell_over_v = (4.2, 4.06)
    cell_under_v = (2.8, 3.08)
    charge_over_c = (45, 40)
    charge_under_c = (0, 3)
    discharge_over_c = (60, 50)
    discharge_under_c = (-20, -17)
    charge_over_a = (2.0, 1.0)
    discharge_over_a = (5.0, 2.5)
