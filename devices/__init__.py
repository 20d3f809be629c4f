"""What a battery is: readings, profiles, log files and the pack simulator."""
