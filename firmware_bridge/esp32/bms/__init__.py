"""A battery node for MicroPython on the ESP32.

Only `board` touches hardware. Nothing here imports the rest of Packwatch or `typing`, which a board does not have.
"""
