def simulate(gain):
    return [gain * time for time in (1, 2, 3)]
