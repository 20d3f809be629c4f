"""The textbook methods: counting, voltage look-up and one-RC Kalman filters."""
